"""A program that was written against a release keeps working."""

import json

import pytest

from tests.manual import assert_runs
from tests.released.interface import FOLDER, arguments_of, breaks, describe

RECORDS = sorted(FOLDER.glob("*/interface.json"))
PROGRAMS = sorted(FOLDER.glob("*/programs/*.py"))
# The released default gave wrong forecasts. A call that names it keeps its result.
CORRECTIONS = [f"gaussjax.latent.RW{order} changed the default of constrained" for order in (1, 2)]


def name_of(path):
    return str(path.relative_to(FOLDER))


@pytest.mark.parametrize("record", RECORDS, ids=name_of)
def test_no_released_name_or_argument_is_gone_moved_or_newly_required(record):
    released = json.loads(record.read_text())
    assert {"gaussjax.fit", "gaussjax.Fit.predict", "gaussjax fit"} <= released.keys()
    assert breaks(released, describe()) == CORRECTIONS


@pytest.mark.example
@pytest.mark.parametrize("program", PROGRAMS, ids=name_of)
def test_the_examples_of_a_released_manual_still_run(program, tmp_path):
    assert_runs(program.read_text(encoding="utf-8"), tmp_path)


@pytest.mark.parametrize(
    ("changed", "complaint"),
    [
        (lambda a, b=1, d=2, *, c=None, e=0: 0, None),
        (lambda a, b=1, c=None: 0, None),
        (lambda a, *, c=None: 0, "lost the argument b"),
        (lambda a, d=2, b=1, *, c=None: 0, "moved the argument b"),
        (lambda a, *, b=1, c=None: 0, "moved the argument b"),
        (lambda a, /, b=1, *, c=None: 0, "no longer takes a by name"),
        (lambda a, b, *, c=None: 0, "now requires b"),
        (lambda a, b=2, *, c=None: 0, "changed the default of b"),
        (lambda a, b=1, *, c=None, e: 0, "requires the new argument e"),
    ],
)
def test_each_kind_of_break_is_noticed(changed, complaint):
    released = {"f": arguments_of(lambda a, b=1, *, c=None: 0)}
    assert breaks(released, {"f": arguments_of(changed)}) == [f"f {complaint}"] * bool(complaint)
    assert breaks(released, {}) == ["f is gone"]
