"""The operators K of K W = noise."""
