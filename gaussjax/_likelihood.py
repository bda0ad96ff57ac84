"""What inference needs from a model, and all that it knows of one.

A Gaussian model says that its data are y = X b + e, with e ~ N(0, Σ). The coefficients b and the
overall scale of Σ then have closed-form estimates, and only the rest needs a search.
"""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from gaussjax._checks import is_concrete
from gaussjax._regression import Regression
from gaussjax.params import HasParameters


class Terms(NamedTuple):
    """The costly part of a likelihood: log det Σ, and W' Σ⁻¹ W for the rows W of `LeastSquares`."""

    logdet: Float[Array, ""]
    gram: Float[Array, "k+1 k+1"]
    valid: Bool[Array, ""]


class Likelihood(eqx.Module):
    """Data and structure. It is an argument of compiled functions, never a constant in them."""

    # Whether a fit takes its Hessian from differences of the exact gradient.
    by_differences: ClassVar[bool] = False

    parameters: eqx.AbstractVar[HasParameters]
    regression: eqx.AbstractVar[Regression]
    count: eqx.AbstractVar[Any]

    @property
    @abc.abstractmethod
    def working_size(self) -> int:
        """Roughly how many numbers one evaluation holds at once."""

    @abc.abstractmethod
    def terms(self, parameters: Any) -> Terms: ...


class Augmented(eqx.Module):
    """A likelihood that has a closed form only given a state of hidden variables."""

    parameters: eqx.AbstractVar[HasParameters]
    count: eqx.AbstractVar[int]

    @abc.abstractmethod
    def first_state(self) -> Any:
        """A pytree of zeros."""

    @abc.abstractmethod
    def step(
        self, parameters: Any, state: Any, key: PRNGKeyArray, nudge: Float[Array, " c"]
    ) -> tuple[Float[Array, " 2"], Float[Array, " c"], Any]:
        """Two numbers whose gradients are unbiased for the score, controls, and the next state.

        The second gradient is that of log p(y, state), and the first has less variance. Each leaf
        of the state has a flow f, along which `nudge` first moves it. Its control, of mean zero,
        is f · ∇ log p(y, state) + div f.
        """

    @abc.abstractmethod
    def log_density(self, parameters: Any, standard: Any) -> Float[Array, ""]:
        """That of y and of a state that is given on a standard scale."""


@dataclasses.dataclass(frozen=True, eq=False)
class Limit:
    """A simpler model at infinity. Once `parameter` passes `bound`, a fit holds `values`."""

    parameter: str
    bound: float
    values: Mapping[str, Any]
    # What to tell the user if it does, and if it does not.
    reached: str
    otherwise: str | None


class Departure(NamedTuple):
    """Where a stochastic fit starts."""

    values: Mapping[str, Any]
    units: Mapping[str, Any]
    limits: Sequence[Limit]


class Hidden(NamedTuple):
    likelihood: Augmented
    # From the estimates under Gaussian noise.
    depart: Callable[[Mapping[str, Any]], Departure]
    # So many independent parts of the likelihood.
    batches: Callable[[int], Sequence[Augmented]]


@dataclasses.dataclass(frozen=True)
class Problem:
    """A likelihood, and what helps to maximise it."""

    likelihood: Likelihood
    # Free parameters, if any, that scale Σ by c² when all are multiplied by c.
    amplitudes: tuple[str, ...]
    candidates: Sequence[HasParameters]
    # A much cheaper likelihood with nearly the same maximum.
    approximation: Likelihood | None
    description: str
    solver: str
    advice: Callable[[Any], str | None]
    # A sizeable step in real parameters, where that is not 1.
    units: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    # If the model is not Gaussian, its own likelihood. All the above is then of a Gaussian twin.
    hidden: Hidden | None = None
    # What looks wrong with the data, and what would keep a search from going past these values.
    data_warning: str | None = None
    repeated_rows: str | None = None
    diagnose: Callable[[Mapping[str, Any]], str | None] = lambda values: None


class Stack(NamedTuple):
    """Separate problems whose likelihoods have one shape."""

    indices: Int[np.ndarray, " series"]
    # `joined` makes a likelihood of the first and of one entry of the second's leading axis.
    shared: Any
    own: Any
    # Every parameter, with leading axes for the series and for the candidates.
    starts: Mapping[str, np.ndarray]
    amplitudes: tuple[str, ...]
    solver: str
    working_size: int
    advice: Callable[[Any], str | None]
    # Whether a CPU too is quicker on a batch than on one series after another.
    prefers_batches: bool


def joined(shared: Likelihood, own: Likelihood) -> Likelihood:
    """Each has None in the fields that the other gives."""
    parts = {field.name: getattr(own, field.name) for field in dataclasses.fields(own)}
    return dataclasses.replace(shared, **{k: part for k, part in parts.items() if part is not None})


class Model(Protocol):
    def _problem(self, y: Any, mesh: Any = None) -> Problem:
        """`mesh` holds the devices among which to divide replicates."""

    def _stacks(self, series: Sequence[Any]) -> tuple[list[Stack], dict[int, str]]:
        """For fits of many series, and why some have none. Any others are fitted one by one."""

    def _for_data(self, y: Any) -> Any:
        """The model of a series of this length."""

    def _holds_replicates(self, y: Any) -> bool: ...

    def _data_warning(self, y: Any) -> str | None:
        """What suggests that y is not what the model takes it for."""

    def _repeated_rows(self, y: Any) -> str | None:
        """Advice, if repeated rows leave the likelihood of y without a maximum."""

    def _why_singular(self, y: Any) -> str | None:
        """The cause and the remedy, if the covariance of y is about singular at these values."""

    def _margin(self) -> Array | None: ...

    def _with_values(self, values: Mapping[str, Any]) -> Any: ...

    def condition(self, y: Any) -> Any: ...

    @property
    def _is_gaussian(self) -> bool: ...

    @property
    def _groups(self) -> np.ndarray | None:
        """The response that each value of the flattened y belongs to."""

    def _dense_precision(self, y: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Where it beats conditioning anew: the observed entries, Σ⁻¹, and Σ⁻¹ (y - mean)."""


def check_concrete(model: Model, y: Any) -> None:
    if not is_concrete((model, y)):
        raise ValueError(
            "A fit needs concrete data and starting values, so it cannot run under jit or vmap."
        )


def check_enough(parameters: HasParameters, count: int, what: str = "observed values") -> None:
    free = [slot for slot in parameters._slots() if not slot.fixed and slot.range.is_elementwise]
    unknowns = sum(slot.get(parameters).size for slot in free)
    if count <= max(unknowns, 2):
        raise ValueError(
            f"y is too short: it has {count} {what}, and {unknowns} free parameter(s) need "
            f"at least {max(unknowns, 2) + 1}. Give more data, or wrap some parameters in "
            "gj.fixed."
        )


def check_varies(y: Float[np.ndarray, " n"], name: str) -> None:
    if np.ptp(y) <= 4 * np.finfo(float).eps * np.abs(y).max():
        raise ValueError(
            f"{name} is constant ({y[0]:g} throughout), so it has no covariance to fit."
        )
