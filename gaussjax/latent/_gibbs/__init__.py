"""Noise that is not Gaussian: the Gibbs sampler, and the score that it estimates."""
