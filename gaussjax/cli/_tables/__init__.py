"""Reading and writing text tables."""
