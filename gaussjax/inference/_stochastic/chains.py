"""Chains of stochastic gradient steps, a block at a time, with what each block saw."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from gaussjax._core.devices import each, in_threads, is_cpu, spread
from gaussjax._core.eager import on_device
from gaussjax._core.optimiser import Optimiser
from gaussjax._core.programs import compiled_lightly, compiled_plainly, is_rehearsing, rehearse
from gaussjax._model.likelihood import LatentVariableLikelihood
from gaussjax.inference._coordinates import Coordinates, Priors
from gaussjax.inference._stochastic.bounds import projected
from gaussjax.inference._stochastic.options import StochasticOptions
from gaussjax.inference._updates import first_state, update

_DIFFERENCE = 1e-4
# In sizeable steps from the start: e^40 is beyond any sensible change of scale.
_FARTHEST = 40.0
_MOST_FAILURES = 10
# In numbers that a likelihood holds: from here on, chains are quicker side by side.
_WORTH_THREADS = 100_000
# The share of a Newton step within which a bound is felt.
_LOOK_AHEAD = 0.05


class Block(NamedTuple):
    """Everything is in units of a sizeable step, and is a gradient of the whole log-density."""

    positions: Float[np.ndarray, "steps chains p"]
    # What the optimiser was given.
    gradients: Float[np.ndarray, "steps chains p"]
    # The batch of each step, and its terms: the Rao-Blackwellised score, the complete one, and the
    # control variates.
    batches: Int[np.ndarray, " steps"]
    terms: Float[np.ndarray, "steps chains terms"]
    # The slopes of each batch's terms, in the position and along each control's vector field.
    slopes: Float[np.ndarray, "batches chains terms unknowns"] | None


class Preconditioner(NamedTuple):
    """What earlier blocks teach the next one."""

    metric: Float[np.ndarray, "p p"]
    # The unbiased combination of the terms that has the least variance.
    blend: Float[np.ndarray, "p terms"]


class State(NamedTuple):
    step: int
    positions: Float[np.ndarray, "chains p"]
    latent: tuple[Any, ...]
    optimizer: Any
    # The last score of each batch.
    latest: Float[np.ndarray, "batches chains p"]


class Diverged(Exception):
    """It blames the coordinate that has gone furthest."""

    def __init__(self, positions: Float[np.ndarray, "chains p"], step: int):
        distances = np.nan_to_num(np.abs(positions), nan=np.inf).max(axis=0)
        self.coordinate, self.step = int(distances.argmax()), step


@dataclasses.dataclass(frozen=True, eq=False)
class Chains:
    batches: Sequence[LatentVariableLikelihood]
    coordinates: Coordinates
    priors: Priors
    origin: Float[np.ndarray, " p"]
    units: Float[np.ndarray, " p"]
    moving: Bool[np.ndarray, " p"]
    optimizer: optax.GradientTransformation
    key: PRNGKeyArray
    mesh: Mesh | None = None
    # Whether the density is that of the unconstrained vector, as sampling needs.
    with_jacobian: bool = False
    # A logarithm may move on the scale of its Box-Cox transform of this power, down to a floor.
    powers: Any = 0
    floors: Any = -np.inf
    options: StochasticOptions = dataclasses.field(default_factory=StochasticOptions)

    @property
    def count(self) -> int:
        return sum(int(batch.count) for batch in self.batches)

    def vectors(self, positions: np.ndarray) -> np.ndarray:
        divisor = np.maximum(self.powers, 1)
        logarithms = np.log1p(self.powers * positions) / divisor
        return self.origin + self.units * np.where(self.powers, logarithms, positions)

    def positions(self, vectors: np.ndarray) -> np.ndarray:
        plain = (vectors - self.origin) / self.units
        powered = np.expm1(self.powers * plain) / np.maximum(self.powers, 1)
        return np.maximum(np.where(self.powers, powered, plain), self.floors)

    def stretch(self, positions: np.ndarray) -> np.ndarray:
        """The slope of `vectors`."""
        return self.units / (1 + self.powers * positions)

    def random(self, step: int) -> np.random.Generator:
        return np.random.default_rng([*self._seed, step])

    def start(self, positions: Float[np.ndarray, "chains p"]) -> State:
        shapes = tuple(jax.eval_shape(type(batch).first_state, batch) for batch in self.batches)
        latent = jax.tree.map(lambda s: np.zeros((len(positions), *s.shape), s.dtype), shapes)
        latest = np.zeros((len(self.batches), *positions.shape))
        return State(0, positions, latent, self.fresh_optimizer(positions), latest)

    def rehearse(self, count: int) -> None:
        """Starts to compile the step of so many chains."""
        state = self.start(np.zeros((count, len(self.origin))))
        rehearse(self._terms, 0, state.positions, state.latent[0], 0)

    def fresh_optimizer(self, positions: np.ndarray) -> Any:
        state = first_state(self.optimizer, on_device(positions[0]))
        return jax.tree.map(lambda leaf: np.stack([leaf] * len(positions)), state)

    @functools.cached_property
    def _flat(self) -> list[tuple[Any, Any]]:
        # Flattening a model costs as much as a small model's step, so it is done once.
        return [jax.tree.flatten((batch, dict(self.priors), self.key)) for batch in self.batches]

    @functools.cached_property
    def _is_large(self) -> bool:
        return sum(getattr(leaf, "size", 0) for leaf in self._flat[0][0]) > _WORTH_THREADS

    @functools.cached_property
    def _optimiser(self) -> Optimiser:
        return Optimiser.of(self.optimizer)

    @functools.cached_property
    def _seed(self) -> list[int]:
        return np.asarray(jax.random.key_data(self.key)).tolist()

    def _terms(
        self, batch: int, positions: np.ndarray, latent: PyTree, step: int, nudge: Any = 0.0
    ) -> tuple:
        leaves, tree = self._flat[batch]
        nudge = nudge + np.zeros(len(jax.tree.leaves(latent)))
        share = self.batches[batch].count / self.count
        static = tree, self.coordinates, self.with_jacobian, self.mesh, len(positions)
        inputs = self.vectors(positions), latent, np.arange(len(positions))

        def run(own: slice) -> Any:
            chosen = jax.tree.map(lambda leaf: leaf[own], inputs)
            found = _scores(*static, leaves, chosen, nudge, *map(np.asarray, (share, step)))
            return jax.device_get(found)

        if self.mesh is None and is_cpu() and self._is_large:
            parts = [slice(k, k + 1) for k in range(len(positions))]
            found = (
                [run(parts[0])] * len(parts) if is_rehearsing() else in_threads(run, parts, None)
            )
            both, controls, following = jax.tree.map(lambda *own: np.concatenate(own), *found)
        else:
            both, controls, following = run(slice(None))
        scores = (both * self.stretch(positions)[:, None] * self.moving).reshape(len(positions), -1)
        return np.concatenate([scores, controls], axis=1), following

    def advance(
        self,
        state: State,
        steps: int,
        preconditioner: Preconditioner | None,
        *,
        measure: bool = True,
    ) -> tuple[State, Block]:
        """Without a preconditioner the positions stay where they are."""
        step, positions, _, optimizer, latest = state
        records: list[tuple] = []
        latent, latest, failures = list(state.latent), latest.copy(), 0
        shares = np.array([batch.count for batch in self.batches]) / self.count
        random, before = self.random(step), positions
        while len(records) < steps:
            in_turn = len(records) % len(shares)
            batch = in_turn if preconditioner is None else random.choice(len(shares), p=shares)
            following, swept = latent[batch], []
            for _ in range(1 if preconditioner is None else self.options.sweeps):
                terms, following = self._terms(batch, positions, following, step)
                swept.append(terms)
                step += 1
            # Louis' identity needs the variance of single sweeps, so the block keeps the last.
            mean = np.mean(swept, axis=0)
            if not (sound := np.isfinite(mean).all(axis=1, keepdims=True)).all():
                if (failures := failures + 1) > _MOST_FAILURES:
                    raise Diverged(positions * ~sound, step)
                # The last step may have left the valid set, or V may be too extreme to factorise.
                positions = np.where(sound, positions, before)
                latent[batch] = jax.tree.map(
                    functools.partial(np.multiply, (1 + sound) / 2), latent[batch]
                )
                continue
            plain = terms[:, : len(self.origin)]
            score = plain if preconditioner is None else mean @ preconditioner.blend.T
            # SAGA (Defazio, Bach and Lacoste-Julien 2014): the other batches give their last
            # scores.
            gradient = (score - latest[batch]) / shares[batch] + latest.sum(axis=0)
            latent[batch], latest[batch], before = following, score, positions
            records.append((positions, gradient, batch, terms))
            if preconditioner is not None:
                positions, optimizer = self._step(
                    positions, gradient, optimizer, preconditioner.metric, step
                )
                if not np.all(np.abs(positions) < _FARTHEST):
                    raise Diverged(positions, step)
        state = State(step, positions, tuple(latent), optimizer, latest)
        slopes = np.array([self._slopes(state, k) for k in range(len(latent))]) if measure else None
        return state, Block._make([*map(np.array, zip(*records, strict=True)), slopes])

    def _step(
        self, positions: np.ndarray, gradient: np.ndarray, state: Any, metric: np.ndarray, step: int
    ) -> tuple[np.ndarray, Any]:
        is_bounded, inverse = np.any(self.powers), np.linalg.inv(metric)

        def feasible(points: np.ndarray) -> np.ndarray:
            return np.array([projected(point, self.floors, inverse) for point in points])

        if is_bounded:  # What a bound pushes back must not count as a slope.
            ahead = positions + _LOOK_AHEAD * gradient @ inverse
            gradient = gradient + (feasible(ahead) - ahead) @ metric / _LOOK_AHEAD
        extra = metric, np.asarray(self.count), self.key, np.asarray(step)
        change, state = _update(self._optimiser, gradient, state, positions, *extra)
        positions = positions + np.asarray(change) * self.moving
        is_bounded &= np.isfinite(positions).all()
        return feasible(positions) if is_bounded else positions, state

    def _slopes(self, state: State, batch: int) -> Float[np.ndarray, "chains terms unknowns"]:
        """By differences with the latent state fixed, which needs no second program."""
        latent, size = state.latent[batch], len(self.origin)
        base = self._terms(batch, state.positions, latent, state.step)[0]
        slopes = np.zeros((*base.shape, size + len(jax.tree.leaves(latent))))
        for k, change in enumerate(_DIFFERENCE * np.eye(slopes.shape[-1])):
            if k >= size or self.moving[k]:
                moved = self._terms(
                    batch, state.positions + change[:size], latent, state.step, change[size:]
                )
                slopes[..., k] = (moved[0] - base) / _DIFFERENCE
        return slopes


@compiled_plainly
def _scores(
    tree: PyTree,
    coordinates: Coordinates,
    with_jacobian: bool,
    mesh: Mesh | None,
    count: int,
    leaves: list,
    chains: tuple[Array, PyTree, Array],
    nudge: Array,
    share: Array,
    step: Array,
) -> tuple[Array, Array, Any]:
    likelihood, priors, key = jax.tree.unflatten(tree, leaves)

    def chain(inputs: tuple) -> tuple[Array, Array, Any]:
        vector, state, key = inputs

        def surrogates(vector: Array) -> tuple[Array, tuple]:
            parameters = likelihood.parameters._with_values(coordinates.to_values(vector))
            both, *rest = likelihood.step(parameters, state, key, nudge)
            prior = coordinates.log_prior(priors, parameters) + (
                coordinates.log_jacobian(vector) if with_jacobian else 0
            )
            return both + share * prior, tuple(rest)

        both, rest = jax.jacrev(surrogates, has_aux=True)(vector)
        return both, *rest

    keys = jax.random.split(jax.random.fold_in(key, 2 * step), count)
    return spread(mesh, each(chain), (*chains[:2], keys[chains[2]]))


@compiled_lightly
def _update(
    optimizer: Optimiser,
    scores: Array,
    states: PyTree,
    positions: Array,
    metric: Array,
    count: Array,
    key: PRNGKeyArray,
    step: Array,
) -> tuple[Array, Any]:
    def chain(inputs: tuple) -> tuple[Array, Any]:
        score, state, position, key = inputs
        value = score @ jnp.linalg.solve(metric, score)
        extra = {"information": metric / count, "count": count, "key": key, "value": value}
        return update(optimizer.transformation, -score / count, state, position, **extra)

    keys = jax.random.split(jax.random.fold_in(key, 2 * step + 1), len(scores))
    return lax.map(chain, (scores, states, positions, keys))
