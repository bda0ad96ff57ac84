"""Posing the fit of a model whose noise is not Gaussian, from the fit of its Gaussian twin."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from gaussjax._model.likelihood import LatentVariableLikelihood
from gaussjax._model.problem import GaussianLimit, InitialValues, LatentVariableProblem, Problem
from gaussjax.latent._assembly.parameters import LatentParameters
from gaussjax.latent._assembly.structure import Structure
from gaussjax.latent._gaussian.problem import gaussian_problem, step_units
from gaussjax.latent._gibbs.likelihood import WithMixing
from gaussjax.latent._gibbs.normality import normality_p_values
from gaussjax.latent._noises.families import GAL, Drive, Mixture, NormalNIG
from gaussjax.latent._operators.products import prefixed

_LEVEL = 0.05
# Shapes of the mixing law. At the first the excess kurtosis is 0.3, and at the second 0.0003.
_NEARLY_GAUSSIAN, _GAUSSIAN = 10.0, 1e4
_SLOWEST_GAL = 0.05


def augmented(
    parameters: LatentParameters,
    structure: Structure,
    covariates: Any,
    y: np.ndarray,
    observed: np.ndarray,
) -> WithMixing:
    count = int(observed.sum()) + structure.system.fixed_count
    data = jax.device_put((np.where(observed, y, 0), covariates, observed))
    return WithMixing(parameters, count, structure.system, *data)


def stochastic_problem(
    parameters: LatentParameters,
    structure: Structure,
    covariates: Any,
    y: np.ndarray,
    observed: np.ndarray,
    batches: Callable[[int], list[LatentVariableLikelihood]],
) -> Problem:
    noises = [n if n._is_gaussian else n._as_normal() for n in parameters.noises.values()]  # type: ignore[attr-defined]
    twin = eqx.tree_at(lambda p: list(p.noises.values()), parameters, noises)
    problem = gaussian_problem(twin, structure, covariates, y, observed)

    def initialise(gaussian: Mapping[str, Any]) -> InitialValues:
        fitted = twin._with_values(gaussian)
        trend = np.asarray(fitted.mean) + (
            0 if covariates is None else np.asarray(covariates) @ np.asarray(fitted.beta)
        )
        p_values = normality_p_values(
            fitted, structure.system, np.where(observed, y - trend, 0), observed
        )
        values, limits = dict(gaussian), []
        free = {
            slot.name: slot.get(parameters).shape for slot in parameters._slots() if not slot.fixed
        }

        def of_free(prefix: str, own: dict[str, Any]) -> dict[str, np.ndarray]:
            return {
                k: np.broadcast_to(v, free[k])
                for k, v in prefixed(prefix, own).items()
                if k in free
            }

        for (name, noise), drive, p_value in zip(
            parameters.noises.items(), structure.drives, p_values, strict=True
        ):
            if not isinstance(noise, Mixture) or noise._is_gaussian:
                continue
            mass = _typical_mass(drive)
            per_shape = 1 / float(noise._mixing_family.shape(np.ones(()), np.array(mass)))
            sd = np.asarray(fitted.noises[name].sigma)
            scales = (
                {"sigma": sd / 2**0.5, "sigma_normal": np.mean(sd) / 2**0.5}
                if isinstance(noise, NormalNIG)
                else {"sigma": sd}
            )
            calm = {k: 0.0 for k in ("mu", "mu_beta", "nu_beta", "sigma_normal_beta")} | scales
            first = calm | {"nu": noise.min_nu + noise._mixing_family.usual_shape * per_shape}
            values |= of_free(name, first)
            if f"{name}.nu" in free:
                # One V for all rows does not show in the skewness or the kurtosis of one row.
                doubt = None if noise.single else float(p_value)
                last = of_free(name, calm | {"nu": noise.min_nu + _GAUSSIAN * per_shape})
                limits.append(
                    _limit(
                        name,
                        last,
                        noise.min_nu,
                        per_shape * noise._mixing_family.usual_shape,
                        doubt,
                    )
                )
        start = parameters._with_values(values)
        return InitialValues(start.parameters, step_units(start, structure), limits)

    hidden = augmented(parameters, structure, covariates, y, observed)
    return dataclasses.replace(
        problem,
        solver="Gibbs sampler on a sparse Cholesky factor",
        advice=lambda fitted: _slow_mixing(fitted, structure),
        hidden=LatentVariableProblem(hidden, initialise, batches),
    )


def _typical_mass(drive: Drive) -> float:
    return float(np.median(drive.mass if drive.owner is None else drive.owner_mass))


def _slow_mixing(fitted: LatentParameters, structure: Structure) -> str | None:
    """Nearly every V is then next to zero, where it pins the noise that would move it."""
    for (name, noise), drive in zip(fitted.noises.items(), structure.drives, strict=True):
        if not isinstance(noise, GAL) or noise._is_gaussian:
            continue
        if (shape := float(np.median(noise.nu)) * _typical_mass(drive)) < _SLOWEST_GAL:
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
    return GaussianLimit(
        parameter=f"{name}.nu",
        bound=bound,
        values={
            k: v for k, v in values.items() if k != f"{name}.sigma" and k != f"{name}.sigma_beta"
        },
        reached=f"{enough}: {name}.nu runs to infinity, and is reported at its limit. {advice}",
        otherwise=None
        if is_evident or p_value is None
        else (
            f"{enough}: a score test finds no skewness or heavy tails (p = {p_value:.2f}). {advice}"
        ),
    )
