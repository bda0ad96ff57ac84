"""Matérn fields, as solutions of the SPDE (κ² - Δ)^(α/2) u = noise.

Finite elements make the solution a GMRF (Lindgren, Rue and Lindström 2011). A fractional α takes a
rational approximation, of the form in Bolin and Kirchner (2020).
"""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array
from numpyro.distributions import constraints

from gaussjax._core.checks import as_count, is_concrete
from gaussjax._data.types import Data
from gaussjax.latent._meshes.elements import Elements, laplacian_spectrum
from gaussjax.latent._meshes.mesh import as_mesh
from gaussjax.latent._operators.base import (
    Matrices,
    Operator,
    Rows,
    Scalar,
    Variances,
    definite_logdet,
)
from gaussjax.latent._operators.rational import rational_power
from gaussjax.linalg import SparseMatrix
from gaussjax.linalg._sparse.matrix import identity
from gaussjax.linalg._sparse.pattern import Indices
from gaussjax.params import Guesses, Range, Slot, Value, check_range, parameter

_HIGHEST_ORDER = 4


class Matern(Operator):
    """(kappa² - Δ)^(alpha/2) u = noise, in linear elements with natural boundary conditions.

    Its smoothness is ν = alpha - d/2. A fit also reports `range`, which is √(8ν) / kappa, and `sd`.
    Both hold away from the edge of the mesh, and at the baseline if kappa varies.

    Args:
        mesh: a `Mesh`, a `Network`, or positions on a line.
        kappa: an inverse length. It may be `Varying`, with a row for each node.
        alpha: above d/2, and fixed unless it is wrapped in `gj.free`. Any value but a fixed even
            number is a rational approximation. A free one stays below 4, or within 2 of its start.
        order: that of the approximation, from 1 to 4. Each step gains a digit or more, and costs
            time and conditioning.

    Example:
        latent.Model(latent.Field(latent.Matern(mesh, kappa=8.0), at=sites), noise=0.1)
    """

    mesh: Any = eqx.field(static=True)
    kappa: Value = parameter(constraints.positive, 1.0)
    alpha: Value = parameter(constraints.positive, 2.0, fixed=True)
    order: int = eqx.field(static=True, default=2, kw_only=True)
    # The whole factors of L, and whether they are all of it.
    _whole: int = eqx.field(static=True, init=False, repr=False)
    _is_exact: bool = eqx.field(static=True, init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.mesh = self.mesh if isinstance(self.mesh, Elements) else as_mesh(self.mesh, "mesh")
        self._check_basis("kappa", (self.mesh.size,), of="node of the mesh")
        if as_count(self.order, "order") > _HIGHEST_ORDER:
            raise ValueError(f"order must be at most {_HIGHEST_ORDER}, but is {self.order}.")
        half = float(self.alpha) / 2 if is_concrete(self.alpha) else math.nan
        self._is_exact = "alpha" in self._fixed and half % 1 == 0
        self._whole = int(half) if self._is_exact else int(half) - 1 if half >= 2 else 0
        alpha = np.asarray(self.alpha) if is_concrete(self.alpha) else self.alpha
        check_range(alpha, "alpha", self._alpha_range)

    _may_vary = ("kappa",)

    @property
    def _width(self) -> int:
        return self.mesh._width

    @property
    def _alpha_range(self) -> Range:
        if self._is_exact:
            return Range(constraints.interval(2.0 * self._whole, 2.0 * self._whole))
        low = max(self.mesh.dimension / 2, 2.0 * self._whole)
        return Range(constraints.open_interval(low, 2.0 * self._whole + 4))

    def _slots(self) -> list[Slot]:
        slots = super()._slots()
        return [s._replace(range=self._alpha_range) if s.name == "alpha" else s for s in slots]

    def _squares(self) -> Array:
        return (self.kappa * jnp.exp(self._change("kappa"))) ** 2

    def _helmholtz(self) -> SparseMatrix:
        """L = C κ² + G."""
        return self.mesh._laplacian + SparseMatrix.diagonal(self._squares() * self.mesh._lumped)

    def _fraction(self, scaled: SparseMatrix) -> tuple[SparseMatrix, SparseMatrix]:
        """p and q of C⁻¹L, where C p is symmetric and p / q is its remaining power."""
        laplacian, lowest = self.mesh._laplacian, jnp.min(self._squares())
        # Gershgorin's bound on the spectrum of C⁻¹G.
        top = np.max(np.bincount(laplacian.rows, np.abs(laplacian.values)) / self.mesh._lumped)
        beta, largest = self.alpha / 2 - self._whole, (top + jnp.max(self._squares())) / lowest
        p, q = rational_power(beta, self.order, largest, self.alpha - self.mesh.dimension / 2)
        powers = [identity(self.mesh.size), scaled / lowest]
        while len(powers) < len(p):
            powers.append(powers[1] @ powers[-1])
        return _combination(lowest**beta * p, powers), _combination(q, powers)

    def _scaled(self) -> SparseMatrix:
        return SparseMatrix.diagonal(1 / self.mesh._lumped) @ self._helmholtz()

    def build_matrices(self, variances: Variances) -> Matrices:
        if self._is_exact:
            operator, smoother = self._helmholtz(), None
        else:
            numerator, smoother = self._fraction(self._scaled())
            operator = self.mesh.mass() @ numerator
        for _ in range(self._whole - self._is_exact):
            operator = operator @ self._scaled()
        return Matrices(operator, smoother)

    def compute_logdet(self, variances: Variances) -> Scalar:
        total = of_mass = np.log(self.mesh._lumped).sum()
        if not self._is_exact:
            total = definite_logdet(self.mesh.mass() @ self._fraction(self._scaled())[0])
        if self._whole:
            total += self._whole * (self._helmholtz_logdet() - of_mass)
        return total

    def _helmholtz_logdet(self) -> Scalar:
        if "kappa" in self._variations or (spectrum := laplacian_spectrum(self.mesh)) is None:
            return definite_logdet(self._helmholtz())
        return (
            jnp.log(self.kappa**2 + spectrum.astype(self.kappa.dtype)).sum()
            + np.log(self.mesh._lumped).sum()
        )

    def build_rows(self) -> Rows:
        return Rows.plain(self.mesh._lumped)

    def build_design(self, at: Data, component: Indices | None) -> SparseMatrix:
        return self.mesh.interpolation(at)

    @property
    def _is_line(self) -> bool:
        return self._width == 1

    def guess_parameters(self) -> Guesses:
        ranges = np.geomspace(4 * self.mesh._spacing, self.mesh._extent / 2, 3)[[1, 0, 2]]
        nu = float(self.alpha) - self.mesh.dimension / 2
        return [{"kappa": math.sqrt(8 * nu) / length} for length in ranges]

    def guess_variance(self) -> float | np.ndarray:
        d, alpha = self.mesh.dimension, float(self.alpha)
        ratio = math.gamma(alpha - d / 2) / math.gamma(alpha)
        return ratio / ((4 * math.pi) ** (d / 2) * float(self.kappa) ** (2 * alpha - d))

    def _unit_sd(self) -> Array:
        """That of the field in an unbounded domain, for σ = 1."""
        d = self.mesh.dimension
        nu = self.alpha - d / 2
        ratio = jnp.exp(gammaln(nu) - gammaln(self.alpha))
        return jnp.sqrt(ratio / (4 * math.pi) ** (d / 2)) / self.kappa**nu

    def _summaries(self, sd: Array | None) -> dict[str, Array]:
        reach = {"range": jnp.sqrt(8 * self.alpha - 4 * self.mesh.dimension) / self.kappa}
        return reach if sd is None else reach | {"sd": sd * self._unit_sd()}


def _combination(coefficients: Array, powers: list[SparseMatrix]) -> SparseMatrix:
    total = coefficients[0] * powers[0]
    for k in range(1, len(coefficients)):
        total += coefficients[k] * powers[k]
    return total
