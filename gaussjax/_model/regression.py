"""Least squares for the parameters that enter the mean linearly."""

import math
from collections.abc import Callable, Mapping

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from gaussjax._core.module import AnyArray, Module
from gaussjax.params import HasParameters


class Regression(Module):
    """The free parameters that enter the mean linearly, and their least-squares fit."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    least_squares: Float[AnyArray, "*batch k"]
    triangle: Float[AnyArray, "*batch k k"]
    residual_norm: Float[AnyArray, "*batch"]

    def units(self) -> dict[str, AnyArray]:
        """The change in each coefficient that moves the mean by the residuals' size."""
        return self.named(float(self.residual_norm) / np.linalg.norm(self.triangle, axis=0))

    @property
    def arrays(self) -> tuple[AnyArray, AnyArray, AnyArray]:
        return self.least_squares, self.triangle, self.residual_norm

    def named(self, coefficients: Float[AnyArray, "*batch k"]) -> dict[str, AnyArray]:
        ends = np.cumsum([0, *(math.prod(shape) for _, shape in self.shapes)])
        batch, parts = coefficients.shape[:-1], zip(self.shapes, ends, ends[1:], strict=False)
        return {k: coefficients[..., a:b].reshape((*batch, *shape)) for (k, shape), a, b in parts}


class LeastSquares:
    """On the contrasts of any y. `blocks` holds the design of each linear parameter."""

    def __init__(
        self,
        count: int,
        blocks: Mapping[str, Float[np.ndarray, "count ..."]],
        parameters: HasParameters,
        contrasts: Callable[[np.ndarray], np.ndarray] = lambda values: values,
    ):
        slots = {slot.name: slot for slot in parameters._slots()}
        free = {name: block for name, block in blocks.items() if not slots[name].fixed}
        self._known = sum(
            block.reshape(count, -1) @ np.ravel(slots[name].get(parameters))
            for name, block in blocks.items()
            if name not in free
        )
        self._shapes = tuple((name, block.shape[1:]) for name, block in free.items())
        design = np.concatenate(
            [np.zeros((count, 0)), *(b.reshape(count, -1) for b in free.values())], 1
        )
        basis, self._triangle = np.linalg.qr(contrasts(design))
        lost = np.abs(np.diagonal(self._triangle)) <= 1e-11 * np.linalg.norm(design, axis=0)
        if lost.any():
            labels = [
                slots[name].label(i) for name, shape in self._shapes for i in np.ndindex(shape)
            ]
            raise ValueError(
                f"The covariates are collinear: the column for {labels[np.argmax(lost)]} is "
                "constant, or a combination of earlier ones. Drop it. The intercept is `mean`, "
                "and needs no column."
            )
        self._inverse = np.linalg.inv(self._triangle)
        self._design, self._basis, self._contrasts = design, basis, contrasts

    def __call__(
        self, y: Float[np.ndarray, " count"]
    ) -> tuple[Regression, Float[np.ndarray, "columns count"]]:
        """The fit, and the rows W that a likelihood works with.

        W holds the residual, and then an orthonormal basis of the design. Neither a large offset
        nor the units of a covariate can then cost accuracy.
        """
        y = y - self._known
        coefficients = self._inverse @ (self._basis.T @ self._contrasts(y))
        residual = y - self._design @ coefficients
        if np.abs(self._contrasts(residual)).max() <= 1e-13 * np.abs(y).max():
            raise ValueError(
                "y is an exact function of its mean and covariates, so no covariance is left to "
                "fit."
            )
        regression = Regression(
            self._shapes, coefficients, self._triangle, np.asarray(np.linalg.norm(residual))
        )
        return regression, np.concatenate([residual[None], (self._design @ self._inverse).T])


def design_blocks(
    rows: Int[np.ndarray, " n"],
    covariates: Float[ArrayLike, "points k"] | None,
    indicators: Float[np.ndarray, "n components"] | None = None,
    *,
    has_mean: bool = True,
) -> dict[str, np.ndarray]:
    """The derivative of each observation's mean in `mean` and in `beta`."""
    blocks = {"mean": np.ones(len(rows))} if has_mean else {}
    if covariates is not None:
        own = np.asarray(covariates, float)[rows]
        blocks["beta"] = own if indicators is None else own[:, :, None] * indicators[:, None]
    return blocks
