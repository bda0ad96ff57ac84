"""Input checks and small JAX helpers, which every layer uses."""
