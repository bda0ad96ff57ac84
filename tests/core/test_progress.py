import io
import sys

import pytest

from gaussjax._core.progress import progress_bar


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Cell(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize("kind", [io.StringIO, Terminal, Cell])
@pytest.mark.parametrize("enabled", [None, True, False])
def test_a_long_run_shows_a_bar_only_where_one_is_wanted(kind, enabled, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := kind())
    with progress_bar("fit", 10, enabled) as bar:
        assert bool(stream.getvalue()) == bool(enabled)
        bar.delay = bar.mininterval = 0
        bar.update()
    assert ("1/10" in stream.getvalue()) == (
        kind is not io.StringIO if enabled is None else enabled
    )


def test_a_program_without_standard_error_has_no_bar(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert progress_bar("fit", 10, None).disable
