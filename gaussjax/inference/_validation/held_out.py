"""The distribution of some of the data, given some others.

Coefficients that were estimated are taken afresh from the training rows, by generalised least
squares. Their estimates from all the rows would tell of those that are held out.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from gaussjax._model.protocol import DensePrecision, Draws, Model, Request
from gaussjax._model.regression import Coefficients
from gaussjax._model.universal import draw_moves, trend_changes
from gaussjax.inference._coordinates import Priors
from gaussjax.inference._results.coefficients import LINEAR, as_shifts

# Training rows that hold less than this share of the information on a coefficient hold none.
_UNSEEN = 1e-10


class HeldOut(NamedTuple):
    mean: Float[np.ndarray, " t"]
    # Only if the distribution is Gaussian.
    sd: Float[np.ndarray, " t"] | None
    draws: Callable[[], Float[np.ndarray, "count t"]]
    # Whether the training rows say nothing of some coefficient, which then stays as it was.
    lacks_coefficient: bool = False


Predictor = Callable[[Bool[np.ndarray, " n"], Int[np.ndarray, " t"], PRNGKeyArray, int], HeldOut]


class _Coefficients(NamedTuple):
    """Changes of the estimated coefficients, in a basis that makes their design orthonormal."""

    free: Coefficients
    basis: Float[np.ndarray, "k k"]
    design: Float[np.ndarray, "k n"]
    # The priors, as normal ones of the same moments: rows [mean, design] of further observations.
    prior: Float[np.ndarray, "rows m"]

    @classmethod
    def of(cls, model: Model, y: np.ndarray, priors: Priors | None) -> "_Coefficients":
        free = Coefficients.of(model, () if priors is None else LINEAR)
        if not (size := free.size):
            return cls(free, np.zeros((0, 0)), np.zeros((0, y.size)), np.zeros((1, 0)))
        design = trend_changes(model, as_shifts(np.eye(size), free), lambda m: m._adapter.trend())
        seen = np.asarray(design)[:, ~np.isnan(y.ravel())]
        lengths = np.linalg.norm(seen, axis=1)
        lengths = np.where(lengths > 0, lengths, 1)
        _, singular, turn = np.linalg.svd(seen.T / lengths, full_matrices=False)
        basis = turn.T / np.maximum(singular, 1e-13) / lengths[:, None]
        values = {name: np.asarray(model.parameters[name], float) for name in free.names}
        moments = {name: _moments((priors or {}).get(name), own) for name, own in values.items()}
        offset, weight = (free.vector({k: own[j] for k, own in moments.items()}) for j in (0, 1))
        return cls(free, basis, basis.T @ design, weight * np.vstack([offset, basis.T]))

    def estimated(
        self, gram: Float[np.ndarray, "rows rows"]
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """From the products of the residual and the design: the change, and a root of its error."""
        gram = gram + self.prior @ self.prior.T
        values, vectors = np.linalg.eigh(gram[1:, 1:])
        is_seen = values > _UNSEEN * max(values.max(initial=0), gram[0, 0] / self.design.shape[1])
        root = vectors[:, is_seen] / np.sqrt(values[is_seen])
        return root @ root.T @ gram[1:, 0], root, not is_seen.all()


def _moments(prior: Any, value: np.ndarray) -> Float[np.ndarray, "2 m"]:
    """The prior's mean less the value, and one over its sd. Zeros if it has no such moments."""
    try:
        with np.errstate(all="ignore"):
            both = np.asarray(prior.mean) - value, np.asarray(prior.variance) ** -0.5 + 0 * value
    except (AttributeError, NotImplementedError):
        return np.zeros((2, value.size))
    found = np.reshape(both, (2, -1))
    return np.where(np.isfinite(found).all(axis=0), found, 0)


def holding_out(
    model: Model, y: np.ndarray, priors: Priors | None, chains: Draws | None = None
) -> Predictor:
    """A function of the training mask, the test rows, a key and a number of draws.

    `priors` are those under which the model was estimated, or None if it was not. `chains` holds
    several estimates of a model that is not Gaussian, over which to average.
    """
    coefficients = _Coefficients.of(model, y, priors)
    if (joint := model._adapter.dense_precision(y)) is not None:
        design = coefficients.design[:, joint.entries]
        rows = np.vstack([(y.ravel() - model._adapter.trend())[joint.entries], design])
        solved = np.vstack([joint.weights, design @ joint.matrix])
        return functools.partial(
            _from_precision, y.ravel(), joint, coefficients, rows @ solved.T, solved
        )
    return functools.partial(_by_conditioning, model, y, coefficients, chains)


def _by_conditioning(
    model: Model,
    y: np.ndarray,
    coefficients: _Coefficients,
    chains: Draws | None,
    train: np.ndarray,
    test: np.ndarray,
    key: PRNGKeyArray,
    count: int,
) -> HeldOut:
    data, request, is_lacking = (
        np.where(train.reshape(y.shape), y, np.nan),
        Request(include_noise=True),
        False,
    )
    if (free := coefficients.free).names:
        rows = np.vstack(
            [np.nan_to_num(data.ravel() - model._adapter.trend()), coefficients.design]
        )
        change, root, is_lacking = coefficients.estimated(model._adapter.gram(data, rows))
        shift, *errors = as_shifts(coefficients.basis @ np.column_stack([change, root]), free)
        model = model._with_values(
            {k: np.asarray(model.parameters[k]) + v for k, v in shift.items()}
        )
        request = request._replace(shifts=tuple(errors))
    if others := {k: own for k, own in (chains or {}).items() if k not in free.names}:
        given = model._adapter.condition_on_draws(data, others, key, count)
    else:
        given = model._adapter.condition(data, key, count)
    dist: Any = given._answer(request)
    sd = np.ravel(dist.sd)[test] if model._adapter.is_gaussian else None

    def draws() -> np.ndarray:
        found = dist.sample(key, (count,)) if model._adapter.is_gaussian else dist.draws
        return np.reshape(np.asarray(found), (len(found), -1))[:, test]

    return HeldOut(np.ravel(dist.mean)[test], sd, draws, is_lacking)


def _from_precision(
    y: np.ndarray,
    joint: DensePrecision,
    coefficients: _Coefficients,
    gram: Float[np.ndarray, "rows rows"],
    solved: Float[np.ndarray, "rows seen"],
    train: np.ndarray,
    test: np.ndarray,
    key: PRNGKeyArray,
    count: int,
) -> HeldOut:
    """The values that are left out have a block of the precision as their own."""
    from scipy.linalg import solve_triangular  # Slow to import.

    place, entries = np.full(len(y), -1), joint.entries
    place[entries] = np.arange(len(entries))
    if np.any(place[test] < 0):
        raise ValueError(f"Row {test[place[test] < 0][0]} is the known start of the process.")
    others = np.setdiff1d(entries[~train[entries]], test)
    out = place[np.concatenate([others, test])]
    lower = np.linalg.cholesky(joint.matrix[np.ix_(out, out)])
    # With the test rows last, the corner of the factor is that of their marginal precision.
    root = solve_triangular(lower[len(others) :, len(others) :], np.eye(len(test)), lower=True)
    white = solve_triangular(lower, solved[:, out].T, lower=True)
    # The errors of kriging the residual and the design from the training rows.
    errors = white[len(others) :].T @ root
    change, spread, is_lacking = coefficients.estimated(gram - white.T @ white)
    mean, moves = y[test] - errors[0] + change @ errors[1:], spread.T @ errors[1:]

    def draws() -> np.ndarray:
        simple = mean + np.asarray(jax.random.normal(key, (count, len(test)))) @ root
        return simple + np.asarray(draw_moves(key, moves, count)) if len(moves) else simple

    return HeldOut(mean, np.linalg.norm(np.vstack([root, moves]), axis=0), draws, is_lacking)
