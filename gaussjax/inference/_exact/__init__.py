"""Maximising an exact likelihood."""
