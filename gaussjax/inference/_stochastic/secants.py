"""The information from differences of the mean score, where Louis' identity is too noisy.

The complete score can be a hundred times noisier than the Rao-Blackwellised one, most of all along
a ridge that ends on a bound. Here the chains are held on either side of the estimate instead.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gaussjax.inference._stochastic.bounds import Matrix, Vector, projected
from gaussjax.inference._stochastic.chains import Chains, State
from gaussjax.inference._stochastic.louis import Curvature, best_blend, symmetric

# The size of a displacement in each direction: in standard errors, and at most in sizeable steps.
_WIDTH, _WIDEST = 0.45, 0.3
# The score is noisiest on a bound, so the chains stay this far from it.
_CLEARANCE = 0.03
# In passes over the data: those in which the sampler catches up, and those that count.
_SETTLING, _COUNTED = 8, 20
# The usual autocorrelation time of the score.
_DEPENDENCE = 2


class Round(NamedTuple):
    """As many displacements as there are moving coordinates, each taken both ways."""

    centre: Vector
    steps: Float[np.ndarray, "k p"]
    # Half the fall of the mean terms over each. That of a score is the information times the step.
    falls: Float[np.ndarray, "k terms"]
    # The covariance that a fall would have if the sweeps were independent.
    noise: Float[np.ndarray, "terms terms"]


def take_round(chains: Chains, state: State, centre: Vector, guess: Matrix) -> tuple[State, Round]:
    """`guess` is of the information. Of the state, only its count of steps moves on."""
    moving, passes = chains.moving, len(chains.batches)
    size, random = moving.sum(), chains.random(state.step)
    widest = _WIDEST * np.where(chains.powers == 1, 0.7 * (1 + centre), 1)
    values, vectors = np.linalg.eigh(guess * np.outer(widest, widest) / _WIDTH**2)
    spread = vectors / np.maximum(values, 1) @ vectors.T * np.outer(widest, widest)
    turn = np.linalg.qr(random.normal(size=(size, size)))[0] * size**0.5
    steps = np.zeros((size, len(centre)))
    steps[:, moving] = turn @ np.linalg.cholesky(spread[np.ix_(moving, moving)]).T

    signs = np.resize([1, -1], max(len(state.positions), 2)).reshape(-1, len(state.positions))
    weights = -signs / (2 * np.where(signs > 0, np.sum(signs > 0), np.sum(signs < 0)))
    falls, scatter = [], []
    for step in steps:
        middle = projected(centre, chains.floors + np.abs(step) + _CLEARANCE, spread)
        for own, shares in zip(signs, weights, strict=True):
            held = state._replace(positions=middle + own[:, None] * step)
            held, block = chains.advance(held, (_SETTLING + _COUNTED) * passes, None, measure=False)
            state = state._replace(step=held.step)
            terms = block.terms.reshape(-1, passes, *block.terms.shape[1:])[_SETTLING:].sum(axis=1)
            falls.append(shares @ terms.mean(axis=0))
            scatter.extend((terms - terms.mean(axis=0)) * shares[:, None])
    left = np.concatenate(scatter)
    noise = left.T @ left / (_COUNTED * (_COUNTED - 1) * size)
    return state, Round(centre, steps, np.reshape(falls, (size, len(signs), -1)).sum(axis=1), noise)


def curvature_from(rounds: Sequence[Round]) -> Curvature:
    """By regression of the falls on the steps."""
    steps, falls = (np.concatenate([own[k] for own in rounds]) for k in (1, 2))
    of_terms = _DEPENDENCE * np.mean([each.noise for each in rounds], axis=0)
    blend = best_blend(of_terms, _COUNTED * len(steps), steps.shape[1], 0 * of_terms)
    moving = np.any(steps, axis=0)
    own, size = np.ix_(moving, moving), moving.sum()
    steps, falls = steps[:, moving], falls @ blend[moving].T
    inverse = np.linalg.inv(steps.T @ steps)
    slopes = falls.T @ steps @ inverse
    # What the regression leaves, and a guess that weighs as much as one round.
    left = falls - steps @ slopes.T
    guess = (blend @ of_terms @ blend.T)[own]
    noise = (left.T @ left + size * guess) / len(steps)
    found = Curvature(*np.zeros((3, len(moving), len(moving))))
    for whole, part in zip(found, (symmetric(slopes, noise, inverse), noise, inverse), strict=True):
        whole[own] = part
    return found
