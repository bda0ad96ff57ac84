"""Lower bounds on positions. A scale has an ordinary one in its square, at 0."""

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " p"]
Matrix = Float[np.ndarray, "p p"]

# The level, in standard errors, at which a maximum on a bound gets its likelihood-ratio interval.
_SCORE = 1.96


def projected(point: Vector, floors: Vector, covariance: Matrix) -> Vector:
    """The nearest point above the floors, where distance is in these standard errors."""
    if np.all(point >= floors):
        return point
    from scipy.optimize import nnls  # Slow to import.

    own = np.flatnonzero(np.isfinite(floors))
    root = np.linalg.cholesky(covariance[np.ix_(own, own)])
    pushes = nnls(root.T, np.linalg.solve(root, (floors - point)[own]))[0]
    point = point + covariance[:, own] @ pushes
    point[own[pushes > 0]] = floors[own[pushes > 0]]
    return np.maximum(point, floors)


def held_if_near(point: Vector, floors: Vector, covariance: Matrix, reach: Vector) -> Vector:
    """On each floor that is within reach. The other entries follow, as their covariance says."""
    near = point - floors < reach
    pushes = np.linalg.solve(covariance[np.ix_(near, near)], (floors - point)[near])
    return np.where(near, floors, np.maximum(point + covariance[:, near] @ pushes, floors))


def added_curvature(peak: Vector, floors: Vector, covariance: Matrix) -> Vector:
    """What a slope at the bound is worth, when the parabola's `peak` lies beyond it.

    With this added to the information, a symmetric interval ends where the likelihood-ratio
    interval does. The other parameters' errors then allow for leaving the bound.
    """
    is_held = projected(peak, floors, covariance) <= floors
    variances = np.where(is_held, np.diagonal(covariance), 1)
    beyond = np.where(is_held, np.maximum(floors - peak, 0), 0) / np.sqrt(variances) / _SCORE
    return ((beyond + np.hypot(beyond, 1)) ** 2 - 1) / variances
