"""Saved fits, and tables of data."""
