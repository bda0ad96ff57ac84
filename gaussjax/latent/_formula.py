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

    fixed_effects: Any
    fields: tuple[Field, ...]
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
        return cls(specification, tuple(fields), groups, replicates), np.array(y)

    @property
    def has_intercept(self) -> bool:
        return "Intercept" in self.fixed_effects.column_names

    @property
    def covariate_names(self) -> tuple[str, ...]:
        return tuple(name for name in self.fixed_effects.column_names if name != "Intercept")

    def covariates(self, data: Any) -> Float[np.ndarray, "n k"] | None:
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


def _evaluate(side: Any, data: Any) -> Any:
    return side.get_model_matrix(data, na_action="ignore")


def _check_complete(side: Any, data: Any) -> None:
    for name in sorted(set(map(str, side.required_variables)) & set(data.columns)):
        refuse(
            data[name].isna().to_numpy(),
            f"the covariate {name!r} is missing. Only the response may be.",
        )
