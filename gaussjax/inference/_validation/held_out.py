"""The distribution of some of the data, given some others."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from gaussjax._model.protocol import Model, Request


class HeldOut(NamedTuple):
    mean: Float[np.ndarray, " t"]
    # Only if the distribution is Gaussian.
    sd: Float[np.ndarray, " t"] | None
    draws: Callable[[], Float[np.ndarray, "count t"]]


Predictor = Callable[[Bool[np.ndarray, " n"], Int[np.ndarray, " t"], PRNGKeyArray, int], HeldOut]


def holding_out(model: Model, y: np.ndarray) -> Predictor:
    """A function of the training mask, the test rows, a key and a number of draws."""
    if (joint := model._adapter.dense_precision(y)) is not None:
        return functools.partial(_from_precision, y.ravel(), *joint)
    return functools.partial(_by_conditioning, model, y)


def _by_conditioning(
    model: Model, y: np.ndarray, train: np.ndarray, test: np.ndarray, key: PRNGKeyArray, count: int
) -> HeldOut:
    given = model._adapter.condition(np.where(train.reshape(y.shape), y, np.nan), key, count)
    dist: Any = given._answer(Request(include_noise=True))
    sd = np.ravel(dist.sd)[test] if model._adapter.is_gaussian else None

    def draws() -> np.ndarray:
        found = dist.sample(key, (count,)) if model._adapter.is_gaussian else dist.draws
        return np.reshape(np.asarray(found), (len(found), -1))[:, test]

    return HeldOut(np.ravel(dist.mean)[test], sd, draws)


def _from_precision(
    y: np.ndarray,
    entries: np.ndarray,
    precision: np.ndarray,
    weights: np.ndarray,
    train: np.ndarray,
    test: np.ndarray,
    key: PRNGKeyArray,
    count: int,
) -> HeldOut:
    """The values that are left out have a block of the precision as their own."""
    from scipy.linalg import solve_triangular  # Slow to import.

    place = np.full(len(y), -1)
    place[entries] = np.arange(len(entries))
    if np.any(place[test] < 0):
        raise ValueError(f"Row {test[place[test] < 0][0]} is the known start of the process.")
    others = np.setdiff1d(entries[~train[entries]], test)
    out = place[np.concatenate([others, test])]
    lower = np.linalg.cholesky(precision[np.ix_(out, out)])
    # With the test rows last, the corner of the factor is that of their marginal precision.
    root = solve_triangular(lower[len(others) :, len(others) :], np.eye(len(test)), lower=True)
    mean = y[test] - solve_triangular(lower, weights[out], lower=True)[len(others) :] @ root

    def draws() -> np.ndarray:
        return mean + np.asarray(jax.random.normal(key, (count, len(test)))) @ root

    return HeldOut(mean, np.linalg.norm(root, axis=0), draws)
