"""The command line: `gaussjax fit`, `gaussjax compare` and `gaussjax simulate`."""

from gaussjax.cli._main import main

__all__ = ["main"]
