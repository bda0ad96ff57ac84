"""Scores of predictions. Smaller is better."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from gaussjax._core.checks import as_finite, as_numbers
from gaussjax._data.types import Data

# For vectors, each draw is compared with this many others.
_PARTNERS = 64


class Scores(NamedTuple):
    """Scores of predictions, each an array with an entry for every value. Smaller is better.

    Args:
        mae: the absolute error of the mean.
        mse: its squared error.
        crps: the continuous ranked probability score.
        scrps: the scaled one of Bolin and Wallin (2023).

    Example:
        validation.normal_scores(y, np.zeros(100), np.ones(100)).crps.mean()
    """

    mae: np.ndarray
    mse: np.ndarray
    crps: np.ndarray
    scrps: np.ndarray


def _combined(error: np.ndarray, to_truth: np.ndarray, apart: np.ndarray) -> Scores:
    """From the size of the mean's error, E|X - y| and E|X - X'|."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return Scores(error, error**2, to_truth - apart / 2, to_truth / apart + np.log(apart) / 2)


def normal_scores(y: Data, mean: ArrayLike, sd: ArrayLike) -> Scores:
    """Absolute error, squared error, CRPS and scaled CRPS of Gaussian predictions, exactly.

    Args:
        y: the values that came true, of shape (t,).
        mean, sd: those of their predictions.

    Returns:
        `Scores`.

    Example:
        validation.normal_scores(y, np.zeros(100), np.ones(100))
    """
    from scipy.special import erf  # Slow to import.

    error, sd = np.abs(as_finite(y, "y") - as_finite(mean, "mean")), np.asarray(as_finite(sd, "sd"))
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where(sd > 0, error / sd, np.inf) / math.sqrt(2)
    to_truth = error * erf(z) + sd * math.sqrt(2 / math.pi) * np.exp(-(z**2))
    return _combined(error, to_truth, 2 * sd / math.sqrt(math.pi) + 0 * error)


def sample_scores(
    y: Float[ArrayLike, " t *p"],
    draws: Float[ArrayLike, "count t *p"],
    mean: ArrayLike | None = None,
) -> Scores:
    """The scores of predictions that are known by their draws, without bias in the CRPS.

    Args:
        y: the values that came true, of shape (t,). With shape (t, p) each row is a vector and
            distances are Euclidean, which makes the CRPS the energy score.
        draws: shape (count, *y.shape).
        mean: replaces the mean of the draws.

    Returns:
        `Scores`.

    Example:
        validation.sample_scores(y, gp.sample(key, (200,)))
    """
    y, draws = np.atleast_1d(as_finite(y, "y")), np.atleast_1d(as_finite(draws, "draws"))
    count = len(draws)
    if y.ndim > 2 or draws.shape[1:] != y.shape or count < 2:
        raise ValueError(
            f"y has shape {y.shape}, so draws needs (count, ...) of it, not {draws.shape}."
        )
    centre = draws.mean(axis=0) if mean is None else as_numbers(mean, "mean")
    if y.ndim == 1:
        weights = 2 * (2 * np.arange(count) + 1 - count) / (count * (count - 1))
        return _combined(
            np.abs(centre - y), np.abs(draws - y).mean(axis=0), weights @ np.sort(draws - y, axis=0)
        )
    shifts = np.linspace(0, count, min(count, _PARTNERS + 1), endpoint=False).astype(int)[1:]
    apart = [
        np.linalg.norm(draws - np.roll(draws, shift, axis=0), axis=-1).mean(axis=0)
        for shift in shifts
    ]
    to_truth = np.linalg.norm(draws - y, axis=-1).mean(axis=0)
    return _combined(np.linalg.norm(centre - y, axis=-1), to_truth, np.mean(apart, axis=0))
