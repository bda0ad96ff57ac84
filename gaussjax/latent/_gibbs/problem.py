"""Posing the fit of a model whose noise is not Gaussian, from its fit with Gaussian noise."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from gaussjax._core.module import AnyArray
from gaussjax._model.likelihood import LatentVariableLikelihood
from gaussjax._model.problem import GaussianLimit, InitialValues, LatentVariableProblem, Problem
from gaussjax.latent._assembly.diffuse import system_given
from gaussjax.latent._assembly.parameters import LatentParameters
from gaussjax.latent._assembly.structure import Structure
from gaussjax.latent._assembly.system import Mixed, System
from gaussjax.latent._gaussian.problem import gaussian_problem, step_units
from gaussjax.latent._gibbs.likelihood import WithMixing
from gaussjax.latent._gibbs.normality import normality_p_values
from gaussjax.latent._gibbs.start import first_state
from gaussjax.latent._noises.families import GAL, Drive, Mixture, NormalNIG
from gaussjax.latent._operators.products import prefixed

_LEVEL = 0.05
# Shapes of the mixing distribution, at which the excess kurtosis is 0.3 and 0.0003.
_NEARLY_GAUSSIAN, _GAUSSIAN = 10.0, 1e4
# The least nu h at which the Gibbs sampler, and NUTS, are trusted to mix under GAL noise.
_SLOWEST_GAL, _SLOWEST_GAL_NUTS = 0.01, 0.05


def augmented(
    parameters: LatentParameters,
    structure: Structure,
    covariates: AnyArray | None,
    y: np.ndarray,
    observed: np.ndarray,
    system: System | None = None,
) -> WithMixing:
    system = system_given(parameters, structure, observed) if system is None else system
    count = int(observed.sum()) + system.added_count
    data = jax.device_put((np.where(observed, y, 0), covariates, observed))
    return WithMixing(parameters, np.asarray(count), system, *data)


def stochastic_problem(
    parameters: LatentParameters,
    structure: Structure,
    covariates: AnyArray | None,
    y: np.ndarray,
    observed: np.ndarray,
    batches: Callable[[int], list[LatentVariableLikelihood]],
) -> Problem:
    noises = [n if n._is_gaussian else n._as_normal() for n in parameters.noises.values()]  # type: ignore[attr-defined]
    normal = eqx.tree_at(lambda p: list(p.noises.values()), parameters, noises)
    problem = gaussian_problem(normal, structure, covariates, y, observed)
    system = problem.likelihood.system.sharing("walk")  # type: ignore[attr-defined]

    def initialise(gaussian: Mapping[str, Any]) -> InitialValues:
        fitted = normal._with_values(gaussian)
        effects = 0 if covariates is None else np.asarray(covariates) @ np.asarray(fitted.beta)
        residuals = np.where(observed, y - (np.asarray(fitted.mean) + effects), 0)
        p_values = normality_p_values(fitted, system, residuals, observed)
        values, limits = dict(gaussian), []
        free = {s.name: s.get(parameters).shape for s in parameters._slots() if not s.fixed}

        def of_free(prefix: str, own: dict[str, Any]) -> dict[str, np.ndarray]:
            named = prefixed(prefix, own).items()
            return {name: np.broadcast_to(v, free[name]) for name, v in named if name in free}

        blocks = zip(parameters.noises.items(), structure.drives, p_values, strict=True)
        for (name, noise), drive, p_value in blocks:
            if not isinstance(noise, Mixture) or noise._is_gaussian:
                continue
            mass = _typical_mass(drive)
            per_shape = 1 / float(noise._mixing_family.shape(np.ones(()), np.array(mass)))
            sd = np.asarray(fitted.noises[name].sigma)
            scales = {"sigma": sd}
            if isinstance(noise, NormalNIG):
                scales = {"sigma": sd / 2**0.5, "sigma_normal": np.mean(sd) / 2**0.5}
            calm = {k: 0.0 for k in ("mu", "mu_beta", "nu_beta", "sigma_normal_beta")} | scales
            usual = noise._mixing_family.usual_shape * per_shape
            values |= of_free(name, calm | {"nu": noise.min_nu + usual})
            if f"{name}.nu" in free:
                # One V for all rows does not show in the skewness or the kurtosis of one row.
                doubt = None if noise.single else float(p_value)
                last = of_free(name, calm | {"nu": noise.min_nu + _GAUSSIAN * per_shape})
                limits.append(_limit(name, last, noise.min_nu, usual, doubt))
        start = parameters._with_values(values)
        return InitialValues(start.parameters, step_units(start, structure), limits, _powers(start))

    def state_from(values: Mapping[str, Any], *given: Any) -> Mixed:
        own = parameters._with_values(values)
        residuals = y - np.asarray(own.trend(covariates, len(y)))
        return first_state(own, structure, system, residuals, observed, *given)

    hidden = augmented(parameters, structure, covariates, y, observed, system)
    return dataclasses.replace(
        problem,
        solver="Gibbs sampler on a sparse Cholesky factor",
        advice=lambda fitted: _slow_mixing(fitted, structure, _SLOWEST_GAL),
        latent=LatentVariableProblem(
            hidden,
            initialise,
            batches,
            lambda fitted: _slow_mixing(fitted, structure, _SLOWEST_GAL_NUTS),
            state_from,
        ),
    )


def _powers(parameters: LatentParameters) -> dict[str, int]:
    powers: dict[str, int] = {}
    for name, noise in parameters.noises.items():
        own = {slot.name: 2 for slot in noise._slots() if slot.amplitude}
        powers |= prefixed(name, own | ({"nu": 1} if hasattr(noise, "mu") else {}))
    return powers


def _typical_mass(drive: Drive) -> float:
    return float(np.median(drive.mass if drive.owner is None else drive.owner_mass))


def _slow_mixing(fitted: LatentParameters, structure: Structure, least: float) -> str | None:
    """At a small shape nearly every V is near zero, and few ever leave it."""
    for (name, noise), drive in zip(fitted.noises.items(), structure.drives, strict=True):
        if not isinstance(noise, GAL) or noise._is_gaussian:
            continue
        if (shape := float(np.median(noise.nu)) * _typical_mass(drive)) < least:
            return (
                f"{name}.nu h is {shape:.2g}, where the sampler of GAL noise mixes very slowly, so "
                "neither the standard errors nor the Monte Carlo errors can be trusted. Use NIG "
                "noise, or a coarser mesh."
            )
    return None


def _limit(
    name: str, values: dict[str, np.ndarray], lowest: float, unit: float, p_value: float | None
) -> GaussianLimit:
    is_evident = p_value is not None and p_value <= _LEVEL
    bound = lowest + unit * (_GAUSSIAN / 4 if is_evident else _NEARLY_GAUSSIAN)
    whose = "the measurement noise" if name == "noise" else f"the field {name!r}"
    enough = f"The Gaussian model is enough for {whose}"
    advice = "Use latent.Normal() there, which has an exact likelihood."
    scales = f"{name}.sigma", f"{name}.sigma_beta"
    otherwise = None
    if p_value is not None and not is_evident:
        finding = f"a score test finds no skewness or heavy tails (p = {p_value:.2f})"
        otherwise = f"{enough}: {finding}. {advice}"
    return GaussianLimit(
        parameter=f"{name}.nu",
        bound=bound,
        values={k: v for k, v in values.items() if k not in scales},
        reached=f"{enough}: {name}.nu runs to infinity, and is reported at its limit. {advice}",
        otherwise=otherwise,
    )
