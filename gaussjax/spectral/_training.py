"""One step of training, and the loop that keeps the best network."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Array, Float

from gaussjax._core.checks import warn
from gaussjax._core.optimiser import Optimiser
from gaussjax._core.programs import compiled, compiled_fully
from gaussjax._core.progress import progress_bar
from gaussjax.spectral._loss import Batch, Moments, coefficients, moments, relative_distance
from gaussjax.spectral._networks import Network
from gaussjax.spectral._windows import Window

# A loss must fall by this fraction to count as progress.
_PROGRESS = 1e-3


class State(NamedTuple):
    network: Network
    optimizer_state: Any


class Outcome(NamedTuple):
    network: Network
    losses: Float[np.ndarray, "steps 2"]  # On the training points, and on those that are watched.
    best_step: int


@compiled
def initial_state(network: Network, optimizer: Optimiser) -> State:
    return State(network, optimizer.transformation.init(network))


@compiled_fully
def train_step(
    state: State,
    training: Batch,
    held_out: Batch | None,
    window: Window,
    optimizer: Optimiser,
) -> tuple[State, tuple[Array, Array]]:
    """The next state, and the given one's loss on the training and on the held-out points."""

    def loss_of(network: Network) -> tuple[Array, Moments]:
        sums = moments(network.basis, training)
        series = coefficients(network, sums, training=True)
        return relative_distance(window, training, sums, series), sums

    network = state.network
    (loss, sums), gradient = jax.value_and_grad(loss_of, has_aux=True)(network)
    watched = loss
    if held_out is not None:
        series = coefficients(network, sums, training=False)
        watched = relative_distance(window, held_out, moments(network.basis, held_out), series)
    extra = {"value": loss, "grad": gradient, "value_fn": lambda trial: loss_of(trial)[0]}
    update = optax.with_extra_args_support(optimizer.transformation).update
    updates, optimizer_state = update(gradient, state.optimizer_state, network, **extra)
    return State(optax.apply_updates(network, updates), optimizer_state), (loss, watched)


def train(
    network: Network,
    training: Batch,
    held_out: Batch | None,
    window: Window,
    optimizer: optax.GradientTransformation,
    steps: int,
    patience: int,
    progress: bool | None,
) -> Outcome:
    shared = Optimiser.of(optimizer)
    state, losses = initial_state(network, shared), []
    best, best_step, lowest = network, 0, math.inf
    mark, marked_step = math.inf, 0
    with progress_bar("Training", steps, progress) as bar:
        for step in range(steps):
            following, pair = train_step(state, training, held_out, window, shared)
            loss, watched = map(float, pair)
            if not math.isfinite(loss + watched):
                _report_divergence(step)
                break
            losses.append((loss, watched))
            if watched < lowest:
                best, best_step, lowest = state.network, step, watched
            if watched < mark * (1 - _PROGRESS):
                mark, marked_step = watched, step
            bar.set_postfix(loss=loss, refresh=False)
            bar.update()
            if step - marked_step >= patience:
                break
            state = following
    return Outcome(best, np.array(losses), best_step)


def _report_divergence(step: int) -> None:
    if step == 0:
        raise ValueError(
            "The loss of the untrained network is not finite. Use an activation that is finite "
            "everywhere, or a smaller depth."
        )
    warn(
        f"The loss stopped being finite at step {step}, so the best network before it is kept. "
        "Pass an optimizer with a lower learning rate."
    )
