"""The O(N log N) factorisation of a Toeplitz matrix, with a certificate of its accuracy.

Conjugate gradients give the first column of T⁻¹, which is the prediction polynomial a over the
innovation variance s. The autoregression with that polynomial has the same N autocovariances, and
for it the strong Szegő formula is exact:

    log det T = N log s + sum over k >= 1 of k c[k]²,   c = Fourier coefficients of log |a|²
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from gaussjax.linalg._fourier import Convolver, squared_modulus

_MAX_ITERATIONS = 40
_OVERSAMPLING = 3
_EXTRA_POINTS = 800
_MOMENTS = 10
_NEWTON_STEPS = 4


@jax.jit
def certified(
    acf: Float[Array, " n"], eigenvalues: Float[Array, "rows columns"]
) -> tuple[Float[Array, " n"], Float[Array, ""], Bool[Array, ""]]:
    """The first column of T⁻¹, log det T, and whether both can be trusted. acf[0] must be 1."""
    n = acf.shape[0]
    # About 1e-11 in float64.
    tolerance = float(jnp.finfo(acf.dtype).eps) ** 0.7
    column, solved = _first_inverse_column(acf, eigenvalues, tolerance)
    total, mean_log, tail = _szego_sum(column / column[0])
    # A mean of zero says that a has no root in the unit disc, so that T is positive definite.
    stable = (column[0] > 0) & (jnp.abs(mean_log) < 1e3 * tolerance)
    resolved = tail < 4 * tolerance * n
    return column, total - n * jnp.log(column[0]), solved & stable & resolved


def _first_inverse_column(
    acf: Float[Array, " n"], eigenvalues: Array, tolerance: float
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """Conjugate gradients on spectra, preconditioned by the inverse of the embedding.

    T maps symmetric vectors to symmetric ones, and likewise antisymmetric ones. About the middle
    of the vector these are the real and the imaginary part of its spectrum. Each part gets its
    own step lengths, which saves a quarter of the iterations and costs no FFT.
    """
    n, dtype = acf.shape[0], acf.dtype
    convolver = Convolver(n)
    centre = lax.complex(*convolver.nodes(dtype, (n - 1) / 2))
    # Cutting off a slow decay makes the spectrum ring. Lowering the sequence to end at zero stops
    # that, and changes the matrix by rank one only.
    floor = jnp.maximum(acf[-1], 0) if n > 1 else 0
    lowered = eigenvalues - floor * convolver.eigenvalues_of_ones(dtype)
    inverse = 1 / (jnp.abs(lowered) + jnp.finfo(dtype).eps * jnp.max(jnp.abs(lowered)))

    def apply(multiplier: Array, spectrum: Array) -> Array:
        moved = _scale_parts((multiplier, multiplier), spectrum) * centre
        return convolver.forward(convolver.backward(moved)) * centre.conj()

    def norms(weights: Array, spectrum: Array) -> Float[Array, " 2"]:
        return _sums(weights * spectrum.real**2, weights * spectrum.imag**2)

    def unfinished(state: tuple) -> Array:
        *_, energy, _, gained, iteration = state
        # The gains in energy add up to the first entry of the solution, which sets the scale.
        remaining = energy - tolerance**2 * gained
        return (remaining[0] + remaining[1] > 0) & (iteration < _MAX_ITERATIONS)

    def iterate(state: tuple) -> tuple:
        solution, residual, direction, energy, previous, gained, iteration = state
        direction = apply(inverse, residual) + _scale_parts(_ratio(energy, previous), direction)
        length = _ratio(energy, norms(eigenvalues, direction))
        solution = solution + _scale_parts(length, direction)
        residual = residual - _scale_parts(length, apply(eigenvalues, direction))
        remaining, gained = norms(inverse, residual), gained + length * energy
        return solution, residual, direction, remaining, energy, gained, iteration + 1

    zero, unit = jnp.zeros_like(centre), centre.conj()
    energy = norms(inverse, unit)
    start = (zero, unit, zero, energy, energy, jnp.zeros_like(energy), jnp.zeros((), jnp.int32))
    solution, residual, *_, iteration = lax.while_loop(unfinished, iterate, start)
    small = jnp.max(squared_modulus(residual)) < (1e4 * tolerance) ** 2
    column = convolver.unfold(convolver.backward(solution * centre))
    return column, small & (iteration < _MAX_ITERATIONS)


def _sums(*terms: Array) -> Float[Array, " terms"]:
    """Several sums in one pass. Separate sums would each write their terms to memory first."""
    zeros = tuple(jnp.zeros((), term.dtype) for term in terms)
    axes = range(terms[0].ndim)
    return jnp.stack(lax.reduce(terms, zeros, lambda a, b: tuple(map(jnp.add, a, b)), axes))


def _scale_parts(factors: Array | tuple[Array, Array], spectrum: Array) -> Array:
    return lax.complex(factors[0] * spectrum.real, factors[1] * spectrum.imag)


def _ratio(above: Array, below: Array) -> Array:
    """Zero for a part that has converged or is not positive definite, which then stands still."""
    return jnp.where(below > 0, above / below, 0)


def _szego_sum(predictor: Float[Array, " n"]) -> tuple[Array, Array, Array]:
    """The sum of k c[k]², c[0], and the share of the sum's last sixteenth, which shows aliasing."""
    convolver = Convolver(_OVERSAMPLING * predictor.shape[0] + _EXTRA_POINTS)
    # Long memory puts one root, 1 / r, very near the circle. It is divided out and added back
    # exactly.
    r, value_at_r = _root_near_one(predictor)
    real, imaginary = convolver.nodes(predictor.dtype, 1)
    root_factor = (1 - r * real) ** 2 + (r * imaginary) ** 2
    log_power = jnp.log(squared_modulus(convolver.spectrum(predictor)) / root_factor)
    coefficients = convolver.backward(lax.complex(log_power, jnp.zeros_like(log_power)))
    k = convolver.folding.positions()
    terms = k * coefficients**2
    total = jnp.sum(terms) + jnp.log((1 - r) * (1 + r)) - 2 * jnp.log(value_at_r)
    return total, coefficients[0, 0], jnp.sum(jnp.where(k >= convolver.n * 15 // 16, terms, 0))


def _root_near_one(predictor: Float[Array, " n"]) -> tuple[Array, Array]:
    """r and a(r), where 1 / r is a real root of a just above 1. Without such a root, r is 0."""
    n = predictor.shape[0]
    k = jnp.arange(n, dtype=predictor.dtype)
    # Newton's method on the Taylor polynomial of a(z) / z^(n/2) in x = n log z.
    moments = _sums(*(predictor * (k / n - 0.5) ** j / math.factorial(j) for j in range(_MOMENTS)))
    x = jnp.zeros((), predictor.dtype)
    for _ in range(_NEWTON_STEPS):
        value = slope = jnp.zeros_like(x)
        for j in reversed(range(_MOMENTS)):
            value, slope = value * x + moments[j], slope * x + value
        x = x - value / slope
    r = jnp.exp(-x / n)
    found = (r < 1) & (x < 4)
    # The identity holds for any r, root or not, as long as a(r) is exact.
    value = jnp.sum(predictor * jnp.exp(k * jnp.log(r)))
    return jnp.where(found, r, 0), jnp.where(found, value, 1)
