"""Kriging, conditional draws and one-step residuals."""
