"""A model's parameters, and its field, as sample sites of a user's NumPyro model."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import Distribution, ImproperUniform, constraints

from gaussjax._core.bounds import bounds_of
from gaussjax._core.checks import as_count, is_concrete, is_false, is_rejecting
from gaussjax._data.types import Data, Places
from gaussjax._model.distribution import ModelBatch, flattened
from gaussjax._model.protocol import Model, Request
from gaussjax.inference._coordinates import (
    Coordinate,
    Coordinates,
    Priors,
    check_prior,
    narrowed,
    read_priors,
    through_values,
)
from gaussjax.inference._fit import check_is_model
from gaussjax.inference._mcmc.density import default_prior
from gaussjax.inference._results.coefficients import LINEAR
from gaussjax.params import Range

_MOST_REJECTIONS = 1000


def sample_parameters(model: Model, priors: Priors | None = None) -> Any:
    """Inside a NumPyro model: a sample site for each free parameter, under its name in a fit.

    Args:
        model: a `GaussianProcess` or a `latent.Model`. Parameters in `gj.fixed` stay as they are.
        priors: NumPyro distributions by name. Each is cut off at the range of its parameter, as
            in `gj.hmc`. The default is uniform for a bounded parameter, log-normal for a positive
            one, with a factor of e² around the model's value, and flat for any other.

    Returns:
        The model with the sampled values. In a `numpyro.plate` each member has values of its own,
        and the result serves for `.distribution()` and `gj.sample_field` alone.

    Example:
        def model(y):
            process = gj.sample_parameters(gp, {"hurst": dist.Beta(2, 2)})
            numpyro.sample("y", process.distribution(), obs=y)
    """
    check_is_model(model)
    priors, values = read_priors(priors), {}
    coordinates = Coordinates.declared(model, priors)
    for part in coordinates.parts:
        if part.name in priors:
            prior = priors[part.name]
        elif part.name in through_values(priors):
            prior = _Flat(part.range.constraint, model.parameters[part.name])
        else:
            prior = _default(model, part)
        values[part.name] = jnp.asarray(numpyro.sample(part.name, _site(part, prior)), float)
    batch = ModelBatch(model, values)
    for name in priors.keys() - values.keys():
        if batch.batch_shape:
            raise ValueError(f"In a plate, {name} can have no prior. Give its coefficients one.")
        numpyro.factor(
            name, coordinates.log_prior({name: priors[name]}, model._with_values(values))
        )
    return batch if batch.batch_shape else model._with_values(values)


class _Flat(ImproperUniform):
    """It has no draws, so the model's own value stands for one."""

    pytree_data_fields = ("value",)

    def __init__(self, support: constraints.Constraint, value: Any):
        self.value = value
        super().__init__(support, (), np.shape(value))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.broadcast_to(self.value, self.shape(sample_shape))


def _default(model: Model, part: Coordinate) -> Distribution:
    value = model.parameters[part.name]
    if not is_concrete(value):
        raise ValueError(
            f"{part.name} is free and has no prior, but its value is traced. To keep that value, "
            "wrap it in gj.fixed."
        )
    if part.name in LINEAR and model._adapter.has_unknown_level:
        raise ValueError(
            f"A random walk has an unknown level, so the data may say nothing of {part.name}. Give "
            "it a prior, or wrap it in gj.fixed."
        )
    if part.is_real:
        return _Flat(part.range.constraint, value)
    prior = default_prior(part, np.asarray(value), np.ones(part.unconstrained_shape))
    return _Flat(part.range.constraint, value) if isinstance(prior, ImproperUniform) else prior


class _Restricted(Distribution):
    """A prior on the part of its support that a parameter allows."""

    pytree_data_fields = ("prior", "_support")

    def __init__(self, prior: Distribution, support: constraints.Constraint):
        self.prior, self._support = prior, support
        super().__init__(prior.batch_shape, prior.event_shape)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        more = self.event_dim - self._support.event_dim
        return constraints.independent(self._support, more) if more else self._support

    def log_prob(self, value: Array, intermediates: list | None = None) -> Array:
        """Normalised where that is possible, since the prior's own parameters may be sampled."""
        density = self.prior.log_prob(value)
        if self.event_dim:
            return density
        try:
            low, high = (
                self.prior.cdf(end) if np.isfinite(end).all() else side
                for side, end in enumerate(bounds_of(self._support))
            )
        except NotImplementedError:
            return density
        return density - jnp.log(jnp.maximum(high - low, jnp.finfo(density.dtype).tiny))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
            count, kept = state
            is_inside = self.support(kept)[(..., *[None] * self.event_dim)]
            new = self.prior.sample(jax.random.fold_in(key, count), sample_shape)
            return count + 1, jnp.where(is_inside, kept, new)

        return jax.lax.while_loop(
            lambda state: (state[0] < _MOST_REJECTIONS) & ~jnp.all(self.support(state[1])),
            again,
            (jnp.array(0), self.prior.sample(key, sample_shape)),
        )[1]


class _Given(Distribution):
    """A prior of a parameter's free entries, given its fixed ones."""

    pytree_data_fields = ("prior",)
    pytree_aux_fields = ("part",)

    def __init__(self, prior: Distribution, part: Coordinate):
        self.prior, self.part = prior, part
        super().__init__(prior.batch_shape, prior.event_shape)

    def log_prob(self, value: Array, intermediates: list | None = None) -> Array:
        return self.part.log_prior(self.prior, value)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.part.support.fill(self.prior.sample(key, sample_shape))


def _site(part: Coordinate, prior: Distribution) -> Distribution:
    """With the parameter's shape as its event, and with no mass outside the parameter's range."""
    check_prior(part, prior, may_be_batch=True)
    support, allowed = prior.support, part.range.constraint
    if not part.range.is_elementwise:
        is_inside = type(support) is type(allowed)
    elif is_concrete(support):
        allowed = narrowed(part, support).range.constraint
        is_inside = all(
            map(
                np.array_equal,
                *(
                    np.broadcast_arrays(*bounds_of(own), np.zeros(part.shape))
                    for own in (support, allowed)
                ),
            )
        )
    else:
        is_inside = True  # Its bounds are sampled too. The likelihood rejects what is out of range.
    if not (is_inside or prior.event_dim or allowed.event_dim or part.held):
        prior, is_inside = _Restricted(prior, allowed), True
    if axes := len(part.shape) - prior.event_dim:
        prior = prior.expand(np.broadcast_shapes(prior.batch_shape, part.shape[:axes]))
        prior = prior.to_event(axes)
    if part.held:
        part = part._replace(range=Range(allowed))
        return _Restricted(_Given(prior, part), part.support)
    return prior if is_inside else _Restricted(prior, allowed)


def sample_field(
    name: str,
    model: Any,
    *,
    x_new: Places | None = None,
    covariates: Data | None = None,
    enlarge: int = 1,
) -> Float[Array, "..."]:
    """Inside a NumPyro model: an exact draw of the process, from standard-normal sites.

    Any likelihood may then go on top, such as one of counts. The draw is differentiable in the
    parameters. It costs O(N log N) on a grid, O(N) for a Markov kernel, a sparse factorisation for
    a latent model, and otherwise O(N³).

    Args:
        name: the draw is recorded under it. The sites are `name + "_white"` and, for noise that
            is not Gaussian, the mixing variables of each field.
        model: a `GaussianProcess` or a `latent.Model`, perhaps from `gj.sample_parameters`.
        x_new: new points, as for `predict`. The same field is then recorded there too, as
            `name + "_new"`. Pass them to `numpyro.infer.Predictive`, with the posterior draws.
        covariates: their values at `x_new`, if the model has any.
        enlarge: makes the circulant embedding of a grid so many times as long, along each axis. A
            long range needs that to stay fast, and on a field of over 4,000 cells to be possible.

    Returns:
        The mean, the covariates' part and the process, without noise, in the shape of the data.

    Example:
        def model(counts):
            f = gj.sample_field("f", gj.sample_parameters(gp))
            numpyro.sample("counts", dist.Poisson(jnp.exp(f)).to_event(1), obs=counts)
    """
    batch = model if isinstance(model, ModelBatch) else ModelBatch(model, {})
    check_is_model(batch.model)
    if not isinstance(name, str):
        raise ValueError(f"name must be text, such as 'f', but is {name!r}.")
    request = None if x_new is None else Request(x_new, covariates)
    options = request, as_count(enlarge, "enlarge")
    form = batch.model._adapter.non_centred(*options)
    if batch.values and not batch.model._adapter.is_gaussian:
        raise ValueError("In a plate, only a Gaussian field can have parameters of its own.")
    sites = {own: numpyro.sample(f"{name}_{own}", dist) for own, dist in form.sites.items()}
    white = sites["white"]
    if shape := np.broadcast_shapes(white.shape[:-1], batch.batch_shape):
        items = {own: flattened(v, shape, v.shape[-1:]) for own, v in sites.items()}
        field, new = batch.map(lambda m, z: m._adapter.non_centred(*options).field(z), shape, items)
    else:
        field, new = form.field(sites)
    valid = jnp.isfinite(field).all()
    if is_concrete(field) and is_false(valid) and not is_rejecting():
        raise ValueError(form.obstacle or "The covariance of the field is not positive definite.")
    numpyro.deterministic(name, field)
    if new is not None:
        numpyro.deterministic(f"{name}_new", new)
    if form.obstacle is None:
        return field
    # NumPyro's distributions refuse NaN at start-up, where this lets it try again.
    numpyro.factor(f"{name}_valid", jnp.where(valid, 0.0, -math.inf))
    return jnp.where(valid, field, 0)
