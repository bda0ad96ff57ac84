"""Pictures of kernels, data and fits."""
