"""Reading the files of earlier format versions."""

import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro.distributions.transforms import AffineTransform

from gaussjax._data.columns import Column
from gaussjax._data.labels import as_objects, distinct
from gaussjax.inference._recipe import Recipe
from gaussjax.latent._operators.effects import Levels

# The arguments of a call, already built. A step returns them as the next version has them.
Stored = dict[str, Any]


def _fit(stored: Stored) -> Stored:
    """Version 1 has the method of a fit, but not its priors."""
    had_priors = stored["method"] == "map" or bool(stored["coordinates"])
    arguments = {"method": "reml" if stored["method"] == "reml" else "ml"}
    return stored | {"recipe": Recipe("fit", arguments, ("priors",) * had_priors)}


def _stochastic_fit(stored: Stored) -> Stored:
    """Version 1 does not name the key's implementation, but the size of its data tells."""
    impl = "threefry2x32" if len(stored["key"]) == 2 else "rbg"
    key = jax.random.wrap_key_data(stored["key"], impl=impl)
    return _fit(stored) | {"key": key}


def _posterior(stored: Stored) -> Stored:
    chains, draws = stored["diverging"].shape
    arguments = {"priors": stored["priors"], "num_samples": draws, "num_chains": chains}
    function = "hmc" if stored["sampler"] == "NUTS" else "sgld"
    return stored | {"recipe": Recipe(function, arguments)}


def _shifted(stored: Stored) -> Stored:
    base = stored["base"]
    shift = AffineTransform(stored["loc"], stored["scale"], domain=base.support)
    return {"base_distribution": base, "transforms": [shift]}


def _formula(stored: Stored) -> Stored:
    """Version 1 has no record of the columns' types, but their values tell."""
    source, columns, text = dict(stored["source"]), [], stored["text"]
    # It lacks columns such as Sepal.Length. As a plain term, one needs no values to be restored.
    count = max((len(v[0] if isinstance(v, tuple) else v) for v in source.values()), default=1)
    terms = [term.strip(" `") for term in re.split(r"[+*:]|\s-", text.partition("~")[2])]
    for term in terms:
        if re.fullmatch(r"[^\W\d]\w*\.[\w.]*", term) and terms.count(term) == text.count(term):
            source.setdefault(term, np.ones(count))
    for name, values in source.items():
        if isinstance(values, tuple):
            source[name], levels, is_ordered = values
            columns.append(Column(name, "category", tuple(as_objects(levels)), is_ordered))
        else:
            columns.append(Column.of(name, values))
    fields = {name: (*named, None) for name, named in stored["fields"].items()}
    return stored | {"source": source, "columns": tuple(columns), "fields": fields}


def _field(stored: Stored) -> Stored:
    """Version 1 holds levels that are dates in nanoseconds as counts."""
    arrays = [part for part in jax.tree.leaves(stored["at"]) if isinstance(part, np.ndarray)]
    for dates in (array for array in arrays if array.dtype in ("M8[ns]", "m8[ns]")):

        def dated(node: Any, dates: np.ndarray = dates) -> Any:
            if not isinstance(node, Levels) or not set(dates.ravel().tolist()) & set(node.levels):
                return node
            return node._with_levels(distinct(np.array(node.levels).astype(dates.dtype)))

        operator = jax.tree.map(dated, stored["operator"], is_leaf=lambda n: isinstance(n, Levels))
        stored = stored | {"operator": operator}
    return stored


# By the name of a call in version 1: its name in version 2, and the step.
_FROM_VERSION_1: dict[str, tuple[str, Callable[[Stored], Stored]]] = {
    "Fit": ("Fit", _fit),
    "ManyFits": ("ManyFits", _fit),
    "StochasticFit": ("StochasticFit", _stochastic_fit),
    "Posterior": ("Posterior", _posterior),
    "CrossValidation": ("CrossValidation", lambda stored: stored | {"warnings": ()}),
    "Domain": ("Domain", lambda stored: stored | {"names": None}),
    "shifted": ("numpyro.TransformedDistribution", _shifted),
    "formula": ("formula", _formula),
    "latent.Field": ("latent.Field", _field),
}


def migrated(builders: dict[str, Callable], version: int) -> dict[str, Callable]:
    """The builders for a file of this version, given those of the present one."""

    def after(name: str, step: Callable[[Stored], Stored]) -> Callable:
        return lambda **stored: builders[name](**step(stored))

    steps = _FROM_VERSION_1 if version == 1 else {}
    return builders | {old: after(*new) for old, new in steps.items()}
