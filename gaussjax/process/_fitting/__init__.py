"""Posing the fit of one series, of replicates, or of many series."""
