"""Saved results, and tables of data."""

from gaussjax.io._saving import load, save

__all__ = ["load", "save"]
