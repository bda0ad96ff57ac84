"""Execute the notebooks, and fail if any cell does. It needs the `notebooks` extra."""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

_SECONDS_PER_CELL = 600


def environment() -> dict[str, str]:
    # Without ipywidgets, importing NumPyro warns about a progress bar that no notebook shows.
    defaults = {"PYTHONWARNINGS": "ignore:IProgress not found"}
    # A backend chosen for scripts would keep the pictures out of the notebook.
    return defaults | {k: v for k, v in os.environ.items() if k != "MPLBACKEND"}


def execute(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(
        notebook, timeout=_SECONDS_PER_CELL, record_timing=False, coalesce_streams=True
    )
    # An empty folder shows that the notebook needs no other file.
    with tempfile.TemporaryDirectory() as folder:
        return client.execute(cwd=folder, env=environment())


def store(notebook: nbformat.NotebookNode, path: Path) -> None:
    """Warnings hold local paths, so none may be stored. A finished progress bar leaves blanks."""
    for cell in notebook.cells:
        for output in [o for o in cell.get("outputs", ()) if o.get("name") == "stderr"]:
            if output.text.strip():
                raise ValueError(f"Not written, since a cell wrote to stderr:\n{output.text}")
            cell.outputs.remove(output)
    nbformat.write(notebook, path)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="by default, all in this folder")
    parser.add_argument("--write", action="store_true", help="store the new outputs")
    arguments, failures = parser.parse_args(), 0
    for path in arguments.paths or sorted(Path(__file__).parent.glob("*.ipynb")):
        start = time.perf_counter()
        try:
            notebook = execute(path)
            if arguments.write:
                store(notebook, path)
        except (
            CellExecutionError,
            CellTimeoutError,
            DeadKernelError,
            OSError,
            ValueError,
        ) as error:
            failures += 1
            print(f"{path.name} failed: {error}", file=sys.stderr, flush=True)
        else:
            print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
