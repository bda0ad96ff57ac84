"""Reading a model's inputs from the columns of a data frame."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from gaussjax._checks import as_numbers, import_extra
from gaussjax.latent._field import Field
from gaussjax.latent._rows import refuse


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "iloc")


def from_columns(value: Any, data: Any) -> Any:
    """A column for a name, and an array for a list of names. Anything else stays as it is."""
    if isinstance(value, tuple) and not _are_names(value):
        return tuple(from_columns(part, data) for part in value)
    if not isinstance(value, str) and not _are_names(value):
        return value
    for name in [value] if isinstance(value, str) else value:
        if name not in data.columns:
            raise ValueError(
                f"data has no column {name!r}. Its columns are {', '.join(map(str, data.columns))}."
            )
    return data[value if isinstance(value, str) else list(value)].to_numpy()


def _are_names(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(part, str) for part in value)


@dataclasses.dataclass(frozen=True, eq=False)
class Formula:
    """What turns a data frame into rows of a model, whether for the fit or for a prediction."""

    text: str
    # The columns that fixed its levels and its centring. They rebuild it after a file is loaded.
    source: dict[str, np.ndarray | tuple]
    # Formulaic's specification, or None if a file was loaded without the formula.
    fixed_effects: Any
    # The column names of each field: its `at` and its `replicates`.
    fields: dict[str, tuple[Any, Any]]
    groups: Any
    replicates: Any

    @classmethod
    def read(
        cls, formula: str, data: Any, fields: Sequence[Field], groups: Any, replicates: Any
    ) -> tuple["Formula", Float[np.ndarray, " n"]]:
        """It and the response."""
        formulaic = import_extra("formulaic", "formula")
        if not is_frame(data):
            raise ValueError(f"data must be a pandas data frame, but is a {type(data).__name__}.")
        try:
            sides = formulaic.Formula(formula)
            if not hasattr(sides, "lhs"):
                raise ValueError(
                    f"The formula needs a response, as in 'y ~ x', but is {formula!r}."
                )
            response = _evaluate(sides.lhs, data)
            _check_complete(sides.rhs, data)
            specification = _evaluate(sides.rhs, data).model_spec
        except formulaic.errors.FormulaicError as error:
            raise ValueError(f"The formula {formula!r} cannot be evaluated: {error}") from None
        if response.shape[1] != 1:
            raise ValueError(f"The response must be one column of numbers, not {list(response)}.")
        y = as_numbers(response.iloc[:, 0], "The response")
        used = set(map(str, specification.required_variables)) & set(data.columns)
        source = {name: _plain(data[name]) for name in sorted(used)}
        named = {field.name: (field.at, field.replicates) for field in fields}
        return cls(formula, source, specification, named, groups, replicates), np.array(y)

    def _arguments(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in ("text", "source", "fields", "groups", "replicates")
        }

    @classmethod
    def _restored(cls, given: str | None, **stored: Any) -> "Formula":
        if given is None:
            return cls(fixed_effects=None, **stored)
        if given != stored["text"]:
            raise ValueError(f"The model's formula is {stored['text']!r}, not {given!r}.")
        formulaic, pandas = (import_extra(name, "formula") for name in ("formulaic", "pandas"))
        columns = {
            k: pandas.Categorical(*v) if isinstance(v, tuple) else v
            for k, v in stored["source"].items()
        }
        matrix = _evaluate(formulaic.Formula(given).rhs, pandas.DataFrame(columns))
        return cls(fixed_effects=matrix.model_spec, **stored)

    @property
    def has_intercept(self) -> bool:
        return "Intercept" in self.fixed_effects.column_names

    @property
    def covariate_names(self) -> tuple[str, ...]:
        return tuple(name for name in self.fixed_effects.column_names if name != "Intercept")

    def covariates(self, data: Any) -> Float[np.ndarray, "n k"] | None:
        if self.fixed_effects is None:
            raise ValueError(
                "To predict from a data frame, load the file with its formula: "
                f"gj.load(path, formula={self.text!r})."
            )
        if not self.covariate_names:
            return None
        errors = import_extra("formulaic.errors", "formula")
        _check_complete(self.fixed_effects, data)
        with warnings.catch_warnings():
            # Unknown levels would silently become the reference level.
            warnings.simplefilter("error", errors.DataMismatchWarning)
            try:
                matrix = self.fixed_effects.get_model_matrix(data)
            except (errors.FormulaicError, errors.DataMismatchWarning) as error:
                raise ValueError(f"The formula does not fit these data: {error}") from None
        return np.asarray(matrix[list(self.covariate_names)], float)


def resolved(field: Field, data: Any) -> Field:
    parts = {
        name: from_columns(getattr(field, name), data) for name in ("at", "subset", "replicates")
    }
    return dataclasses.replace(field, **parts)


def _plain(column: Any) -> np.ndarray | tuple:
    """Its values, and for a categorical column the order of its levels."""
    if not hasattr(column, "cat"):
        return column.to_numpy()
    return np.asarray(column), np.asarray(column.cat.categories), bool(column.cat.ordered)


def _evaluate(side: Any, data: Any) -> Any:
    return side.get_model_matrix(data, na_action="ignore")


def _check_complete(side: Any, data: Any) -> None:
    for name in sorted(set(map(str, side.required_variables)) & set(data.columns)):
        refuse(
            data[name].isna().to_numpy(),
            f"the covariate {name!r} is missing. Only the response may be.",
        )
