"""Likelihoods as inference sees them.

A Gaussian model says that its data are y = X b + e, with e ~ N(0, Σ). The coefficients b and the
overall scale of Σ then have closed-form estimates, and only the rest needs a search.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from gaussjax._core.module import Module
from gaussjax._model.regression import Regression
from gaussjax.params import HasParameters


class Terms(NamedTuple):
    """The costly part of a likelihood: log det Σ, and W' Σ⁻¹ W for the rows W of `LeastSquares`."""

    logdet: Float[Array, ""]
    gram: Float[Array, "columns *columns_again"]
    valid: Bool[Array, ""]


class Scores(NamedTuple):
    """`Terms`, their derivatives in s coordinates, and an estimate of the Fisher information."""

    terms: Terms
    logdet: Float[Array, " s"]
    gram: Float[Array, "s columns columns"]
    information: Float[Array, "s s"]


class Likelihood(Module):
    """Data and structure. It is an argument of compiled functions, never a constant in them."""

    parameters: eqx.AbstractVar[HasParameters]
    regression: eqx.AbstractVar[Regression]
    # An array, so that another count needs no other program.
    count: eqx.AbstractVar[Any]

    @property
    @abc.abstractmethod
    def working_size(self) -> int:
        """Roughly how many numbers one evaluation holds at once."""

    @property
    def most_by_values(self) -> int:
        """The most parameters for which differences of values beat compiling derivatives."""
        return 0

    @property
    def is_serial(self) -> bool:
        """Whether an evaluation is long and keeps to one core, so that several go side by side."""
        return False

    @property
    def by_differences(self) -> bool:
        """Whether a fit takes its Hessian from differences of the exact gradient."""
        return False

    @property
    def scored_from(self) -> float:
        """The fewest parameters for which a fit should begin with Fisher scoring."""
        return math.inf

    def for_integration(self) -> "Likelihood":
        """A form that is a density at any coefficients, as REML and a sampler need.

        This one may have those that it would leave to a flat prior integrated out already.
        """
        return self

    def scores(self, parameters: Callable[[Array], Any], at: Float[Array, " s"]) -> Scores:
        raise NotImplementedError

    @abc.abstractmethod
    def terms(self, parameters: Any) -> Terms:
        """The host calls it too, so it is `compiled`: whole, or in parts that others share."""


class LatentVariableLikelihood(Module):
    """A likelihood that has a closed form only given a state of latent variables."""

    parameters: eqx.AbstractVar[HasParameters]
    count: eqx.AbstractVar[int]

    @abc.abstractmethod
    def first_state(self) -> Any:
        """A pytree of zeros."""

    @abc.abstractmethod
    def step(
        self, parameters: Any, state: PyTree, key: PRNGKeyArray, nudge: Float[Array, " c"]
    ) -> tuple[Float[Array, " 2"], Float[Array, " c"], Any]:
        """Two numbers whose gradients estimate the score, control variates, and the next state.

        The second gradient is that of log p(y, state), and the first is Rao-Blackwellised. Each
        leaf of the state has a vector field f, along which `nudge` first moves it. Its Stein
        control variate, of mean zero, is f · ∇ log p(y, state) + div f. Any others follow those.
        """

    @abc.abstractmethod
    def log_density(self, parameters: Any, standard: PyTree) -> Float[Array, ""]:
        """That of y and of a state that is given on a standard scale."""
