"""Matplotlib is optional."""

import subprocess
import sys

import pytest

from gaussjax import plot

WITHOUT_MATPLOTLIB = """
import sys
sys.modules["matplotlib"] = None
from gaussjax import plot
plot.paths([0, 1], [0, 1])
"""


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install .*\[plot\]"):
        plot.paths([0, 1], [0, 1])


@pytest.mark.sole_check
@pytest.mark.study
def test_only_drawing_needs_matplotlib():
    run = subprocess.run([sys.executable, "-c", WITHOUT_MATPLOTLIB], capture_output=True, text=True)
    assert run.stderr.splitlines()[-1].startswith("ImportError: This needs matplotlib")
    assert "[plot]" in run.stderr
