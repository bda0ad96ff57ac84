"""Gaussian noise, and the normal mean-variance mixtures."""
