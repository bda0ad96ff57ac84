"""Pictures of kernels, data and fits. Each takes and returns axes, and needs the `plot` extra."""

from gaussjax.plot._series import paths, prediction

__all__ = ["paths", "prediction"]
