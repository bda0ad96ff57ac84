"""The Gaussian Markov random field (GMRF): its marginal likelihood, kriging and draws."""
