"""Fits and posteriors, and their tables."""
