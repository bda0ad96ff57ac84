"""Reading users' data, recording what was seen, and matching new data to that record."""
