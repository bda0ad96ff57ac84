"""What a prediction is of: a design, a trend, and perhaps new measurement errors."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gaussjax._checks import as_finite, as_numbers, is_concrete
from gaussjax.latent._design import Design, plan_design
from gaussjax.latent._formula import Formula, from_columns, is_frame
from gaussjax.latent._noise import Drive, Noise
from gaussjax.latent._parameters import LatentParameters
from gaussjax.latent._placement import Labels, check_length, read_row_labels, rows_of
from gaussjax.latent._rows import name_rows
from gaussjax.latent._structure import Structure, measurement_drive, to_device
from gaussjax.linalg import SparseMatrix
from gaussjax.linalg._indexing import sum_into, take
from gaussjax.linalg._pattern import Pattern


class Request(NamedTuple):
    """The arguments of `predict`."""

    at: Any = None
    covariates: Any = None
    part: str | None = None
    include_noise: bool = False
    groups: Any = None
    replicates: Any = None
    noise_basis: Any = None


class Errors(eqx.Module):
    noise: Noise
    drive: Drive
    partner: Int[Array, " t"] | None

    def at(self, parameters: LatentParameters) -> "Errors":
        """With other parameters, and the same basis."""
        return Errors(
            self.noise._with_values(parameters.noise.parameters), self.drive, self.partner
        )

    def moments(self) -> tuple[Any, Float[Array, " t"]]:
        law = self.noise._law(self.drive)
        return (law.moments()[0] if law.mixing is None else 0.0), law.variance()


class Targets(eqx.Module):
    design: Design
    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]
    covariates: Float[Array, "t k"] | None
    errors: Errors | None
    count: int = eqx.field(static=True)
    has_trend: bool = eqx.field(static=True)

    def trend(self, parameters: LatentParameters) -> Float[Array, " t"]:
        return (
            parameters.trend(self.covariates, self.count)
            if self.has_trend
            else jnp.zeros(self.count)
        )

    def read(self, filter: Array | None, nodes: Float[Array, "nodes k"]) -> Float[Array, "t k"]:
        terms = self.design.values(filter)[:, None] * take(nodes, self.columns)
        return sum_into(terms, self.rows, self.count)


def read_covariates(covariates: Any, count: int | None) -> Float[Any, "n k"]:
    values = as_numbers(covariates, "covariates")
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or not values.shape[1]:
        raise ValueError(f"covariates must have shape (n, k), but has {values.shape}.")
    if count is not None:
        check_length(len(values), "covariates", count)
    if is_concrete(values) and (bad := ~np.isfinite(values)).any():
        rows, columns = np.flatnonzero(bad.any(axis=1)), np.flatnonzero(bad.any(axis=0))
        raise ValueError(
            f"covariates holds NaN or infinite values in {name_rows(rows)}, "
            f"{name_rows(columns, 'column')}. Only the response may be missing."
        )
    return values.astype(float if is_concrete(values) else jnp.result_type(float))


@dataclasses.dataclass(frozen=True)
class TargetReader:
    parameters: LatentParameters
    structure: Structure
    covariates: Float[Any, "n k"] | None
    formula: Formula | None

    def __call__(self, request: Request, *, needs_trend: bool = True) -> tuple[Targets, Pattern]:
        structure, part = self.structure, request.part
        names = [field.name for field in structure.fields]
        if part not in (None, "fixed", *names):
            raise ValueError(
                f"part must be 'fixed' or one of the fields {', '.join(names)}; got {part!r}."
            )
        wanted, has_trend = (
            [name for name in names if part in (None, name)],
            needs_trend and part not in names,
        )
        is_own = request.at is None and (request.covariates is None or bool(wanted))
        if is_own:
            count, labels = structure.count, structure.labels
            designs = [
                d if name in wanted else None
                for name, d in zip(names, structure.designs, strict=True)
            ]
            covariates = self.covariates if request.covariates is None else request.covariates
        else:
            request, length = self._from_frame(request, wanted, has_trend)
            count, labels, designs = self._new_rows(request, wanted, length)
            covariates = request.covariates
        design, pattern = plan_design(structure.joined(designs, count), structure.filter)
        errors = self._errors(request, labels, count, is_own) if request.include_noise else None
        covariates = self._covariates(covariates, count) if has_trend else None
        design, rows, columns = to_device((design, pattern.rows, pattern.columns))
        return Targets(design, rows, columns, covariates, errors, count, has_trend), pattern

    def _from_frame(
        self, request: Request, wanted: list[str], has_trend: bool
    ) -> tuple[Request, int | None]:
        data, formula = request.at, self.formula
        if formula is None or not is_frame(data):
            return request, None

        def column(name: Any) -> Any:
            return (
                from_columns(name, data) if isinstance(name, str) and name in data.columns else None
            )

        fields = {name: formula.fields[name] for name in wanted}
        own = {
            k: column(formula.replicates if labels is None else labels)
            for k, (_, labels) in fields.items()
        }
        return request._replace(
            at={name: from_columns(at, data) for name, (at, _) in fields.items()},
            covariates=formula.covariates(data) if has_trend else None,
            groups=column(formula.groups) if request.groups is None else request.groups,
            replicates=own if request.replicates is None else request.replicates,
        ), len(data)

    def _new_rows(
        self, request: Request, wanted: list[str], count: int | None
    ) -> tuple[int, Labels, list]:
        at, placements = {} if request.at is None else request.at, self.structure.placements
        if not isinstance(at, Mapping):
            if len(wanted) != 1:
                raise ValueError(
                    f"Pass the new places as a dict by field name: {', '.join(wanted)}."
                )
            at = {wanted[0]: at}
        if unknown := at.keys() - {placement.name for placement in placements}:
            known = ", ".join(placement.name for placement in placements)
            raise ValueError(f"There is no field {unknown.pop()!r}. The fields are {known}.")
        if missing := [name for name in wanted if name not in at]:
            raise ValueError(
                f"The new places of {missing[0]!r} are missing. To predict one field alone, pass "
                "part=."
            )
        if count is None:
            first = next(iter(at), None)
            count = len(request.covariates) if first is None else rows_of(at[first], first)
        designs: list[SparseMatrix | None] = []
        groups = read_row_labels(request.groups, "groups", count)
        for placement, field in zip(placements, self.parameters.fields, strict=True):
            if (name := placement.name) not in wanted:
                designs.append(None)
                continue
            check_length(rows_of(at[name], name), f"the field {name!r}", count)
            own = (
                request.replicates.get(name)
                if isinstance(request.replicates, Mapping)
                else request.replicates
            )
            labels = Labels(groups, read_row_labels(own, "replicates", count))
            designs.append(placement.design(field.operator, at[name], labels))
        return count, Labels(groups, None), designs

    def _covariates(self, covariates: Any, count: int) -> Any:
        if self.covariates is None:
            if covariates is not None:
                raise ValueError("covariates were given, but the model has none.")
            return None
        if covariates is None:
            raise ValueError("The model has covariates, so pass their new values as covariates=.")
        values = read_covariates(covariates, count)
        if values.shape[1] != self.covariates.shape[1]:
            raise ValueError(
                f"covariates has {values.shape[1]} columns, but the model has "
                f"{self.covariates.shape[1]}."
            )
        return values

    def _errors(self, request: Request, labels: Labels, count: int, is_own: bool) -> Errors:
        """Errors at new rows have no pairs."""
        structure, noise = self.structure, self.parameters.noise
        if is_own:
            return Errors(noise, structure.system.drives[-1], structure.system.partner)
        if getattr(noise, "mixing", None) is not None:
            raise ValueError(
                "The noise's V is held at the model's own rows, and unknown at new ones."
            )
        if labels.groups is None and any(getattr(noise, name).ndim for name in noise._declared()):
            raise ValueError("The noise differs by group, so pass groups= for the new rows.")
        for name, variation in noise._variations.items():
            basis = (
                request.noise_basis.get(name)
                if isinstance(request.noise_basis, Mapping)
                else request.noise_basis
            )
            shape = count, len(variation.beta)
            if basis is None or np.size(basis) != np.prod(shape) or len(basis) != count:
                raise ValueError(
                    f"The noise's {name} varies, so pass noise_basis=, of shape {shape}."
                )
            basis = jnp.asarray(as_finite(basis, "noise_basis")).reshape(shape)
            noise = noise._with_basis(name, basis)
        rows = structure.measured_rows(labels, count, None)
        return Errors(noise, to_device(measurement_drive(noise, rows, is_paired=False)), None)
