"""The latent model that users build."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from gaussjax._checks import as_count, as_sample_shape, check_key, is_concrete, warn_if_float32
from gaussjax._data.columns import Column
from gaussjax._data.covariates import (
    Columns,
    coefficient_names,
    has_factors,
    read_beta,
    read_covariates,
)
from gaussjax._data.labels import read_labels
from gaussjax._data.names import is_frame
from gaussjax._data.rows import name_rows
from gaussjax._data.values import read_mask, read_values
from gaussjax._devices import Devices
from gaussjax._likelihood import Problem, check_concrete
from gaussjax._module import compiled
from gaussjax._prediction import Prediction
from gaussjax._spread_sampling import sample_on
from gaussjax.latent._batches import in_batches
from gaussjax.latent._conditional import log_density
from gaussjax.latent._conditioned import ConditionedModel
from gaussjax.latent._draws import run_sampler
from gaussjax.latent._field import Field
from gaussjax.latent._fitting import gaussian_problem
from gaussjax.latent._formula import Formula, from_columns, resolved
from gaussjax.latent._kriging import krige
from gaussjax.latent._noise import Noise, Normal, read_noise
from gaussjax.latent._parameters import LatentParameters
from gaussjax.latent._products import Replicated
from gaussjax.latent._query import QueryLaw, prior_nodes, with_new_levels
from gaussjax.latent._simulation import draw_prior
from gaussjax.latent._singular import repeated_rows, why_singular
from gaussjax.latent._structure import Structure
from gaussjax.latent._system import System
from gaussjax.latent._tails import stochastic_problem
from gaussjax.latent._targets import Request, TargetReader
from gaussjax.linalg._indexing import same_rank
from gaussjax.linalg._operator import check_positive_definite
from gaussjax.params import HasParameters, Slot, Value, fixed, unmarked

_DRAWS, _WARMUP = 1000, 100
NOT_DEFINITE = (
    "The precision of the latent nodes",
    "An operator is singular, or too smooth for so fine a mesh, or the noise is too small. Use a "
    "coarser mesh or a lower alpha, or pass a larger noise=.",
)


class Model(HasParameters):
    """y = mean + covariates @ beta + the sum of the fields + noise. NaN in y marks a missing value.

    Args:
        fields: one `Field`, or several with different names.
        mean: the intercept. `fixed(0.0)` drops it.
        noise: that of the measurements. A number is the sd of Gaussian noise. By default it is
            Gaussian, with one sd for each group.
        covariates: shape (n, k), with no column of ones. In a data frame, a column of text or
            a category is a factor, and gives an indicator for each level but the first.
        beta: their coefficients. Zero by default.
        covariate_names: for tables. By default those of a data frame's columns.
        groups: for several responses in one vector, the label of each row's response.
        replicates: a label for each row. Replicates have independent fields and common parameters.
        pairs: a label for each row. The errors of two rows with the same label are correlated.
        pair_correlation: that correlation, which a fit reports as `noise.rho`.
    """

    _parameters: LatentParameters
    _structure: Structure = eqx.field(static=True)
    _formula: Formula | None = eqx.field(static=True)
    covariates: Float[Array, "n k"] | None
    # What new covariates are matched to.
    _columns: Columns = eqx.field(static=True)

    def __init__(
        self,
        fields: Field | Sequence[Field],
        mean: Value = 0.0,
        noise: Noise | Value = None,
        covariates: ArrayLike | None = None,
        *,
        beta: Value = None,
        covariate_names: Sequence[str] | None = None,
        groups: ArrayLike | None = None,
        replicates: ArrayLike | None = None,
        pairs: ArrayLike | None = None,
        pair_correlation: Value = None,
        _formula: Formula | None = None,
        _columns: Columns = (),
    ):
        self._structure = structure = Structure(_read_fields(fields), groups, replicates, pairs)
        self._formula = _formula
        if noise is None:
            noise = Normal(np.ones(len(structure.groups)) if structure.groups else 1.0)
        noise = read_noise(noise, "noise")
        self.covariates, columns = read_covariates(covariates, (structure.count,))
        beta = read_beta(beta, self.covariates)
        if pairs is None and pair_correlation is not None:
            raise ValueError("pair_correlation was given, but no pairs.")
        rho = 0.0 if pairs is not None and pair_correlation is None else pair_correlation
        if covariate_names is not None:
            names = tuple(map(str, read_labels(covariate_names, "covariate_names")))
        else:
            names = (
                coefficient_names(columns) if is_frame(covariates) or has_factors(columns) else ()
            )
        self._columns = _columns or columns or tuple(map(Column, names))
        if names and (len(names),) != np.shape(unmarked(beta)):
            raise ValueError(f"There are {len(names)} covariate_names, but not as many covariates.")
        self._parameters = LatentParameters(structure.place(noise), noise, names, mean, beta, rho)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        fields: Field | Sequence[Field],
        *,
        noise: Noise | Value = None,
        groups: Any = None,
        replicates: Any = None,
        pairs: Any = None,
        pair_correlation: Value = None,
    ) -> tuple["Model", Float[np.ndarray, " n"]]:
        """The model and its y, from a pandas data frame. It needs the `formula` extra.

            space = latent.Field(latent.Matern(mesh), at=["lon", "lat"], name="space")
            model, y = latent.Model.from_formula("temp ~ sal + C(season)", data, space)

        `groups`, `replicates`, `pairs`, and a field's `at`, `subset` and `replicates`, may be
        column names. The model then predicts from a data frame with the same columns.
        """
        fields = _read_fields(fields)
        source, y = Formula.read(formula, data, fields, groups, replicates)
        return cls(
            [resolved(field, data) for field in fields],
            0.0 if source.has_intercept else fixed(0.0),
            noise,
            source.covariates(data),
            covariate_names=source.covariate_names,
            groups=from_columns(groups, data),
            replicates=from_columns(replicates, data),
            pairs=from_columns(pairs, data),
            pair_correlation=pair_correlation,
            _formula=source,
        ), y

    @property
    def fields(self) -> dict[str, Field]:
        """By name, with the present parameters."""
        fields = {}
        for given, own in zip(self._structure.fields, self._parameters.fields, strict=True):
            operator: Any = own.operator
            if isinstance(operator, Replicated):
                parts = operator.parts
                operator = parts if len(parts) > 1 else parts[0]
                if isinstance(given.operator, Mapping):
                    operator = dict(zip(given.operator, parts, strict=True))
            fields[own.name] = dataclasses.replace(given, operator=operator, noise=own.noise)
        return fields

    @property
    def mean(self) -> Array:
        return self._parameters.mean

    @property
    def beta(self) -> Array | None:
        return self._parameters.beta

    @property
    def noise(self) -> Noise:
        return self._parameters.noise

    @property
    def shape(self) -> tuple[int]:
        """The shape of one set of data."""
        return (self._structure.count,)

    def sample(
        self,
        key: PRNGKeyArray,
        sample_shape: tuple[int, ...] = (),
        *,
        include_noise: bool | None = None,
        devices: Devices = None,
        **where: Any,
    ) -> Float[Array, "... t"]:
        """Exact draws from the prior, by default of the data.

        It takes the arguments of `ConditionedModel.predict`, such as `at` and `part`. One key gives
        the same fields whatever they are. The noise is included unless a `part` is named.
        `devices` is as in `GaussianProcess.sample`.
        """
        check_key(key)
        shape = as_sample_shape(sample_shape)
        if devices is not None:
            return sample_on(devices, self, key, shape, include_noise=include_noise, **where)
        include_noise = where.get("part") is None if include_noise is None else include_noise
        query = self._reader(_request(include_noise=include_noise, **where))
        targets, system = query.targets, self._structure.system
        draws = draw_prior(self._parameters, system, targets, key, math.prod(shape))
        draws = with_new_levels(draws, query, self._parameters, key)
        check_positive_definite(jnp.isfinite(draws).all(), draws, *NOT_DEFINITE)
        return draws.reshape(*shape, targets.count)

    def covariance(self, at: Any = None, **where: Any) -> Float[Array, "t t"]:
        """The prior covariance of the linear predictor, of one field, or of the data.

        It takes the arguments of `ConditionedModel.predict`, such as `part` and `include_noise`.
        """
        query = self._reader(_request(at=at, **where), needs_trend=False)
        if not query.targets.count:
            return jnp.zeros((0, 0))
        prior = prior_nodes(self._parameters, self._structure)
        check_positive_definite(prior.conditional.factor.valid, prior.mean, *NOT_DEFINITE)
        return QueryLaw(prior, query, self._structure).covariance()

    def log_prob(self, y: ArrayLike, observed: ArrayLike | None = None) -> Float[Array, "*batch"]:
        """The log-density of the observed entries of y. Leading axes of y are independent draws.

        Gaps are read from the NaNs of y. If y is traced, pass the concrete mask `observed`. An
        invalid model raises `ValueError`, or gives minus infinity under a JAX transformation.
        """
        if not self._is_gaussian:
            raise ValueError(
                "With noise that is not Gaussian the likelihood has no closed form. gj.fit and "
                "gj.hmc work without it, and gj.cross_validate compares models."
            )
        values, mask = self._read(y, observed, batch=True)
        given = self._parameters, self._structure.system, self.covariates, values, mask
        density, valid = _log_prob(*given, extrapolated=False)
        if is_concrete(density) and not np.asarray(valid).all():
            density, valid = _log_prob(*given, extrapolated=True)
        check_positive_definite(valid, density, *NOT_DEFINITE)
        return density

    def condition(
        self,
        y: ArrayLike,
        observed: ArrayLike | None = None,
        *,
        key: PRNGKeyArray | None = None,
        num_draws: int = _DRAWS,
        num_warmup: int = _WARMUP,
    ) -> ConditionedModel:
        """The model given y. It does its work once, and then serves any number of predictions.

        If a noise is not Gaussian, a Gibbs sampler keeps `num_draws` sweeps, rounded up to tens,
        after `num_warmup`. Without a `key` it gives the same draws each time.
        """
        num_draws, num_warmup = (
            as_count(num_draws, "num_draws"),
            as_count(num_warmup, "num_warmup", 0),
        )
        if key is not None:
            check_key(key)
        if not self._is_gaussian:
            return self._sampled([self._parameters], y, observed, key, num_draws, num_warmup)
        values, mask = self._read(y, observed)
        residuals = _residuals(self._parameters, self.covariates, values)
        nodes = krige(self._parameters, self._structure.system, residuals, mask)
        check_positive_definite(nodes.conditional.factor.valid, nodes.mean, *NOT_DEFINITE)
        return ConditionedModel(self._reader, nodes, key, num_draws)

    def predict(
        self,
        y: ArrayLike,
        *args: Any,
        observed: ArrayLike | None = None,
        key: PRNGKeyArray | None = None,
        **kwargs: Any,
    ) -> Prediction:
        """The law at new rows, given y. See `ConditionedModel.predict`."""
        return self.condition(y, observed, key=key).predict(*args, **kwargs)

    def __repr__(self) -> str:
        return f"Model({self._structure.count:,} rows: {self._describe_values()})"

    def _arguments(self) -> dict[str, Any]:
        own, structure = self._parameters._arguments(), self._structure
        return {
            "fields": list(self.fields.values()),
            "mean": own["mean"],
            "noise": self.noise,
            "covariates": self.covariates,
            "beta": own["beta"],
            "covariate_names": own["covariate_names"] or None,
            "groups": structure.labels.groups,
            "replicates": structure.labels.replicates,
            "pairs": structure.partner,
            "pair_correlation": own["rho"],
            "_formula": self._formula,
            "_columns": self._columns,
        }

    def _slots(self) -> list[Slot]:
        return [slot.inside("_parameters") for slot in self._parameters._slots()]

    def _derived(self) -> dict[str, Array]:
        return self._parameters._derived()

    def _stacks(self, series: Sequence[Any]) -> tuple[list, dict]:
        """Data of one shape compile nothing anew, so they are fitted one by one."""
        return [], {}

    def _holds_replicates(self, y: Any) -> bool:
        return False

    def _data_warning(self, y: Any) -> None:
        """Each row has its own place, so an index says nothing."""

    def _repeated_rows(self, y: Any) -> str | None:
        return repeated_rows(self._parameters, self._structure, self._read(y)[0])

    def _why_singular(self, y: Any) -> str | None:
        return why_singular(self._parameters, self._read(y)[0])

    def _for_data(self, y: Any) -> "Model":
        return self

    def _problem(self, y: ArrayLike, mesh: Any = None) -> Problem:
        check_concrete(self, y)
        values, mask = self._read(y)
        data = self._parameters, self._structure, self.covariates, values, mask
        if self._is_gaussian:
            return gaussian_problem(*data)
        return stochastic_problem(*data, functools.partial(in_batches, *data))

    @property
    def _is_gaussian(self) -> bool:
        return self._parameters.is_gaussian

    @property
    def _groups(self) -> np.ndarray | None:
        return self._structure.labels.groups

    def _dense_precision(self, y: ArrayLike) -> None:
        """Conditioning on other rows compiles nothing, and costs one sparse factorisation."""

    def _condition_on_draws(
        self, y: ArrayLike, draws: Mapping[str, np.ndarray], key: PRNGKeyArray | None
    ) -> ConditionedModel:
        """Averaged over several values of the parameters."""
        each = (
            dict(zip(draws, values, strict=True)) for values in zip(*draws.values(), strict=True)
        )
        settings = [self._parameters._with_values(jax.device_put(values)) for values in each]
        return self._sampled(settings, y, None, key, _DRAWS, _WARMUP)

    def _sampled(
        self,
        settings: list[LatentParameters],
        y: Any,
        observed: Any,
        key: PRNGKeyArray | None,
        num_draws: int,
        num_warmup: int,
    ) -> ConditionedModel:
        if not is_concrete((self, y, key)):
            raise ValueError("The Gibbs sampler needs concrete values, so it cannot run under jit.")
        sampler_key, key = jax.random.split(jax.random.key(0) if key is None else key)
        data = self._structure.system, self.covariates, *self._read(y, observed)
        stretches = run_sampler(settings, *data, sampler_key, num_draws, num_warmup)
        valid = all(np.isfinite(stretch.mean).all() for stretch in stretches)
        check_positive_definite(valid, stretches, *NOT_DEFINITE)
        return ConditionedModel(self._reader, stretches, key, num_draws)

    @property
    def _reader(self) -> TargetReader:
        return TargetReader(
            self._parameters, self._structure, self.covariates, self._columns, self._formula
        )

    def _read(self, y: Any, observed: Any = None, *, batch: bool = False) -> tuple[Any, np.ndarray]:
        warn_if_float32()
        values = read_values(y, self.shape, batch=batch)
        mask = read_mask(values, observed, self.shape)
        return values, np.ones(self.shape, bool) if mask is None else mask


def _request(**arguments: Any) -> Request:
    if unknown := arguments.keys() - set(Request._fields):
        raise ValueError(
            f"{unknown.pop()!r} is not one of the arguments: {', '.join(Request._fields)}."
        )
    return Request(**arguments)


def _read_fields(fields: Any) -> list[Field]:
    fields = list(fields) if isinstance(fields, list | tuple) else [fields]
    if not fields or not all(isinstance(field, Field) for field in fields):
        raise ValueError("fields must be one or more of latent.Field(operator, at=...).")
    names = [field.name for field in fields]
    for name in names:
        if len(same := [k for k, other in enumerate(names) if other == name]) > 1:
            raise ValueError(
                f"The field name {name!r} is repeated, in {name_rows(same, 'field')}. Give each "
                "field a name of its own."
            )
    return fields


@compiled
def _residuals(parameters: LatentParameters, covariates: Array | None, values: Array) -> Array:
    return values - jnp.broadcast_to(parameters.trend(covariates, values.shape[-1]), values.shape)


@compiled
def _log_prob(
    parameters: LatentParameters,
    system: System,
    covariates: Array | None,
    values: Array,
    mask: Array,
    *,
    extrapolated: bool,
) -> tuple[Array, Array]:
    def one(residuals: Array, observed: Array) -> tuple[Array, Array]:
        return log_density(parameters, system, residuals, observed, extrapolated=extrapolated)

    return jnp.vectorize(one, signature="(n),(n)->(),()")(
        *same_rank(_residuals(parameters, covariates, values), mask)
    )
