"""Catching a chain that leaves the others, before it enters any average."""

import jax
import numpy as np
from jaxtyping import Bool, Float

from gaussjax.inference._stochastic.chains import Block, Diverged, Preconditioner, State
from gaussjax.inference._stochastic.run import EARLY, Run

# In sizeable steps: how far the early chains may go apart.
_EARLY_GAP = 0.6
# Later: in standard errors along each direction, and in the chains' usual movement within a block.
_ERRORS, _MOVEMENTS = 4.0, 5.0
_TRIES, _DAMPING = 5, 4


def advance_together(run: Run, steps: int, preconditioner: Preconditioner) -> tuple[State, Block]:
    """A block in which no chain strays. One that does is taken again, from beside the best.

    The natural gradient then takes shorter steps.
    """
    start, options = run.state, {"measure": run.rounds is None}
    if len(run.blocks) <= len(EARLY):
        state, block = run.chains.advance(start, steps, preconditioner, **options)
        return state._replace(positions=_gathered(state.positions)), block
    for tries in range(_TRIES):
        damped = preconditioner._replace(metric=_DAMPING**tries * preconditioner.metric)
        state, block = run.chains.advance(start, steps, damped, **options)
        best, is_stray = _strays(block.positions, run.blocks[-1].positions, preconditioner.metric)
        if not is_stray.any():
            return state, block
        start = _with_copies(start, np.where(is_stray, best, np.arange(len(is_stray))))
        start = start._replace(step=state.step)
    raise Diverged(state.positions - run.state.positions, run.state.step + steps)


def _gathered(positions: np.ndarray) -> np.ndarray:
    """A noisy early step can strand a chain near a bound, where no slope would bring it back."""
    nearest = positions[np.argmin(np.linalg.norm(positions, axis=1))]
    is_stray = np.abs(positions - nearest).max(axis=1, keepdims=True) > _EARLY_GAP
    return np.where(is_stray, nearest, positions)


def _strays(
    positions: Float[np.ndarray, "steps chains p"],
    before: Float[np.ndarray, "earlier chains p"],
    metric: Float[np.ndarray, "p p"],
) -> tuple[int, Bool[np.ndarray, " chains"]]:
    """The chain that stayed nearest to the last block, and those that at any step left the rest."""

    def furthest(offsets: np.ndarray) -> np.ndarray:
        return np.sqrt(np.einsum("tcp,pq,tcq->tc", offsets, metric, offsets).max(axis=0))

    moved = furthest(positions - before.mean(axis=(0, 1)))
    best, usual = int(np.argmin(moved)), furthest(before - before.mean(axis=0)).min()
    allowed = _ERRORS * (1 + len(metric) ** 0.5) + _MOVEMENTS * usual
    return best, (furthest(positions - positions[:, best, None]) > allowed) | (moved > 2 * allowed)


def _with_copies(state: State, source: np.ndarray) -> State:
    own = state.positions, state.latent, state.optimizer
    positions, latent, optimizer = jax.tree.map(lambda leaf: np.asarray(leaf)[source], own)
    return State(state.step, positions, latent, optimizer, state.latest[:, source])
