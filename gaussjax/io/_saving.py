"""Saving results, and loading them."""

import json
import os
import warnings
from collections.abc import Mapping
from typing import Any, TypeAlias

from gaussjax._core.checks import is_concrete
from gaussjax.inference import CrossValidation, Fit, ManyFits, Posterior
from gaussjax.io._archive import Archive, read_archive, write_archive
from gaussjax.io._codec import Call, Decoder, Encoder, MissingFunction
from gaussjax.io._migration import migrated
from gaussjax.io._models import describe_model, model_builders
from gaussjax.io._pandas import PANDAS_BUILDERS, describe_pandas
from gaussjax.io._priors import describe_prior, prior_builders
from gaussjax.io._results import KINDS, describe_result, result_builders
from gaussjax.io._values import VALUE_BUILDERS, describe_value
from gaussjax.latent import Model
from gaussjax.process import GaussianProcess
from gaussjax.spectral import SpectralDensity

Saved: TypeAlias = (
    Fit | ManyFits | Posterior | CrossValidation | SpectralDensity | GaussianProcess | Model
)


def save(result: Saved, path: str | os.PathLike) -> None:
    """Write a fit, a posterior, a table of fits or of scores, a spectral estimate, or a model.

    The file holds the model and the data, and so all that prediction needs. It appears under
    exactly this name, and only once it is complete. What `load` could not restore is refused.

    Args:
        result: what to save.
        path: the file. An older one is replaced.

    Returns:
        None.

    Raises:
        ValueError: if it holds something that could not be loaded again.

    Example:
        gj.save(fit, "fit.npz")
    """
    if not isinstance(result, (*KINDS, GaussianProcess, Model)):
        raise ValueError(
            "gj.save takes a result or a model, and then a path, but got a "
            f"{type(result).__name__}."
        )
    if not is_concrete(result):
        raise ValueError("gj.save needs the values of the parameters, so call it outside jit.")
    name, encode = _read_path(path), Encoder(_describe)
    # Through its text, as `load` will see it.
    archive = Archive(json.loads(json.dumps(encode(result))), encode.arrays)
    # Now the result still exists, and the user can do something about it.
    with warnings.catch_warnings(action="ignore"):
        _restore(archive, encode.functions, None, f"This {type(result).__name__} was not saved. It")
    write_archive(name, archive)


def load(
    path: str | os.PathLike,
    *,
    functions: Mapping[str, object] | None = None,
    formula: str | None = None,
) -> Any:
    """Read what `save` wrote. Nothing in the file is run as code.

    Args:
        path: the file.
        functions: your own functions and classes that the result uses, by their names.
            A lambda is named `function`. If one is missing, the error names it. A fit's
            `optimizer` is needed only to repeat it, in `cross_validate(refit=True)`.
        formula: that of a model from `Model.from_formula`, which is code too. Without it the
            model predicts from arrays, but not from data frames.

    Returns:
        The result or the model, as it was saved.

    Raises:
        ValueError: for a damaged, foreign or newer file, a function that is not given, or a float64
            file while float64 is off.

    Example:
        gj.save(fit, "fit.npz")
        gj.load("fit.npz").forecast(3).mean
    """
    if not isinstance(functions, Mapping | None):
        raise ValueError(f"functions must be a dict from names to functions, not {functions!r}.")
    name = _read_path(path)
    result = _restore(read_archive(name), functions or {}, formula, name)
    if not isinstance(result, (*KINDS, GaussianProcess, Model)):
        raise ValueError(f"{name} is damaged: it holds no result.")
    return result


def _read_path(path: Any) -> str:
    if not isinstance(path, str | bytes | os.PathLike) or not os.fspath(path):
        raise ValueError(f"path must be the name of a file, but is {path!r}.")
    return os.fsdecode(path)


def _describe(value: Any) -> Call | None:
    # pandas comes first, since its dates are Python's too.
    kinds = (describe_pandas, describe_value, describe_result, describe_prior, describe_model)
    return next(filter(None, (describe(value) for describe in kinds)), None)


def _restore(
    archive: Archive, functions: Mapping[str, Any], formula: str | None, subject: str
) -> Any:
    builders = VALUE_BUILDERS | PANDAS_BUILDERS | result_builders(functions)
    builders |= prior_builders(functions) | model_builders(formula)
    try:
        decode = Decoder(migrated(builders, archive.version), archive.arrays, functions)
        return decode(archive.content)
    except (MissingFunction, ImportError):
        raise
    except Exception as error:  # The constructors include NumPyro's, pandas' and the user's.
        raise ValueError(
            f"{subject} cannot be restored: {type(error).__name__}: {error}"
        ) from error
