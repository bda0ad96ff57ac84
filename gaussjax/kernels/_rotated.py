"""Anisotropy at an angle."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gaussjax.kernels._base import Kernel, Kind, Scales
from gaussjax.params import Slot, Value, parameter

_ANGLES = (0.0, np.pi / 4, np.pi / 2, -np.pi / 4)
# At equal lengths the angle has no slope to start from.
_STRETCH = np.array([1.4, 0.7])
_MOST_SHAPES = 8


class Rotated(Kernel):
    """A kernel in the plane, turned about the origin: geometric anisotropy.

    Angles that differ by pi give the same model, and so does a quarter turn with the two lengths
    swapped. Around a kernel that is the same in all directions, a fit holds the angle fixed.

    Args:
        kernel: usually one with a `lengthscale` for each axis. Its parameters keep their names.
        angle: in radians, anticlockwise from the first coordinate to the kernel's first axis.

    Example:
        valley = kernels.Rotated(kernels.Exponential([3.0, 1.0]), np.pi / 6)
    """

    kernel: Kernel
    angle: Value = parameter(default=0.0)

    _is_even = False

    def __check_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise ValueError(f"Rotated takes a kernel and then an angle, but got {self.kernel!r}.")
        if "angle" in self.kernel.parameters:
            raise ValueError("This kernel has an angle already. Change that, with replace.")
        self.kernel._check_dimension(2)
        if self.kernel._stepped_axes(2):
            raise ValueError("FGN and ARFIMA count steps along an axis, so they cannot be turned.")

    def _turned(self, x: Array) -> Array:
        cos, sin, first, second = jnp.cos(self.angle), jnp.sin(self.angle), x[..., 0], x[..., 1]
        return jnp.stack([cos * first + sin * second, cos * second - sin * first], axis=-1)

    @property
    def _kind(self) -> Kind:
        return self.kernel._kind

    def _between(self, x1: Array, x2: Array) -> Array:
        if self._kind is Kind.STATIONARY:
            return self._at_lag(x2 - x1)
        return self.kernel._between(self._turned(x1), self._turned(x2))

    def _at_lag(self, lag: Array) -> Array:
        return self.kernel._at_lag(self._turned(lag))

    def _change(self, lag: Array, shift: Array) -> Array:
        return self.kernel._change(self._turned(lag), self._turned(shift))

    def _check_dimension(self, dimension: int) -> None:
        if dimension != 2:
            raise ValueError(f"Rotated is for 2 coordinates, but the points have {dimension}.")

    def _slots(self) -> list[Slot]:
        is_round = self.kernel._is_isotropic and self._kind is not Kind.GENERAL
        is_round = is_round and self.kernel._is_even
        own = [slot.unidentified() if is_round else slot for slot in super()._slots()]
        return [slot.inside("kernel") for slot in self.kernel._slots()] + own

    def _margin(self) -> Array | None:
        return self.kernel._margin()

    def _amplitudes(self) -> list[str]:
        return self.kernel._amplitudes()

    def _around(self, kernel: Kernel) -> Self:
        return eqx.tree_at(lambda rotated: rotated.kernel, self, kernel)

    def _candidates(self, scales: Scales) -> list[Self]:
        spacing, extent = np.full(2, scales.spacing.min()), np.full(2, scales.extent.max())
        shapes = self.kernel._candidates(
            dataclasses.replace(scales, spacing=spacing, extent=extent)
        )
        free = [slot for slot in self._slots() if not slot.fixed]
        if "angle" not in (slot.name for slot in free):
            return [self._around(shape) for shape in shapes]

        def start(shape: Kernel, angle: float) -> Any:
            turned = self._around(shape)
            lengths: Any = {s.name: s.get(turned) for s in free if s.name.endswith("lengthscale")}
            values = {k: np.asarray(v) * _STRETCH for k, v in lengths.items() if v.shape == (2,)}
            values["angle"] = np.asarray(angle)
            return turned._with_values({k: v.astype(self.angle.dtype) for k, v in values.items()})

        shapes = shapes[:: -(-len(shapes) // _MOST_SHAPES)]
        return [start(shape, angle) for shape in shapes for angle in _ANGLES]

    def _with_variance(self, variance: float | np.ndarray, scales: Scales) -> Self:
        return self._around(self.kernel._with_variance(variance, scales))

    def _advice(self) -> str | None:
        return self.kernel._advice()
