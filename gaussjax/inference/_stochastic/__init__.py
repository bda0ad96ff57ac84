"""Maximising a likelihood through stochastic estimates of its score."""
