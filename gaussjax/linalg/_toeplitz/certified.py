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
from jaxtyping import Array, Bool, Float, Int

from gaussjax.linalg._fft.fourier import Convolver, squared_modulus

_MAX_ITERATIONS = 40
_OVERSAMPLING = 3
_EXTRA_POINTS = 560
_MOMENTS = 10
_NEWTON_STEPS = 4


@jax.jit
def certified(
    acf: Float[Array, " n"],
    eigenvalues: Float[Array, "rows columns"],
    used: Int[Array, ""] | None = None,
) -> tuple[Float[Array, " n"], Float[Array, ""], Bool[Array, ""]]:
    """The first column of T⁻¹, log det T, and whether both can be trusted. acf[0] must be 1."""
    convolver = Convolver(acf.shape[0], used)
    n = convolver.length
    # About 1e-11 in float64.
    tolerance = float(jnp.finfo(acf.dtype).eps) ** 0.7
    column, solved = _first_inverse_column(convolver, acf, eigenvalues, tolerance)
    total, mean_log, tail = _szego_sum(column / column[0], n)
    # A mean of zero says that a has no root in the unit disc, so that T is positive definite.
    stable = (column[0] > 0) & (jnp.abs(mean_log) < 1e3 * tolerance)
    resolved = tail < 4 * tolerance * n
    return column, total - n * jnp.log(column[0]), solved & stable & resolved


def _first_inverse_column(
    convolver: Convolver, acf: Float[Array, " n"], eigenvalues: Array, tolerance: float
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """Conjugate gradients on spectra, preconditioned by the inverse of the embedding.

    T maps symmetric vectors to symmetric ones, and likewise antisymmetric ones. About the middle
    of the vector these are the real and the imaginary part of its spectrum. Each part gets its
    own step lengths, which saves a quarter of the iterations and costs no FFT.
    """
    n, dtype = convolver.length, acf.dtype
    centre = lax.complex(*convolver.nodes(dtype, (n - 1) / 2))
    # Cutting off a slow decay makes the spectrum ring. The preconditioner embeds the sequence
    # lowered to end at zero, and restores the constant by Sherman and Morrison's formula.
    floor, half_sine = acf[n - 1] * (n > 1), convolver.nodes(dtype, 0.5)[1]
    ones = convolver.nodes(dtype, n / 2)[1] / half_sine
    lowered = jnp.abs(eigenvalues - floor * convolver.nodes(dtype, n - 0.5)[1] / half_sine)
    inverse = 1 / (lowered + jnp.finfo(dtype).eps * jnp.max(lowered))
    weight = floor / jnp.maximum(1 + floor * jnp.mean(inverse * ones**2), 0.01) / convolver.size

    def apply(multiplier: Array, spectrum: Array) -> Array:
        moved = _scale_parts((multiplier, multiplier), spectrum) * centre
        return convolver.forward(convolver.backward(moved)) * centre.conj()

    def measure(residual: Array) -> Float[Array, " 3"]:
        """The two parts' energies under the preconditioner, and the constant's share."""
        real, imaginary = residual.real, residual.imag
        even, odd, along = _sums(inverse * real**2, inverse * imaginary**2, inverse * ones * real)
        return jnp.stack([even - weight * along**2, odd, weight * along])

    def open_energy(measures: Array, gained: Array) -> Float[Array, " 2"]:
        # The gains in energy add up to the first entry of the solution, which sets the scale.
        # A part that has converged must stand still, or it would chase the other's rounding error.
        return jnp.where(measures[:2] > tolerance**2 * (gained[0] + gained[1]), measures[:2], 0)

    def unfinished(state: tuple) -> Array:
        *_, measures, _, gained, iteration = state
        energy = open_energy(measures, gained)
        return (energy[0] + energy[1] > 0) & (iteration < _MAX_ITERATIONS)

    def iterate(state: tuple) -> tuple:
        solution, residual, direction, measures, previous, gained, iteration = state
        energy = open_energy(measures, gained)
        preconditioned = apply(inverse, residual - measures[2] * ones)
        direction = preconditioned + _scale_parts(_ratio(energy, previous), direction)
        curvature = _sums(eigenvalues * direction.real**2, eigenvalues * direction.imag**2)
        length = _ratio(energy, jnp.stack(curvature))
        solution = solution + _scale_parts(length, direction)
        residual = residual - _scale_parts(length, apply(eigenvalues, direction))
        gained = gained + length * energy
        return solution, residual, direction, measure(residual), energy, gained, iteration + 1

    zero, unit, nothing = jnp.zeros_like(centre), centre.conj(), jnp.zeros(2, dtype)
    start = (zero, unit, zero, measure(unit), nothing, nothing, jnp.zeros((), jnp.int32))
    solution, residual, *_, iteration = lax.while_loop(unfinished, iterate, start)
    column, spill = convolver.backward_with_spill(solution * centre)
    # The residual is that of the recurrence. It is the true one if nothing has leaked from the
    # first n entries of the solution into the padding.
    error, leak = _sums(squared_modulus(residual), spill**2)
    is_small = error < convolver.size * (1e3 * tolerance) ** 2
    is_true = leak < (tolerance * column[0, 0]) ** 2
    return convolver.unfold(column), is_small & is_true & (iteration < _MAX_ITERATIONS)


def _sums(*terms: Array) -> tuple[Array, ...]:
    """Several sums in one pass. Separate sums would each write their terms to memory first."""
    zeros = tuple(jnp.zeros((), term.dtype) for term in terms)
    axes = range(terms[0].ndim)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(jnp.add, a, b)), axes)


def _scale_parts(factors: Array | tuple[Array, Array], spectrum: Array) -> Array:
    return lax.complex(factors[0] * spectrum.real, factors[1] * spectrum.imag)


def _ratio(above: Array, below: Array) -> Array:
    """Zero for a part that has converged or is not positive definite, which then stands still."""
    return jnp.where(below > 0, above / below, 0)


def _szego_sum(predictor: Float[Array, " n"], n: int | Array) -> tuple[Array, Array, Array]:
    """The sum of k c[k]², c[0], and the share of the sum's last sixteenth, which shows aliasing."""
    convolver = Convolver(_OVERSAMPLING * predictor.shape[0] + _EXTRA_POINTS)
    # Long memory puts one root, 1 / r, very near the circle. It is divided out, and added back.
    r, value_at_r = _root_near_one(predictor, n)
    real, imaginary = convolver.nodes(predictor.dtype, 1)
    root_factor = (1 - r * real) ** 2 + (r * imaginary) ** 2
    log_power = jnp.log(squared_modulus(convolver.spectrum(predictor)) / root_factor)
    coefficients = convolver.backward(lax.complex(log_power, jnp.zeros_like(log_power)))
    k = convolver.folding.positions()
    terms = k * coefficients**2
    total = jnp.sum(terms) + jnp.log((1 - r) * (1 + r)) - 2 * jnp.log(value_at_r)
    return total, coefficients[0, 0], jnp.sum(jnp.where(k >= convolver.n * 15 // 16, terms, 0))


def _root_near_one(predictor: Float[Array, " n"], n: int | Array) -> tuple[Array, Array]:
    """r and a(r), where 1 / r is a real root of a just above 1. Without such a root, r is 0."""
    k = jnp.arange(len(predictor), dtype=predictor.dtype)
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
