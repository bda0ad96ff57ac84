"""Unconditional draws."""
