"""The spectral density of a series of fields."""
