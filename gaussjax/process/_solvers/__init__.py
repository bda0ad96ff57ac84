"""One solver a file. `base.py` has their contract, and `choice.py` the list that chooses."""
