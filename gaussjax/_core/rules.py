"""Keeping `custom_jvp` rules alive for higher derivatives."""

from collections.abc import Callable
from typing import Any

import jax


def with_rule_kept(function: Callable[..., Any], *arrays: Any) -> Any:
    """`function(*arrays)`, for a `custom_jvp` function that is called from a derivative rule.

    When JAX 0.10 takes a gradient through a `scan`, it inlines such calls and forgets their rules,
    so that second derivatives are silently wrong. It leaves a checkpoint's contents alone, but
    strips one checkpoint on the way. These save the call's results, so it is not repeated.
    """
    for _ in range(2):
        function = jax.checkpoint(function, prevent_cse=False, policy=_is_call_with_rule)
    return function(*arrays)


def _is_call_with_rule(primitive: Any, *_: Any, **__: Any) -> bool:
    # Saving everything would fail on complex values.
    return primitive.name == "custom_jvp_call"
