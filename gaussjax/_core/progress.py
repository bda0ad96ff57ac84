"""Progress bars, which appear only when a run turns out to be long."""

import sys

from tqdm import tqdm

# The packages whose streams write to a cell's output.
_NOTEBOOKS = ("ipykernel", "marimo", "pyodide_kernel", "xeus_python_shell")


def progress_bar(description: str, total: int | None, enabled: bool | None) -> tqdm:
    """Always shown if `enabled`, and never if it is False.

    If it is None, the bar appears after a few seconds, in a terminal or a notebook.
    """
    delay = 0 if enabled else 5
    is_shown = _is_watched(sys.stderr) if enabled is None else enabled
    return tqdm(None, description, total, False, unit="step", delay=delay, disable=not is_shown)


def _is_watched(stream: object) -> bool:
    """Whether it redraws a line. A log would keep every state of the bar."""
    if any(kind.__module__.partition(".")[0] in _NOTEBOOKS for kind in type(stream).__mro__):
        return True
    try:
        return stream.isatty()  # type: ignore[attr-defined]
    except (AttributeError, ValueError):  # There is none, or it is closed.
        return False
