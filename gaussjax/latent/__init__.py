"""Latent models on sparse operators."""
