"""Sums, products, multiples and independent copies of kernels."""

import abc
import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import constraints

from gaussjax._core.checks import as_count
from gaussjax._core.module import AnyArray
from gaussjax.kernels._base import Kernel, Kind, Scales
from gaussjax.kernels._markov import Dynamics, added, multiplied
from gaussjax.linalg._indexing import product
from gaussjax.params import Range, Slot, Value, read_value

_MOST_CANDIDATES = 64


class Composite(Kernel):
    """A kernel made of named parts, whose parameters are reported as `name.parameter`."""

    parts: Any
    names: tuple[str, ...] = eqx.field(static=True, init=False)
    _named_by_user: bool = eqx.field(static=True, init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.parts
        listed = list(given.values()) if isinstance(given, Mapping) else given
        parts = tuple(listed) if isinstance(listed, Sequence) else ()
        if not parts or not all(isinstance(part, Kernel) for part in parts):
            raise ValueError(
                f"{type(self).__name__} takes a list or a dict of kernels, not {given!r}."
            )
        self.parts, self._named_by_user = parts, isinstance(given, Mapping)
        self.names = tuple(map(str, given)) if self._named_by_user else self._default_names()

    def _arguments(self) -> dict[str, Any]:
        named = dict(zip(self.names, self.parts, strict=True))
        return super()._arguments() | {"parts": named if self._named_by_user else self.parts}

    def _default_names(self) -> tuple[str, ...]:
        """The classes' names in lower case, numbered from 1 where one repeats."""
        names = [_label(part) for part in self.parts]
        return tuple(
            f"{name}_{names[: k + 1].count(name)}" if names.count(name) > 1 else name
            for k, name in enumerate(names)
        )

    @classmethod
    def _joining(cls, *kernels: Kernel) -> Self:
        """a + b + c is one sum of three parts, unless the user has named the parts of a + b."""
        flat = [k.parts if type(k) is cls and not k._named_by_user else (k,) for k in kernels]
        return cls([part for parts in flat for part in parts])

    def _with_parts(self, parts: Sequence[Kernel]) -> Self:
        return eqx.tree_at(lambda kernel: kernel.parts, self, tuple(parts))

    def _slots(self) -> list[Slot]:
        return [
            slot.inside("parts", k, prefix=name)
            for k, (name, part) in enumerate(zip(self.names, self.parts, strict=True))
            for slot in part._slots()
        ]

    def _amplitudes_by_part(self) -> list[list[str]]:
        pairs = zip(self.names, self.parts, strict=True)
        return [[f"{name}.{amplitude}" for amplitude in part._amplitudes()] for name, part in pairs]

    def _margin(self) -> Array | None:
        margins = [margin for part in self.parts if (margin := part._margin()) is not None]
        return functools.reduce(jnp.minimum, margins) if margins else None

    @property
    def _is_isotropic(self) -> bool:
        return all(part._is_isotropic for part in self.parts)

    @property
    def _is_even(self) -> bool:
        return all(part._is_even for part in self.parts)

    def _stepped_axes(self, dimension: int) -> set[int]:
        return set().union(*(part._stepped_axes(dimension) for part in self.parts))

    def _on_grid(self, step: AnyArray) -> Kernel:
        return self._with_parts([part._on_grid(step) for part in self.parts])

    def _check_dimension(self, dimension: int) -> None:
        for part in self.parts:
            part._check_dimension(dimension)

    def _candidates(self, scales: Scales) -> list[Self]:
        return self._combinations([part._candidates(scales) for part in self.parts])

    def _combinations(self, choices: Sequence[Sequence[Kernel]]) -> list[Self]:
        """One candidate from each part: in all ways, or in a fixed sample of them."""
        sizes = [len(options) for options in choices]
        if math.prod(sizes) <= _MOST_CANDIDATES:
            picks: Any = itertools.product(*map(range, sizes))
        else:
            picks = np.random.default_rng(0).integers(sizes, size=(_MOST_CANDIDATES, len(sizes)))
        chosen = ([options[k] for options, k in zip(choices, pick, strict=True)] for pick in picks)
        return [self._with_parts(parts) for parts in chosen]


def _label(kernel: Kernel) -> str:
    return _label(kernel.kernel) if isinstance(kernel, _Wrapper) else type(kernel).__name__.lower()


class Sum(Composite):
    """Independent processes added: `a + b`, `Sum([a, b])` or `Sum({"trend": a, "cycle": b})`.

    Args:
        parts: the kernels, as a list, or as a dict whose keys prefix their parameters and serve as
            `part=` in a prediction.

    Example:
        kernels.Sum({"trend": kernels.FBM(), "season": kernels.Periodic(12.0)}).parameters
    """

    def __check_init__(self) -> None:
        if len({part._components for part in self.parts}) > 1:
            raise ValueError("The parts of a sum must have the same number of components.")

    @property
    def _kind(self) -> Kind:
        return max(part._kind for part in self.parts)

    @property
    def _components(self) -> int | None:
        return self.parts[0]._components

    def _total(self, term: Callable[[Kernel], Array]) -> Array:
        return functools.reduce(operator.add, map(term, self.parts))

    def _between(self, x1: Array, x2: Array) -> Array:
        return self._total(lambda part: part._between(x1, x2))

    def _at_lag(self, lag: Array) -> Array:
        return self._total(lambda part: part._at_lag(lag))

    def _change(self, lag: Array, shift: Array) -> Array:
        return self._total(lambda part: part._change(lag, shift))

    def _increment_covariance(self, count: Array, step: Array) -> Array:
        return self._total(lambda part: part._increment_covariance(count, step))

    @property
    def _state_size(self) -> int:
        sizes = [part._state_size for part in self.parts]
        return sum(sizes) if all(sizes) else 0

    def _dynamics(self, start: Array | None, gap: Array) -> Dynamics:
        return functools.reduce(added, (part._dynamics(start, gap) for part in self.parts))

    def _named_summands(self) -> dict[str, Kernel]:
        return {
            f"{name}.{inner}" if inner else name: summand
            for name, part in zip(self.names, self.parts, strict=True)
            for inner, summand in part._named_summands().items()
        }

    @property
    def _of_each_component(self) -> Kernel | None:
        parts: list[Any] = [part._of_each_component for part in self.parts]
        return None if any(part is None for part in parts) else self._with_parts(parts)

    def _amplitudes(self) -> list[str]:
        by_part = self._amplitudes_by_part()
        return [name for names in by_part for name in names] if all(by_part) else []

    def _with_variance(self, variance: float | np.ndarray, scales: Scales) -> Self:
        share = variance / len(self.parts)
        return self._with_parts([part._with_variance(share, scales) for part in self.parts])


class Multiplied(Composite):
    """Parts whose covariances multiply, so that only one amplitude can be identified."""

    def __check_init__(self) -> None:
        if any(part._components is not None for part in self.parts):
            raise ValueError(f"The parts of a {type(self).__name__} must have one component each.")

    @property
    def _kind(self) -> Kind:
        stationary = all(part._kind is Kind.STATIONARY for part in self.parts)
        return Kind.STATIONARY if stationary else Kind.GENERAL

    def _slots(self) -> list[Slot]:
        scalable = [names for names in self._amplitudes_by_part() if names]
        redundant = {names[0] for names in scalable[1:]}
        return [s.unidentified() if s.name in redundant else s for s in super()._slots()]

    def _amplitudes(self) -> list[str]:
        return next((names for names in self._amplitudes_by_part() if names), [])


class Product(Multiplied):
    """The product of kernels of the same points: `a * b`, or a list or dict as for `Sum`.

    A fit estimates the first free `sigma`, and fixes the others.

    Args:
        parts: the kernels, as a list, or as a dict whose keys prefix their parameters.

    Example:
        kernels.Product({"cycle": kernels.Cosine(12.0), "decay": kernels.Exponential(50.0)})
    """

    def _between(self, x1: Array, x2: Array) -> Array:
        return functools.reduce(operator.mul, (part._between(x1, x2) for part in self.parts))

    def _at_lag(self, lag: Array) -> Array:
        return functools.reduce(operator.mul, (part._at_lag(lag) for part in self.parts))

    @property
    def _state_size(self) -> int:
        return math.prod(part._state_size for part in self.parts)

    def _dynamics(self, start: Array | None, gap: Array) -> Dynamics:
        return functools.reduce(multiplied, (part._dynamics(start, gap) for part in self.parts))


class _Wrapper(Kernel):
    """A kernel whose covariance is a linear map of another's, with the same parameters."""

    kernel: Kernel

    @abc.abstractmethod
    def _mapped(self, covariance: Array) -> Array: ...

    def _around(self, kernel: Kernel) -> Self:
        return eqx.tree_at(lambda wrapper: wrapper.kernel, self, kernel)

    @property
    def _kind(self) -> Kind:
        return self.kernel._kind

    @property
    def _is_isotropic(self) -> bool:
        return self.kernel._is_isotropic

    @property
    def _is_even(self) -> bool:
        return self.kernel._is_even

    def _stepped_axes(self, dimension: int) -> set[int]:
        return self.kernel._stepped_axes(dimension)

    def _between(self, x1: Array, x2: Array) -> Array:
        return self._mapped(self.kernel._between(x1, x2))

    def _at_lag(self, lag: Array) -> Array:
        return self._mapped(self.kernel._at_lag(lag))

    def _change(self, lag: Array, shift: Array) -> Array:
        return self._mapped(self.kernel._change(lag, shift))

    def _increment_covariance(self, count: Array, step: Array) -> Array:
        return self._mapped(self.kernel._increment_covariance(count, step))

    def _on_grid(self, step: AnyArray) -> Kernel:
        return self._around(self.kernel._on_grid(step))

    def _named_summands(self) -> dict[str, Kernel]:
        return {name: self._around(own) for name, own in self.kernel._named_summands().items()}

    def _check_dimension(self, dimension: int) -> None:
        self.kernel._check_dimension(dimension)

    def _slots(self) -> list[Slot]:
        return [slot.inside("kernel") for slot in self.kernel._slots()]

    def _margin(self) -> Array | None:
        return self.kernel._margin()

    def _amplitudes(self) -> list[str]:
        return self.kernel._amplitudes()

    def _candidates(self, scales: Scales) -> list[Self]:
        return [self._around(kernel) for kernel in self.kernel._candidates(scales)]

    def _advice(self) -> str | None:
        return self.kernel._advice()


class Scaled(_Wrapper):
    """`factor * kernel`: the covariance times a positive constant, which is not estimated."""

    factor: Value

    def __post_init__(self) -> None:
        super().__post_init__()
        self.factor = read_value(self.factor, "A kernel's factor", Range(constraints.positive))

    def _mapped(self, covariance: Array) -> Array:
        return self.factor * covariance

    @property
    def _components(self) -> int | None:
        return self.kernel._components

    @property
    def _of_each_component(self) -> Kernel | None:
        return None if (own := self.kernel._of_each_component) is None else self._around(own)

    @property
    def _state_size(self) -> int:
        return self.kernel._state_size

    def _dynamics(self, start: Array | None, gap: Array) -> Dynamics:
        return self.kernel._dynamics(start, gap).scaled(self.factor)

    def separable_factors(self, dimension: int) -> list[tuple[int, Kernel]]:
        (axes, first), *rest = self.kernel.separable_factors(dimension)
        return [(axes, self._around(first)), *rest]

    def _with_variance(self, variance: float | np.ndarray, scales: Scales) -> Self:
        return self._around(self.kernel._with_variance(variance / float(self.factor), scales))


class Independent(_Wrapper):
    """Independent components with one kernel, such as the x, y and z of a track. Data are (n, p).

    They share the kernel's parameters, under the same names, and one factorisation.

    Args:
        kernel: that of each component.
        components: how many there are.

    Example:
        gj.GaussianProcess(kernels.Independent(kernels.FBM(), 2), gj.Grid(300, step=1 / 24))
    """

    components: int = eqx.field(static=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.kernel, Kernel) or self.kernel._components is not None:
            raise ValueError(
                f"Independent takes a kernel of one component, but got {self.kernel!r}."
            )
        self.components = as_count(self.components, "components")

    def _mapped(self, covariance: Array) -> Array:
        return product(covariance[..., None, None], jnp.eye(self.components))

    @property
    def _components(self) -> int:
        return self.components

    @property
    def _of_each_component(self) -> Kernel:
        return self.kernel

    def _with_variance(self, variance: float | np.ndarray, scales: Scales) -> Self:
        return self._around(self.kernel._with_variance(float(np.mean(variance)), scales))

    def __repr__(self) -> str:
        return f"Independent({self.kernel!r}, {self.components})"
