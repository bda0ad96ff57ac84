"""The observed information, and the score of least variance, from blocks of steps.

For any unbiased score g, and the complete score s, the information is -E[∇g] - Cov(g, s). With
g = s that is the identity of Louis (1982). A g of less variance makes it far less noisy,
and so does taking from s a Stein control variate c, whose Cov(g, c) is minus the slope of g along
c's vector field. docs/stochastic-score.md has the derivation.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from gaussjax.inference._stochastic.bounds import Matrix
from gaussjax.inference._stochastic.chains import Block, Preconditioner

# Curvatures, in sizeable steps: the least that a step assumes, and one that is as good as flat.
_LEAST = 0.1
FLAT = 25.0**-2
# Noise averages out over about so many steps, and a bias does not.
_LAG_STEPS = 10
# In median absolute deviations.
_JUMP, _OUTLIER = 15, 60


class Curvature(NamedTuple):
    """An estimate of the information, and the covariances behind its rows' and columns' noise."""

    information: Matrix
    of_rows: Matrix
    of_columns: Matrix

    def error(self, directions: Float[np.ndarray, "p k"]) -> Float[np.ndarray, " k"]:
        """The Monte Carlo error of the curvature along each."""
        rows, columns = (np.sum(directions * (noise @ directions), axis=0) for noise in self[1:])
        return np.sqrt(np.abs(rows * columns))

    def definite(self) -> Matrix:
        """With no curvature below its own error."""
        values, vectors = np.linalg.eigh(self.information)
        return vectors * np.maximum(values, self.error(vectors) + FLAT / 2) @ vectors.T


def joined(blocks: Sequence[Block], name: str) -> np.ndarray:
    return np.concatenate([getattr(block, name) for block in blocks])


def _without_jumps(blocks: Sequence[Block]) -> Sequence[Block]:
    """Now and then a difference straddles a change of lattice. Such jumps have mean zero."""
    if any(block.slopes is None for block in blocks):
        return blocks
    slopes = np.ma.masked_invalid([block.slopes for block in blocks])
    centre = np.ma.median(slopes, axis=(0, 2), keepdims=True)
    gaps = abs(slopes - centre)
    is_jump = gaps > _JUMP * np.ma.median(gaps, axis=(0, 2), keepdims=True)
    kept = np.ma.where(is_jump, centre, slopes).filled(np.nan)
    return [block._replace(slopes=own) for block, own in zip(blocks, kept, strict=True)]


def _without_outliers(terms: Float[np.ndarray, "steps chains terms"]) -> np.ndarray:
    """A regression would fit one wild sweep, with coefficients that spoil all the others."""
    centre = np.median(terms, axis=(0, 1))
    gaps = np.abs(terms - centre)
    usual = np.median(gaps, axis=(0, 1))
    is_wild = (gaps > _OUTLIER * usual) & (usual > 0)
    return np.where(is_wild.any(axis=-1, keepdims=True), centre, terms)


def _explained(
    covariance: np.ndarray,
    count: int,
    wanted: np.ndarray,
    by: np.ndarray,
    sizes: np.ndarray,
    bias: Any = 0,
) -> np.ndarray:
    """Regression coefficients, shrunk while there are few steps to tell them from."""
    square = by @ covariance @ by.T
    scales = np.diagonal(sizes @ covariance @ sizes.T)
    ridge = np.diagonal(square) / max(count, 1) + 1e-6 * scales + 1e-30
    return np.linalg.solve(square + bias + np.diag(ridge), by @ covariance @ wanted.T).T


def best_blend(
    covariance: Float[np.ndarray, "terms terms"], count: int, p: int, lag: np.ndarray
) -> Float[np.ndarray, "p terms"]:
    """Neither score is the better in every direction, and their difference has mean zero.

    While the sampler lags behind the parameters it has not, and the blend must not pass that on.
    """
    rao_blackwell, complete, controls = np.split(np.eye(len(covariance)), [p, 2 * p])
    zeros = np.concatenate([rao_blackwell - complete, controls])
    sizes, bias = np.concatenate([rao_blackwell, controls]), zeros @ lag @ zeros.T
    return rao_blackwell - _explained(covariance, count, rao_blackwell, zeros, sizes, bias) @ zeros


def _louis(blocks: Sequence[Block], drift: Matrix | None) -> tuple[Curvature, Matrix, np.ndarray]:
    """The information, the variance of the best score, and the blend of terms that is that score.

    `drift` is the information so far, which takes out what the moving positions add to the scores.
    Without it they are far from the optimum, and differences of steps do that job.
    """
    batches, positions, terms = (joined(blocks, name) for name in ("batches", "positions", "terms"))
    p, count = positions.shape[-1], 0
    measured = [block.slopes for block in blocks if block.slopes is not None]
    blank = np.zeros((batches.max() + 1, 1, terms.shape[-1], terms.shape[-1] - p))
    slopes = np.ma.masked_invalid(measured or [blank]).mean(axis=(0, 2)).filled(0)
    covariance = np.zeros((terms.shape[-1],) * 2)
    lag = np.zeros_like(covariance)
    for batch in range(len(slopes)):
        if np.sum(own := batches == batch) < 5:
            continue
        values = _without_outliers(terms[own])
        mean = values.mean(axis=(0, 1))
        if drift is None:
            values = (values[2:] - values[:-2]) / 2**0.5
        else:
            values[..., : 2 * p] += np.tile(positions[own] @ drift * own.mean(), 2)
        values = values.reshape(-1, values.shape[-1])
        covariance, count = covariance + np.cov(values.T), count + len(values)
        lag += _LAG_STEPS * np.outer(mean, mean)

    _, complete, others = np.split(np.eye(len(covariance)), [p, 2 * p])
    controls, blend = others[: slopes.shape[-1] - p], best_blend(covariance, count, p, lag)
    weights = _explained(covariance, count, complete - blend, controls, controls)
    complete, slope = complete - weights @ controls, blend @ slopes.sum(axis=0)
    total = slope[:, p:] @ weights.T - slope[:, :p] - blend @ covariance @ complete.T
    variance = blend @ covariance @ blend.T
    of_complete = complete @ covariance @ complete.T
    noise = variance * len(slopes) / max(count, 1), of_complete
    return Curvature(symmetric(total, variance, of_complete), *noise), variance, blend


def symmetric(matrix: Matrix, of_rows: Matrix, of_columns: Matrix) -> Matrix:
    """The best mix of each entry and its mirror image, given the variances behind their noise."""
    ridge = np.diag(1e-3 * np.abs(np.diagonal(matrix)) + 1e-6 * np.diagonal(of_rows) + 1e-9)
    lower = np.linalg.cholesky(of_rows + ridge)
    inverse = np.linalg.inv(lower)
    noise, rotation = np.linalg.eigh(inverse @ (of_columns + ridge) @ inverse.T)
    weighted = rotation.T @ inverse @ matrix @ inverse.T @ rotation * noise[:, None]
    back = lower @ rotation
    return back @ ((weighted + weighted.T) / (noise[:, None] + noise)) @ back.T


def by_louis(blocks: Sequence[Block]) -> tuple[Curvature, list[Matrix]]:
    """The information from all the blocks, and from a few separate shares of them."""
    blocks = _without_jumps(blocks)
    drift, groups = _louis(blocks, None)[0].information, min(len(blocks), 6)
    return _louis(blocks, drift)[0], [
        _louis(blocks[k::groups], drift)[0].information for k in range(groups)
    ]


def preconditioner_from(blocks: Sequence[Block], known: Matrix | None = None) -> Preconditioner:
    """Its metric is a positive definite estimate of the information, erring on the high side."""
    (information, *_), variance, blend = _louis(_without_jumps(blocks), None)
    if known is None:
        scale = np.sqrt(np.abs(np.diagonal(information)) + np.diagonal(variance) + _LEAST)
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        known = (vectors * np.abs(values)) @ vectors.T * np.outer(scale, scale)
    return Preconditioner(known + variance / 4 + _LEAST * np.eye(len(known)), blend)


def upper_bound(block: Block) -> Matrix:
    """What the information would be if the latent state were known."""
    assert block.slopes is not None
    size = block.positions.shape[-1]
    slopes = np.nan_to_num(block.slopes).mean(axis=1).sum(axis=0)[:size, :size]
    values, vectors = np.linalg.eigh((slopes + slopes.T) / 2)
    return vectors * np.abs(values) @ vectors.T
