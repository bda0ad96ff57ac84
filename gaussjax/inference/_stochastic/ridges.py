"""Going on from a ridge, on which logarithms bend and Louis' identity drowns in noise.

A skewed noise keeps its variance and its skewness along a line in mu, sigma² and nu, which ends at
sigma = 0. In those coordinates the ridge is straight and the bound is an ordinary one.
"""

import dataclasses

import numpy as np

from gaussjax.inference._stochastic.assessment import Assessment
from gaussjax.inference._stochastic.louis import preconditioner_from, upper_bound
from gaussjax.inference._stochastic.run import Run
from gaussjax.inference._stochastic.secants import take_round

# Relative errors of a standard error: good enough, and more than further blocks will soon mend.
_PRECISE, _NOISY = 0.15, 0.25
# The standard error of a logarithm: from which it bends, and from which it may have run off.
_BENDS, _LOST = 0.05, 0.5
# A scale is held at this share of its usual size, which the likelihood cannot tell from 0.
_FLOOR = 0.02
# Positions of a parameter that has no bound, beyond which it needs another origin.
_REACH = -0.7, 4.0
_FEWEST_ROUNDS, _MOST_ROUNDS = 4, 12
# In averaged blocks.
_PATIENCE = 12
# A first guess of the information, as a share of its upper bound.
_FIRST_SHARE = 1 / 8


def is_precise(found: Assessment) -> bool:
    return found.stderr_error <= _PRECISE and not found.is_unsettled


def is_on_one(run: Run, found: Assessment) -> bool:
    """Whether to start again, with `straightened`."""
    if run.rounds is not None:
        own = found.position[run.chains.powers == 1]
        return bool(np.any((own < _REACH[0]) | (own > _REACH[1])))
    if any(limit.otherwise for limit in run.ahead):  # Near a Gaussian limit, all is flat.
        return False
    if not np.any(_errors(run)[run.powers > 0] > 2 * _BENDS):
        # Nothing bends, so secants are worth their steps only if further blocks are of no use.
        is_noisy = found.is_unsettled or found.stderr_error > _NOISY
        return is_noisy and len(run.averaged) >= _PATIENCE
    is_lost = (run.powers == 2) & (np.diagonal(found.covariance) > _LOST**2)
    # The error falls with the root of the number of blocks.
    is_noisy = found.stderr_error > max(_NOISY * (8 / len(run.averaged)) ** 0.5, _PRECISE)
    return bool(found.is_unsettled or is_noisy or is_lost.any())


def _errors(run: Run) -> np.ndarray:
    """Rough standard errors of the vector, which are finite and err on the low side."""
    variances = np.diagonal(np.linalg.inv(preconditioner_from(run.averaged).metric))
    return np.sqrt(variances) * run.chains.stretch(run.blocks[-1].positions.mean(axis=(0, 1)))


def straightened(run: Run) -> Run:
    chains, sd = run.chains, _errors(run)
    vector = chains.vectors(run.blocks[-1].positions.mean(axis=(0, 1)))
    powers = run.powers * chains.moving * ((sd > _BENDS) | (chains.powers > 0))
    is_weak = (powers == 2) & (sd > 2 * _BENDS)
    origin = np.where(is_weak, np.maximum(vector, run.usual - np.log(2)), vector)
    origin = np.where(chains.powers == 2, chains.origin, origin)
    floors = np.choose(powers, [-np.inf, -0.9, (_FLOOR**2 - 1) / 2])
    chains = dataclasses.replace(chains, origin=origin, powers=powers, floors=floors)
    positions = np.tile(chains.positions(vector), (len(run.state.positions), 1))
    state = chains.start(positions)._replace(step=run.state.step, latent=run.state.latent)
    return run.restarted(chains, state, rounds=())


def wants_round(run: Run, found: Assessment) -> bool:
    assert run.rounds is not None and run.curvature is not None
    offset = found.position - np.mean([own.centre for own in run.recent_rounds], axis=0)
    has_moved = offset @ run.curvature.definite() @ offset > 1
    is_done = is_precise(found) and not has_moved and len(run.rounds) >= _FEWEST_ROUNDS
    return not is_done and len(run.rounds) < _MOST_ROUNDS


def with_secants(run: Run) -> Run:
    """With one more round of them, after every other block, until they are precise."""
    if run.rounds is None or not len(run.blocks) % 2:
        return run
    if run.rounds and not wants_round(run, run.assess()):
        return run
    curvature = run.curvature
    guess = _FIRST_SHARE * upper_bound(run.blocks[0]) if curvature is None else curvature.definite()
    centre = run.blocks[-1].positions.mean(axis=(0, 1))
    state, taken = take_round(run.chains, run.state, centre, guess)
    return dataclasses.replace(run, state=state, rounds=(*run.rounds, taken))
