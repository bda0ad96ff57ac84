"""Saving results, and loading them."""

import os
from collections.abc import Mapping
from typing import Any

from gaussjax.io._archive import read_archive, write_archive
from gaussjax.io._codec import Call, Decoder, Encoder, MissingFunction
from gaussjax.io._models import describe_model, model_builders
from gaussjax.io._results import KINDS, RESULT_BUILDERS, describe_result
from gaussjax.latent import Model
from gaussjax.process import GaussianProcess


def save(result: Any, path: str | os.PathLike) -> None:
    """Write a fit, a posterior, a table of fits or of scores, a spectral estimate, or a model.

    The file holds the model and the data, and so all that prediction needs. It appears under
    exactly this name, and only once it is complete.
    """
    if not isinstance(result, (*KINDS, GaussianProcess, Model)):
        raise ValueError(
            "gj.save takes a result or a model, and then a path, but got a "
            f"{type(result).__name__}."
        )
    encode = Encoder(_describe)
    write_archive(path, encode(result), encode.arrays)


def load(
    path: str | os.PathLike,
    *,
    functions: Mapping[str, Any] | None = None,
    formula: str | None = None,
) -> Any:
    """Read what `save` wrote. Nothing in the file is run as code.

    Args:
        path: the file.
        functions: your own functions and kernel classes that the result uses, by their names.
            A lambda is named `function`. If one is missing, the error names it.
        formula: that of a model from `Model.from_formula`, which is code too. Without it the
            model predicts from arrays, but not from data frames.
    """
    content, arrays = read_archive(path)
    decode = Decoder(model_builders(formula) | RESULT_BUILDERS, arrays, functions or {})
    try:
        result = decode(content)
    except MissingFunction:
        raise
    except (KeyError, TypeError, AttributeError, IndexError, ValueError, RecursionError) as error:
        raise ValueError(
            f"{os.fspath(path)} cannot be restored: {type(error).__name__}: {error}"
        ) from error
    if not isinstance(result, (*KINDS, GaussianProcess, Model)):
        raise ValueError(f"{os.fspath(path)} is damaged: it holds no result.")
    return result


def _describe(value: Any) -> Call:
    if (call := describe_result(value) or describe_model(value)) is None:
        raise ValueError(f"A {type(value).__name__} cannot be saved: {value!r}")
    return call
