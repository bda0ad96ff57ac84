"""Maximum likelihood by averaged stochastic gradients, for models with latent variables.

The estimate is the mean of the later iterates (Polyak and Juditsky 1992). docs/stochastic-score.md
derives the method.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PRNGKeyArray
from tqdm import tqdm

from gaussjax._core.programs import compiled_lightly
from gaussjax._core.progress import progress_bar
from gaussjax._model.likelihood import LatentVariableLikelihood
from gaussjax._model.problem import GaussianLimit, InitialValues, Problem
from gaussjax.inference._coordinates import Coordinates, Priors
from gaussjax.inference._exact.laplace import Laplace
from gaussjax.inference._exact.objective import Objective
from gaussjax.inference._exact.search import maximise
from gaussjax.inference._recipe import can_pickle
from gaussjax.inference._stochastic.chains import Block, Chains, Diverged, State
from gaussjax.inference._stochastic.louis import Assessment, assess, preconditioner_from
from gaussjax.inference.optim import natural_gradient, polynomial_decay

# In passes over the data: sweeps before the first step, the first blocks, and the later ones.
_BURN_IN, _EARLY, _BLOCK = 10, (10, 10, 15, 15), 25
_FEWEST_AVERAGED = 4
# In sizeable steps: how far apart the chains start, and how far the early ones may go apart.
_SCATTER, _STRAY = 0.1, 0.6
_LARGEST_R_HAT, _LARGEST_STDERR_ERROR = 1.1, 0.15
# Beyond these, in standard errors and as R-hat, a rough fit is no guide to the posterior.
_FAR_TREND, _FAR_R_HAT = 2.0, 1.5
# After this many blocks, noisy standard errors no longer hold a fit up.
_PATIENCE = 40


class Options(NamedTuple):
    key: PRNGKeyArray | None
    optimizer: optax.GradientTransformation | None
    priors: Priors
    max_steps: int | None
    num_chains: int
    tolerance: float
    batches: int
    mesh: Mesh | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """All that a fit needs to go on. It changes only between blocks, so an interruption is safe."""

    likelihood: LatentVariableLikelihood
    chains: Chains
    state: State
    blocks: tuple[Block, ...]
    # Limits that may yet be reached, and those that were.
    ahead: tuple[GaussianLimit, ...]
    reached: tuple[GaussianLimit, ...] = ()
    # The trajectories before the last limit was reached.
    earlier: tuple[np.ndarray, ...] = ()

    @property
    def steps(self) -> int:
        return sum(map(len, self.earlier)) + sum(len(b.positions) for b in self.blocks[1:])

    @property
    def averaged(self) -> tuple[Block, ...]:
        """The last two thirds, after the early blocks."""
        first = 1 + len(_EARLY)
        return self.blocks[min(max(first, len(self.blocks) // 3 + 1), len(self.blocks) - 1) :]

    @property
    def own_optimizer(self) -> optax.GradientTransformation | None:
        """None for the default."""
        optimizer = self.chains.optimizer
        return None if optimizer is default_optimizer(len(self.chains.batches)) else optimizer

    def __reduce__(self) -> tuple:
        """Without its optimiser a run cannot go on, and the fit then serves as a warm start."""
        if not can_pickle(self.own_optimizer):
            return type(None), ()
        chains = dataclasses.replace(self.chains, optimizer=self.own_optimizer, mesh=None)
        return _unpickled_run, (vars(self) | {"chains": chains},)

    def __deepcopy__(self, memo: dict) -> "Run":
        return self

    def is_of(self, problem: Problem, options: Options) -> bool:
        """Whether these have its data, its structure, its fixed values and its priors."""
        assert problem.latent is not None

        def essence(likelihood: LatentVariableLikelihood, priors: Priors) -> tuple[list, Any]:
            free = [slot.name for slot in likelihood.parameters._slots() if not slot.fixed]
            blank = likelihood.parameters._with_values(dict.fromkeys(free, 0.0))
            return jax.tree.flatten(
                (dataclasses.replace(likelihood, parameters=blank), dict(priors))
            )

        own, own_tree = essence(self.likelihood, self.chains.priors)
        other, other_tree = essence(problem.latent.likelihood, options.priors)
        is_alike = own_tree == other_tree and len(self.chains.batches) == options.batches
        return is_alike and all(map(np.array_equal, own, other))

    def trajectories(self) -> np.ndarray:
        """Unconstrained vectors, of shape (steps, chains, p)."""
        own = [self.chains.vectors(block.positions) for block in self.blocks[1:]]
        return np.concatenate([np.zeros((0, *self.state.positions.shape)), *self.earlier, *own])


def _unpickled_run(fields: dict[str, Any]) -> Run:
    chains = fields["chains"]
    optimizer = chains.optimizer or default_optimizer(len(chains.batches))
    return Run(**fields | {"chains": dataclasses.replace(chains, optimizer=optimizer)})


class Outcome(NamedTuple):
    run: Run
    ending: Literal["converged", "out of steps", "diverged", "interrupted"]
    # What to tell the user, unless it converged.
    trouble: str | None


@functools.cache
def default_optimizer(batches: int) -> optax.GradientTransformation:
    """One object for all fits, by which a run knows that it is not the user's."""
    return natural_gradient(polynomial_decay(0.5 / batches, offset=15.0 * batches), 0.3 / batches)


def initial_values(problem: Problem, priors: Priors) -> InitialValues:
    """From the fit of the Gaussian model."""
    assert problem.latent is not None
    names = problem.likelihood.parameters.parameters
    objective = Objective.of(problem, {k: prior for k, prior in priors.items() if k in names})
    centre, _ = Laplace.at_mode(problem, maximise(problem, objective, 50, lambda value: None))
    return problem.latent.initialise(jax.device_get(objective.coordinates.to_values(centre)))


def begin(problem: Problem, options: Options, start: Mapping[str, ArrayLike]) -> Run:
    """`start` holds values to use in place of those that the data suggest."""
    assert problem.latent is not None
    likelihood, priors = problem.latent.likelihood, options.priors
    coordinates = Coordinates.of(likelihood.parameters, priors)
    if not coordinates.size:
        raise ValueError("Every parameter of the model is fixed, so there is nothing to fit.")
    chains = Chains(
        batches=problem.latent.batches(options.batches) if options.batches > 1 else [likelihood],
        coordinates=coordinates,
        priors=priors,
        origin=np.zeros(coordinates.size),
        units=np.ones(coordinates.size),
        moving=np.ones(coordinates.size, bool),
        optimizer=options.optimizer or default_optimizer(options.batches),
        key=jax.random.key(0) if options.key is None else options.key,
        mesh=options.mesh,
    )
    # The largest program compiles while the Gaussian model is fitted.
    chains.rehearse(options.num_chains)
    values, units, limits = initial_values(problem, priors)
    steps = coordinates.spread(problem.likelihood.regression.units() | dict(units))
    chains = dataclasses.replace(
        chains, origin=coordinates.to_start({**values, **start}), units=steps
    )
    ahead = tuple(limit for limit in limits if limit.parameter not in priors)
    return Run(likelihood, chains, _scattered(chains, options.num_chains), (), ahead)


_normal = compiled_lightly(jax.random.normal)


def _scattered(chains: Chains, count: int) -> State:
    """The first chain starts at the origin, and the others near it."""
    offsets = np.array(_normal(chains.key, (count, len(chains.origin))))
    offsets[0] = 0
    return chains.start(_SCATTER * offsets * chains.moving)


def iterate(run: Run, options: Options, bar: tqdm) -> Outcome:
    passes = len(run.chains.batches)
    last = run.steps + (options.max_steps or 5000 * passes)
    try:
        while run.steps < last:
            before = run.steps
            run = _past_limits(_with_block(run, last - run.steps))
            bar.update(run.steps - before)
            # The checks grow costly, and so grow rare.
            if (
                len(run.averaged) >= _FEWEST_AVERAGED
                and len(run.blocks) % math.ceil(len(run.blocks) / 30) == 0
            ):
                assessment = assess(run.averaged)
                bar.set_postfix_str(
                    f"Monte Carlo error {assessment.relative_error.max():.2f} se", refresh=False
                )
                if _has_converged(assessment, options.tolerance, len(run.blocks)):
                    return Outcome(run, "converged", None)
    except KeyboardInterrupt:
        if not run.blocks:
            raise
        trouble = f"The fit was interrupted after {run.steps} steps. To go on, pass it as start=."
        return Outcome(run, "interrupted", trouble)
    except Diverged as error:
        name = run.chains.coordinates.owners[error.coordinate]
        step = run.steps + error.step - run.state.step
        return Outcome(
            run,
            "diverged",
            f"The fit diverged in {name} at step {step}. The estimates are from before that. "
            "Lower the learning rate, or fix the parameter or give it a prior.",
        )
    trouble = f"The fit did not converge in {run.steps} steps. To go on, pass it as start=."
    return Outcome(run, "out of steps", trouble)


def rough_fit(
    problem: Problem, priors: Priors, key: PRNGKeyArray, num_chains: int, progress: bool | None
) -> Outcome:
    """Good enough to centre and scale a sampler."""
    options = Options(key, None, priors, 400, num_chains, 0.3, 1)
    with progress_bar("fit", None, progress) as bar:
        outcome = iterate(begin(problem, options, {}), options, bar)
    if outcome.ending == "interrupted":
        raise KeyboardInterrupt
    if not outcome.run.blocks:
        raise ValueError(
            f"The preliminary fit, from which the chains start, failed. {outcome.trouble}"
        )
    return outcome


def rough_fit_trouble(outcome: Outcome) -> str | None:
    """It need not converge, but must end near a maximum."""
    if outcome.ending != "out of steps":
        return outcome.trouble
    found = assess(outcome.run.averaged)
    if np.abs(found.trend).max() > _FAR_TREND or np.any(found.r_hat > _FAR_R_HAT):
        return f"After {outcome.run.steps} steps its chains were still travelling, or disagreed."
    return None


def laplace_of(run: Run) -> Laplace:
    """A parameter that ran to its Gaussian limit stands at the limit's bound instead."""
    chains, found, coordinates = run.chains, assess(run.averaged), run.chains.coordinates
    covariance = found.covariance * np.outer(chains.units, chains.units)
    laplace = Laplace(chains.vectors(found.position), covariance)
    laplace = laplace.regularised(found.undetermined, chains.origin, chains.units)
    if not run.reached:
        return laplace
    values = coordinates.to_values(laplace.centre)
    bounds = {limit.parameter: 0 * values[limit.parameter] + limit.bound for limit in run.reached}
    return laplace._replace(centre=coordinates.to_start(values | bounds))


def _with_block(run: Run, most: int) -> Run:
    index, passes = len(run.blocks), len(run.chains.batches)
    if index == 0:
        state, _ = run.chains.advance(run.state, _BURN_IN * passes, None, measure=False)
        state, block = run.chains.advance(state, _BURN_IN * passes, None)
    else:
        steps = passes * (_EARLY[index - 1] if index <= len(_EARLY) else _BLOCK)
        preconditioner = preconditioner_from(run.blocks[-min(max(index // 2, 1), 20) :])
        state, block = run.chains.advance(run.state, min(steps, most), preconditioner)
        if index <= len(_EARLY):
            state = state._replace(positions=_without_strays(state.positions))
    return dataclasses.replace(run, state=state, blocks=(*run.blocks, block))


def _without_strays(positions: np.ndarray) -> np.ndarray:
    """A noisy early step can strand a chain near a bound, where no slope would bring it back."""
    nearest = positions[np.argmin(np.linalg.norm(positions, axis=1))]
    is_stray = np.abs(positions - nearest).max(axis=1, keepdims=True) > _STRAY
    return np.where(is_stray, nearest, positions)


def _has_converged(found: Assessment, tolerance: float, blocks: int) -> bool:
    is_measured = found.stderr_error <= _LARGEST_STDERR_ERROR
    return bool(
        found.relative_error.max() <= tolerance
        and np.abs(found.trend).max() <= tolerance
        and not np.any(found.r_hat > _LARGEST_R_HAT)
        and ((is_measured and not found.is_unsettled) or blocks >= _PATIENCE)
    )


def _past_limits(run: Run) -> Run:
    """Holds the parameters of a limit that has been reached, and starts the others afresh."""
    chains = run.chains
    if len(run.blocks) <= len(_EARLY):
        return run
    values = chains.coordinates.to_values(
        chains.vectors(run.blocks[-1].positions.mean(axis=(0, 1)))
    )
    reached = [
        limit for limit in run.ahead if np.asarray(values[limit.parameter]).min() > limit.bound
    ]
    if not reached:
        return run
    at_limit = {name: value for limit in reached for name, value in limit.values.items()}
    still = np.isin(chains.coordinates.owners, list(at_limit))
    origin = np.where(still, chains.coordinates.to_start(values | at_limit), chains.origin)
    chains = dataclasses.replace(chains, origin=origin, moving=chains.moving & ~still)
    ahead = tuple(limit for limit in run.ahead if limit not in reached)
    state = _scattered(chains, len(run.state.positions))
    return Run(
        run.likelihood, chains, state, (), ahead, (*run.reached, *reached), (run.trajectories(),)
    )
