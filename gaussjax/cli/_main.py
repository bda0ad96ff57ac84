"""The entry point. Most of a short run goes to imports, so they start here."""

import gc
from collections.abc import Sequence


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status: 0, or 1 for bad data or files, or 2 for bad flags."""
    # Imports make no garbage, and searching their objects for it would add a quarter to the time.
    owns_process = argv is None and gc.isenabled()
    if owns_process:
        gc.disable()
    try:
        from gaussjax.cli._run import run
    finally:
        if owns_process:
            gc.freeze()
            gc.enable()
    return run(argv)
