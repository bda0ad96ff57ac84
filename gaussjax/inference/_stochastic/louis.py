"""The observed information, and the error of an average of iterates, from blocks of steps.

For any unbiased score g, and the complete score s, the information is -E[∇g] - Cov(g, s). With
g = s that is the identity of Louis (1982). A g of less variance makes it far less noisy,
and so does taking from s a Stein control variate c, whose Cov(g, c) is minus the slope of g along
c's vector field. docs/stochastic-score.md has the derivation.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpyro.diagnostics import split_gelman_rubin

from gaussjax.inference._stochastic.chains import Block, Preconditioner

Matrix = Float[np.ndarray, "p p"]

# Curvatures, in sizeable steps: the least that a step assumes, and one that is as good as flat.
_LEAST = 0.1
_FLAT = 25.0**-2
_BATCHES_PER_CHAIN = 8
# Noise averages out over about so many steps, and a bias does not.
_LAG_STEPS = 10


def _joined(blocks: Sequence[Block], name: str) -> np.ndarray:
    return np.concatenate([getattr(block, name) for block in blocks])


def _louis(blocks: Sequence[Block], drift: Matrix | None) -> tuple[Matrix, Matrix, np.ndarray]:
    """The information, the variance of the best score, and the blend of terms that is that score.

    `drift` is the information so far, which takes out what the moving positions add to the scores.
    Without it they are far from the optimum, and differences of steps do that job.
    """
    batches, positions, terms = (
        _joined(blocks, name) for name in ("batches", "positions", "terms")
    )
    slopes = np.ma.masked_invalid([block.slopes for block in blocks]).mean(axis=(0, 2)).filled(0)
    p, count = positions.shape[-1], 0
    covariance = np.zeros((terms.shape[-1],) * 2)
    lag = np.zeros_like(covariance)
    for batch in range(len(slopes)):
        if np.sum(own := batches == batch) < 5:
            continue
        values = terms[own]
        if drift is None:
            values = (values[2:] - values[:-2]) / 2**0.5
        else:
            values[..., : 2 * p] += np.tile(positions[own] @ drift * own.mean(), 2)
        values = values.reshape(-1, values.shape[-1])
        covariance, count = covariance + np.cov(values.T), count + len(values)
        mean = terms[own].mean(axis=(0, 1))
        lag += _LAG_STEPS * np.outer(mean, mean)

    rao_blackwell, complete, controls = np.split(np.eye(len(covariance)), [p, 2 * p])

    def explained(wanted: np.ndarray, by: np.ndarray, sizes: np.ndarray, bias: Any = 0) -> Any:
        """Regression coefficients, shrunk while there are few steps to tell them from."""
        square = by @ covariance @ by.T
        scales = np.diagonal(sizes @ covariance @ sizes.T)
        ridge = np.diagonal(square) / max(count, 1) + 1e-6 * scales + 1e-30
        return np.linalg.solve(square + bias + np.diag(ridge), by @ covariance @ wanted.T).T

    # Neither score is the better in every direction, and their difference has mean zero. While the
    # sampler lags behind the parameters it has not, and the blend must not pass that bias on.
    zeros = np.concatenate([rao_blackwell - complete, controls])
    sizes = np.concatenate([rao_blackwell, controls])
    blend = rao_blackwell - explained(rao_blackwell, zeros, sizes, zeros @ lag @ zeros.T) @ zeros
    weights = explained(complete - blend, controls, controls)
    complete, slope = complete - weights @ controls, blend @ slopes.sum(axis=0)
    total = slope[:, p:] @ weights.T - slope[:, :p] - blend @ covariance @ complete.T
    variance = blend @ covariance @ blend.T
    return _symmetric(total, variance, complete @ covariance @ complete.T), variance, blend


def _symmetric(matrix: Matrix, of_rows: Matrix, of_columns: Matrix) -> Matrix:
    """The best mix of each entry and its mirror image, given the variances behind their noise."""
    ridge = np.diag(1e-3 * np.abs(np.diagonal(matrix)) + 1e-6 * np.diagonal(of_rows) + 1e-9)
    lower = np.linalg.cholesky(of_rows + ridge)
    inverse = np.linalg.inv(lower)
    noise, rotation = np.linalg.eigh(inverse @ (of_columns + ridge) @ inverse.T)
    weighted = rotation.T @ inverse @ matrix @ inverse.T @ rotation * noise[:, None]
    back = lower @ rotation
    return back @ ((weighted + weighted.T) / (noise[:, None] + noise)) @ back.T


def preconditioner_from(blocks: Sequence[Block]) -> Preconditioner:
    """Its metric is a positive definite estimate of the information, erring on the high side."""
    information, variance, blend = _louis(blocks, None)
    scale = np.sqrt(np.abs(np.diagonal(information)) + np.diagonal(variance) + _LEAST)
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    definite = (vectors * np.abs(values)) @ vectors.T * np.outer(scale, scale)
    return Preconditioner(definite + variance / 4 + _LEAST * np.eye(len(scale)), blend)


class Assessment(NamedTuple):
    """Of the average over some blocks, in units of a sizeable step."""

    position: Float[np.ndarray, " p"]
    by_chain: Float[np.ndarray, "chains p"]
    covariance: Matrix
    undetermined: Bool[np.ndarray, " p"]
    # Whether noise may be what leaves a direction flat.
    is_unsettled: bool
    # The covariance of the average's Monte Carlo error.
    error: Matrix
    # The largest relative Monte Carlo error of a standard error.
    stderr_error: float
    r_hat: Float[np.ndarray, " p"]
    # How far the mean gradient says the optimum is, in standard errors.
    trend: Float[np.ndarray, " p"]
    pflug: Float[np.ndarray, " chains"]

    @property
    def relative_error(self) -> Float[np.ndarray, " p"]:
        return _in_errors(np.sqrt(np.diagonal(self.error)), self.covariance, self.undetermined)


def _in_errors(values: np.ndarray, covariance: Matrix, undetermined: np.ndarray) -> np.ndarray:
    return np.where(
        undetermined, 0, values / np.sqrt(np.where(undetermined, 1, np.diagonal(covariance)))
    )


def _inverted(information: Matrix) -> tuple[Matrix, Bool[np.ndarray, " p"]]:
    """The covariance with the flat directions held constant, and the coordinates along those."""
    values, vectors = np.linalg.eigh(information)
    loose = values < _FLAT
    covariance = (vectors[:, ~loose] / values[~loose]) @ vectors[:, ~loose].T
    return covariance, np.linalg.norm(vectors[:, loose], axis=1) > 0.2


def assess(blocks: Sequence[Block]) -> Assessment:
    positions, gradients = _joined(blocks, "positions"), _joined(blocks, "gradients")
    (steps, _, p), drift = positions.shape, _louis(blocks, None)[0]
    information = _louis(blocks, drift)[0]
    covariance, undetermined = _inverted(information)
    # Where each step's own Newton step would land. These have the mean of the iterates, and next to
    # none of their memory, so batch means and R-hat work on short runs.
    landings = positions + gradients @ covariance
    count = min(_BATCHES_PER_CHAIN, steps)
    means = np.concatenate([part.mean(axis=0) for part in np.array_split(landings, count)])
    means -= means.mean(axis=0)
    error = means.T @ means / max(len(means) * (len(means) - 1), 1)

    groups = min(len(blocks), 6)
    slopes = [
        np.diagonal(covariance @ (_louis(blocks[k::groups], drift)[0] - information) @ covariance)
        for k in range(groups)
    ]
    variances = np.where(undetermined, np.inf, np.diagonal(covariance))
    stderr_error = np.inf
    if groups > 1:
        stderr_error = np.max(np.std(slopes, axis=0) / variances) / (2 * np.sqrt(groups - 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        r_hat = split_gelman_rubin(landings.swapaxes(0, 1)) if steps >= 4 else np.full(p, np.nan)
        products = np.einsum("tcp,pq,tcq->c", gradients[1:], covariance, gradients[:-1])
        pflug = products / np.einsum("tcp,pq,tcq->c", gradients, covariance, gradients)
    trend = _in_errors(gradients.mean(axis=(0, 1)) @ covariance, covariance, undetermined)
    return Assessment(
        positions.mean(axis=(0, 1)),
        positions.mean(axis=0),
        covariance,
        undetermined,
        bool(np.any(undetermined & np.any(gradients, axis=(0, 1)))),
        error,
        float(stderr_error),
        np.where(undetermined, np.nan, r_hat),
        trend,
        pflug,
    )
