"""The finer control of a stochastic fit."""

import copy
import dataclasses
from collections.abc import Mapping

from gaussjax._core.checks import as_count, is_number
from gaussjax._data.types import Data


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class StochasticOptions:
    """Settings for the fit of a model whose noise is not Gaussian. The defaults seldom need change.

    Args:
        burn_in: Gibbs sweeps at the starting values, before any is used.
        start_spread: the standard deviation of the chains' starts around the first chain's, on the
            log or logit scale. At 0 all start together.
        sweeps: Gibbs sweeps whose scores are averaged for each step.
        min_steps: the fit does not stop sooner. With `max_steps` the same, it takes just so many.
        max_r_hat: the largest R-hat of a fit that has converged. Infinity turns the check off.
        discard: the share of the steps, from the start, that is left out of the average. The first
            50 always are.
        num_batch_means: the batches of each chain, whose means give the Monte Carlo error.
        initial_nodes: starting values of W by field, in the shape of one of `node_draws`. The
            sampler begins by drawing V given them.
        initial_mixing: starting values of V by field, or `"noise"`, in the shape of one of
            `mixing_draws`. By default V starts at its mass h.

    Example:
        options = gj.StochasticOptions(burn_in=100, sweeps=5, max_r_hat=1.05)
    """

    burn_in: int = 10
    start_spread: float = 0.1
    sweeps: int = 1
    min_steps: int = 0
    max_r_hat: float = 1.1
    discard: float = 1 / 3
    num_batch_means: int = 8
    initial_nodes: Mapping[str, Data] | None = None
    initial_mixing: Mapping[str, Data] | None = None

    def __post_init__(self) -> None:
        for name, least in {
            "burn_in": 0,
            "sweeps": 1,
            "min_steps": 0,
            "num_batch_means": 2,
        }.items():
            object.__setattr__(self, name, as_count(getattr(self, name), name, least))
        for name, demand, holds in (
            ("start_spread", "from 0 to 10", lambda value: 0 <= value <= 10),
            ("max_r_hat", "above 1", lambda value: value > 1),
            ("discard", "at least 0 and below 1", lambda value: 0 <= value < 1),
        ):
            if not (is_number(value := getattr(self, name)) and holds(value)):
                raise ValueError(f"{name} must be a number {demand}, but is {value!r}.")
        for name in ("initial_nodes", "initial_mixing"):
            object.__setattr__(self, name, copy.deepcopy(getattr(self, name)))


def read_options(options: StochasticOptions | None) -> StochasticOptions | None:
    if not isinstance(options, StochasticOptions | None):
        raise ValueError(f"options must be a gj.StochasticOptions(...), but is {options!r}.")
    return options
