"""Keeping `custom_jvp` rules alive for higher derivatives."""

from collections.abc import Callable
from typing import Any

import jax


def with_rule_kept(function: Callable[..., Any], *arrays: Any) -> Any:
    """`function(*arrays)`, for a `custom_jvp` function that is called from a derivative rule.

    When JAX 0.10 takes a gradient through a `scan`, it inlines such calls and forgets their rules,
    so that second derivatives are silently wrong. It leaves a checkpoint's contents alone, but
    strips one checkpoint on the way. These save everything, and so cost nothing.
    """
    policy = jax.checkpoint_policies.everything_saveable
    for _ in range(2):
        function = jax.checkpoint(function, prevent_cse=False, policy=policy)
    return function(*arrays)
