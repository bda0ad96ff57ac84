"""Posing the fit of a latent model."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from gaussjax._core.module import AnyArray
from gaussjax._core.programs import compiled
from gaussjax._model.identifiability import check_enough, check_varies
from gaussjax._model.likelihood import Likelihood, Terms
from gaussjax._model.problem import Problem
from gaussjax._model.regression import LeastSquares, Regression, design_blocks
from gaussjax.latent._assembly.diffuse import free_design, system_given
from gaussjax.latent._assembly.parameters import LatentParameters
from gaussjax.latent._assembly.structure import Structure
from gaussjax.latent._assembly.system import System
from gaussjax.latent._gaussian.gmrf import gaussian_terms, may_swamp, too_little_noise
from gaussjax.latent._gaussian.patch import on_patch
from gaussjax.latent._gaussian.starting_values import candidates
from gaussjax.latent._operators.products import gathered, prefixed

# Up to this working size, compiling a gradient takes longer than all the evaluations of a fit.
_SMALL = 2**20


class Sparse(Likelihood):
    # Second derivatives of the factorisations take several times as long to compile.
    by_differences: ClassVar[bool] = True

    parameters: LatentParameters
    regression: Regression
    count: Any
    system: System
    columns: Float[Array, "n columns"]
    observed: Bool[Array, " n"]
    extrapolated: bool = eqx.field(static=True, default=False)

    def for_integration(self) -> "Sparse":
        system = self.system.sharing("coefficients")
        count = np.asarray(self.count + system.added_count - self.system.added_count)
        return dataclasses.replace(self, system=system, count=count)

    @property
    def working_size(self) -> int:
        return self.system.elimination.working_size

    @property
    def most_by_values(self) -> int:
        return 4 if self.working_size <= _SMALL and not self.extrapolated else 0

    @compiled
    def terms(self, parameters: LatentParameters) -> Terms:
        given = parameters, self.system, self.columns, self.observed
        return Terms(*gaussian_terms(*given, extrapolated=self.extrapolated))


def gaussian_problem(
    parameters: LatentParameters,
    structure: Structure,
    covariates: AnyArray | None,
    y: Float[np.ndarray, " n"],
    observed: Bool[np.ndarray, " n"],
) -> Problem:
    design, seen = free_design(parameters, covariates, len(y)), y[observed]
    system = system_given(parameters, structure, observed, design).sharing("profiled")
    check_enough(parameters, len(seen))
    check_varies(seen, "y")
    blocks = design_blocks(np.flatnonzero(observed), covariates)
    regression, rows = LeastSquares(len(seen), blocks, parameters)(seen)
    columns = np.zeros((len(y), len(rows)))
    columns[observed] = rows.T

    starts = candidates(parameters, structure, columns[:, 0], observed)
    data = jax.device_put((columns, observed))
    likelihood = Sparse(
        parameters, regression, np.asarray(len(seen) + system.added_count), system, *data
    )
    if "sigma" in parameters.noise._fixed and may_swamp(parameters, system, rows[0]):
        likelihood = _for_tiny_noise(likelihood, starts)
    kind = f"Latent model ({' + '.join(structure.names)}) with {system.size:,} nodes"
    return Problem(
        likelihood=likelihood,
        amplitudes=_amplitudes(parameters) if structure.errors is None else (),
        candidates=starts,
        surrogate=_surrogate(parameters, structure, covariates, y, observed),
        description=f"{kind if structure.names else 'Regression'} on {len(seen):,} observations",
        solver="sparse Cholesky",
        advice=lambda fitted: None,
        units=step_units(starts[0], structure),
    )


def _surrogate(
    parameters: LatentParameters,
    structure: Structure,
    covariates: AnyArray | None,
    y: np.ndarray,
    observed: np.ndarray,
) -> Likelihood | None:
    if (patch := on_patch(parameters, structure, observed)) is None:
        return None
    smaller, part, rows = patch
    own = None if covariates is None else np.asarray(covariates)[rows]
    try:
        return gaussian_problem(smaller, part, own, y[rows], observed[rows]).likelihood
    except ValueError:  # On the patch, a covariate or y itself may be constant.
        return None


def _for_tiny_noise(plain: Sparse, starts: list[LatentParameters]) -> Sparse:
    """The form of the likelihood that is accurate at the most starting values."""
    forms = [plain, dataclasses.replace(plain, extrapolated=True)]
    # Where rows mix nodes, the plain one would at best be too rough to maximise.
    forms = forms[::-1] if plain.system.design.mixes else forms
    counts = []
    for form in forms:
        counts.append(sum(bool(form.terms(start).valid) for start in starts))
        if counts[-1] == len(starts):
            break
    if not any(counts):
        raise too_little_noise()
    return forms[np.argmax(counts)]


def step_units(parameters: LatentParameters, structure: Structure) -> dict[str, Any]:
    operators = {field.name: field.operator for field in parameters.fields}
    units = gathered(operators, lambda operator: operator._units())
    for (name, noise), drive in zip(parameters.noises.items(), structure.drives, strict=True):
        units |= prefixed(name, noise._units(drive))
    return units


def _amplitudes(parameters: LatentParameters) -> tuple[str, ...]:
    """The scales of all noises, if all of them are free."""
    slots = {slot.name: slot for slot in parameters._slots()}
    powers = prefixed("noise", {s.name: 1 for s in parameters.noise._slots() if s.amplitude})
    for field in parameters.fields:
        of_noise = {s.name: 1 for s in field.noise._slots() if s.amplitude}
        powers |= prefixed(field.name, field.operator._amplitudes() or of_noise)
    # A skewed noise with a fixed V has a mean, which a scale in the operator would move too.
    moves_mean = any(
        f.operator._amplitudes() and hasattr(noise, "mu")
        for f in parameters.fields
        for noise in f.noises.values()
    )
    are_free = all(power == 1 and slots[name].is_free for name, power in powers.items())
    return tuple(powers) if are_free and not moves_mean else ()
