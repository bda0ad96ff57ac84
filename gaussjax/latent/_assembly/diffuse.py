"""The exact diffuse start of random walks: a flat prior for their levels and slopes.

The likelihood is then that of the differences (Durbin and Koopman 2012, chapter 5). Constraints
remain only where they change no fitted value: on polynomials that the data do not determine, and
to say how a polynomial is shared with the coefficients that span it too.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.linalg import block_diag

from gaussjax._core.checks import warn
from gaussjax._core.module import AnyArray
from gaussjax._data.rows import name_rows
from gaussjax._model.identifiability import count_unknowns
from gaussjax._model.regression import design_blocks
from gaussjax.latent._assembly.parameters import LatentParameters
from gaussjax.latent._assembly.structure import Structure, to_device
from gaussjax.latent._assembly.system import DiffuseStart, System
from gaussjax.latent._operators.base import Polynomials, filter_or_identity
from gaussjax.linalg import SparseMatrix

# The sine of an angle below which a column lies in the span of others.
_ALIASED = 1e-6


class _Walks(NamedTuple):
    """The polynomials of all diffuse fields, as their values Z W show them."""

    basis: sparse.csr_array
    coefficients: sparse.csr_array
    # The same in the nodes W, and the coefficients that Z hides.
    of_nodes: sparse.csr_array
    hidden: sparse.csr_array
    # The field of each polynomial, and whether each value belongs to such a field.
    field: np.ndarray
    is_walk: np.ndarray


def _walks(structure: Structure) -> _Walks:
    parts, is_walk = [], []
    for own, matrices in zip(structure.polynomials, structure.outlines, strict=True):
        pattern = filter_or_identity(matrices)._pattern
        height, width = pattern.shape
        is_walk.append(np.full(height, own is not None))
        none = sparse.csr_array((width, 0))
        basis, coefficients, _ = own or Polynomials(none, none.T, 0.0)
        # A moving average has nodes before its first value, which none of its rows ends on.
        node = np.arange(width) if height == width else pattern.columns[pattern.starts[1:] - 1]
        shows = abs(basis[node]).sum(axis=0) > 0
        seen, hidden = np.flatnonzero(shows), np.flatnonzero(~shows)
        basis, coefficients = basis[:, seen], sparse.csr_array(coefficients)
        parts.append((basis[node], coefficients[seen][:, node], basis, coefficients[hidden]))
    field = np.repeat(np.arange(len(parts)), [part[0].shape[1] for part in parts])
    joined = (sparse.csr_array(sparse.block_diag(own)) for own in zip(*parts, strict=True))
    return _Walks(*joined, field, np.concatenate(is_walk))  # type: ignore[call-arg]


def _at_data(
    structure: Structure, walks: _Walks, observed: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray, sparse.csr_array, sparse.csr_array]:
    """The design A, scales that give the columns of A N unit length, and then N and A N."""
    whole = sparse.csr_array(structure.joined(structure.designs, structure.count).to_scipy())
    reads = whole[np.flatnonzero(observed)]
    norms, of_basis = (np.sqrt((m * m).sum(axis=0)) for m in (reads @ walks.basis, walks.basis))
    scale = 1 / np.where(norms > 0, norms, of_basis)
    basis = walks.basis @ sparse.diags_array(scale)
    return reads, scale, basis, reads @ basis


def _inverse_and_null(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(gram)
    is_null = values < _ALIASED**2
    return vectors[:, ~is_null] / values[~is_null] @ vectors[:, ~is_null].T, vectors[:, is_null]


def _log_volume(columns: np.ndarray) -> float:
    return float(np.log(np.abs(np.diagonal(np.linalg.qr(columns, mode="r")))).sum())


def _aliased(
    design: Float[np.ndarray, "seen p"], flat: sparse.csr_array, inverse: np.ndarray
) -> tuple[Float[np.ndarray, "seen j"], float]:
    """Orthonormal columns in both spans, and the log volume of the coefficients that give them."""
    lengths = np.linalg.norm(design, axis=0)
    lengths = np.where(lengths > 0, lengths, 1)
    basis, sizes, turn = np.linalg.svd(design / lengths, full_matrices=False)
    kept = sizes > 1e-11
    left = basis = basis[:, kept]
    for _ in range(2):
        left = left - flat @ (inverse @ (flat.T @ left))
    _, sines, directions = np.linalg.svd(left, full_matrices=False)
    inside = directions[sines < _ALIASED].T
    return basis @ inside, _log_volume((turn.T / lengths[:, None])[:, kept] / sizes[kept] @ inside)


def free_design(
    parameters: LatentParameters, covariates: AnyArray | None, count: int
) -> Float[np.ndarray, "n p"]:
    """That of the coefficients which a fit estimates."""
    slots = {slot.name: slot for slot in parameters._slots()}
    blocks = design_blocks(np.arange(count), covariates).items()
    return np.hstack(
        [v.reshape(count, -1)[:, slots[k].free_positions(parameters)] for k, v in blocks]
    )


def aliased_design(
    parameters: LatentParameters,
    structure: Structure,
    covariates: AnyArray | None,
    observed: Bool[np.ndarray, " n"],
) -> Float[np.ndarray, "n j"]:
    """The combinations of the free coefficients' columns that the walks span too."""
    if not any(structure.polynomials):
        return np.zeros((structure.count, 0))
    _, _, _, flat = _at_data(structure, _walks(structure), observed)
    design = free_design(parameters, covariates, structure.count)[observed]
    columns = _aliased(design, flat, _inverse_and_null((flat.T @ flat).toarray())[0])[0]
    aliased = np.zeros((structure.count, columns.shape[1]))
    aliased[observed] = columns
    return aliased


def first_readings(structure: Structure, order: Int[np.ndarray, " m"]) -> list[int]:
    """The rows that, taken in this order, each tell a level or a slope for the first time."""
    observed = np.isin(np.arange(structure.count), order)
    flat = _at_data(structure, _walks(structure), observed)[3]
    rank = flat.shape[1] - _inverse_and_null((flat.T @ flat).toarray())[1].shape[1]
    known = np.zeros((0, flat.shape[1]))
    firsts: list[int] = []
    for row, place in zip(order, np.argsort(np.argsort(order)), strict=True):
        if len(firsts) == rank:
            break
        new = reading = flat[[place]].toarray()[0]
        for _ in range(2):
            new = new - known.T @ (known @ new)
        if np.linalg.norm(new) > _ALIASED**1.5 * np.linalg.norm(reading):
            known = np.vstack([known, new / np.linalg.norm(new)])
            firsts.append(row)
    return firsts


def system_given(
    parameters: LatentParameters | None,
    structure: Structure,
    observed: Bool[np.ndarray, "*batch n"],
    design: Float[np.ndarray, "n p"] | None = None,
) -> System:
    """The system for these data. The coefficients of `design` may share the walks' polynomials.

    A batch of masks suits only a model without a diffuse start. With `parameters`, it falls back
    on constraints if too few data would be left to estimate them.
    """
    if not any(structure.polynomials):
        return structure.system
    walks, rows = _walks(structure), np.flatnonzero(observed)
    reads, scale, basis, flat = _at_data(structure, walks, observed)
    gram = (flat.T @ flat).toarray()
    inverse, null = _inverse_and_null(gram)
    dimension = len(gram) - null.shape[1]
    if parameters and _leaves_too_little(parameters, len(rows), dimension, len(set(walks.field))):
        return structure.system

    # Each field's polynomial is its least-squares fit at the data, or else over all its nodes.
    gauges = np.zeros((reads.shape[1], null.shape[1]))
    ends = np.cumsum([0, *(own.shape[1] for own in structure.designs)])
    for k in set(walks.field) if null.size else ():
        own, values = np.flatnonzero(walks.field == k), slice(ends[k], ends[k + 1])
        unseen = _inverse_and_null(gram[np.ix_(own, own)])[1]
        of_nodes = unseen @ (unseen.T @ null[own]) / scale[own, None]
        gauges[values] = (reads.T @ (flat[:, own] @ null[own]))[values]
        gauges += walks.coefficients[own].T @ of_nodes
    log_volume = np.linalg.slogdet((basis @ null).T @ gauges)[1] - _log_volume(
        scale[:, None] * null
    )
    aliased, of_coefficients = _aliased(
        np.zeros((len(rows), 0)) if design is None else design[rows], flat, inverse
    )
    probe = basis @ (null @ np.random.default_rng(0).normal(size=null.shape[1]))
    has_filter = structure.filter is not None
    start = DiffuseStart(
        gauges=gauges,
        shares=walks.is_walk[:, None] * (reads.T @ aliased),
        filter=structure.filter and (structure.filter.rows, structure.filter.columns),
        polynomials=(walks.coefficients.T.toarray(), walks.of_nodes.toarray())
        if has_filter
        else None,
        log_volumes=np.array(
            [log_volume - sum(p.logdet for p in structure.polynomials if p), -of_coefficients]
        ),
        undetermined=probe if null.size else None,
        dimension=dimension,
    )
    kept = [
        np.zeros((0, size)) if own or sums is None or fixed is not None else sums
        for own, sums, fixed, size in zip(
            structure.polynomials,
            structure.constraints,
            structure.fixed_values,
            structure.sizes,
            strict=True,
        )
    ]
    constraints, start = to_device((np.vstack([block_diag(*kept), walks.hidden.toarray()]), start))
    return dataclasses.replace(structure.system, constraints=constraints, diffuse=start)


def _leaves_too_little(
    parameters: LatentParameters, count: int, dimension: int, fields: int
) -> bool:
    """As when a walk at each node of a mesh has more levels than there are data."""
    unknowns = count_unknowns(parameters)
    if dimension <= 2 * fields or not 0 < unknowns >= count - dimension:
        return False
    warn(
        f"The unknown levels and slopes of the random walks would take up {dimension} of the "
        f"{count} observed values, so each walk is constrained to sum to zero instead. Its "
        "forecasts then depend on its number of nodes. Pass constrained=True to ask for that, or "
        "constrained=False for walks that start at zero."
    )
    return True


def warn_of_unknown_levels(system: System, design: SparseMatrix) -> None:
    """Where new rows read a polynomial that the data say nothing of, the true sd is infinite."""
    if system.diffuse is None or system.diffuse.undetermined is None:
        return
    reads, probe = design.to_scipy(), np.asarray(system.diffuse.undetermined, float)
    noise = _ALIASED * np.abs(probe).max() * abs(reads).sum(axis=1)
    if len(rows := np.flatnonzero(np.abs(reads @ probe) > np.ravel(noise))):
        warn(
            f"The data do not determine the level or slope of the random walk that is read by "
            f"{name_rows(rows)}. It is taken as zero, so the sd there is too small. For a walk at "
            "each site or replicate that can predict new ones, pass constrained=False, and add a "
            "field for the starting levels."
        )
