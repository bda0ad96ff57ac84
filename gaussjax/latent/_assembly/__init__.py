"""From fields and the rows of the data to one sparse system of equations."""
