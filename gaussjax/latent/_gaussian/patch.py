"""A large Matérn field on a patch of its mesh, whose likelihood is a surrogate for the whole."""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Int

from gaussjax.latent._assembly.parameters import LatentParameters
from gaussjax.latent._assembly.placement import is_matrix
from gaussjax.latent._assembly.structure import Structure
from gaussjax.latent._meshes.mesh import Mesh
from gaussjax.latent._operators.matern import Matern
from gaussjax.latent._places import select

# On a smaller mesh, compiling the patch takes longer than the evaluations that it saves.
_FROM = 40_000
# The nodes of the patch, and those inside its margin.
_NODES, _INNER_NODES = 8_000, 6_000
_FEWEST_ROWS = 500


def on_patch(
    parameters: LatentParameters, structure: Structure, observed: Bool[np.ndarray, " n"]
) -> tuple[LatentParameters, Structure, Int[np.ndarray, " rows"]] | None:
    """The model of the rows around the middle of the data. None unless it is one plain field."""
    given, own, design = structure.fields[0], parameters.fields[0], structure.designs[0]
    operator = own.operator
    if len(structure.fields) > 1 or type(operator) is not Matern or operator.mesh.size < _FROM:
        return None
    mesh, parts = operator.mesh, (operator, *parameters.noises.values())
    extras = [*structure.labels, structure.partner, given.subset, given.values]
    extras += [getattr(part, "mixing", None) for part in parts]
    is_plain = all(extra is None for extra in extras) and not any(p._variations for p in parts)
    if not is_plain or is_matrix(given.at) or not isinstance(mesh, Mesh) or mesh.triangles is None:
        return None
    middle = np.median(mesh.vertices[design.columns[observed[design.rows]]], axis=0)
    rank = np.argsort(np.argsort(np.linalg.norm(mesh.vertices - middle, axis=1)))
    is_outside = np.bincount(design.rows, rank[design.columns] >= _INNER_NODES, len(observed))
    if len(rows := np.flatnonzero(observed & (is_outside == 0))) < _FEWEST_ROWS:
        return None
    kept = mesh.triangles[rank[mesh.triangles].max(axis=1) < _NODES]
    nodes, triangles = np.unique(kept, return_inverse=True)
    arguments = operator._arguments()
    arguments["mesh"] = Mesh(mesh.vertices[nodes], triangles.reshape(-1, 3))
    patch = Matern(**arguments)
    field = dataclasses.replace(given, operator=patch, noise=own.noise, at=select(given.at, rows))
    errors = None if structure.errors is None else structure.errors[rows]
    part = Structure([field], None, None, None, errors)
    return eqx.tree_at(lambda p: p.fields, parameters, part.place(parameters.noise)), part, rows
