"""The commands and their flags."""

import argparse
import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from gaussjax import __version__
from gaussjax.cli import _compare, _fit, _simulate
from gaussjax.cli._models import KERNELS
from gaussjax.cli._series import DECIMALS, SEPARATORS
from gaussjax.cli._tables.text import MOST_BYTES, MOST_ROWS

_MOST_FORECAST = 100_000
_MOST_ORDER = 50
_MODELS = ", ".join(KERNELS)
_ORDERS = "the autoregressive and moving-average orders of arma or arfima, such as 2,1"


class UsageError(Exception):
    """The flags are wrong."""


class _Once(argparse.Action):
    """Stores a value, and refuses another, which argparse would silently put in its place."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        given = vars(namespace).setdefault("_given", {})
        if given.setdefault(self.dest, values) != values:
            raise argparse.ArgumentError(
                self, f"takes one value, but got {given[self.dest]!r} and {values!r}"
            )
        setattr(namespace, self.dest, values)


class _Assign(argparse.Action):
    """Gathers pairs of a name and a value, with one value for each name."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        pairs, (name, value) = getattr(namespace, self.dest), values
        if (earlier := dict(pairs).get(name, value)) != value:
            raise argparse.ArgumentError(self, f"gives {name} both {earlier} and {value}")
        setattr(namespace, self.dest, [*pairs, values])


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any):
        super().__init__(*args, **kwargs)
        self.register("action", None, _Once)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help.")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    args = make_parser().parse_args(argv)
    if "file" not in args:
        return args
    for names in args.column[::-1]:
        if args.file is None and len(names) > 1:
            args.file = names.pop()
    if args.file is None:
        raise UsageError("the following arguments are required: FILE. See gaussjax --help.")
    args.column = [name for names in args.column for name in names]
    return args


def make_parser() -> argparse.ArgumentParser:
    # An abbreviation would stop working when a later flag shares its start.
    parser = _Parser("gaussjax", description="Gaussian processes for series.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"gaussjax {__version__}")
    commands = parser.add_subparsers(required=True, metavar="{fit,compare,simulate}")
    for name, summary, add_flags, run in (
        ("fit", "fit a model by exact maximum likelihood", _add_fit, _fit.run),
        ("compare", "rank models by AIC, on the same observations", _add_compare, _compare.run),
        ("simulate", "write exact draws from a model as CSV", _add_simulate, _simulate.run),
    ):
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(
            name, help=summary, description=description, allow_abbrev=False
        )
        command.set_defaults(run=run)
        add_flags(command)
        command.add_argument(
            "--no-cache", action="store_true", help="keep no compiled programs for later runs"
        )
    return parser


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", required=True, type=_model, help=f"one of {_MODELS}")
    parser.add_argument(
        "--order", metavar="P,Q", type=lambda text: [_orders(text)], default=[], help=_ORDERS
    )


def _add_fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_model(parser)
    _add_shared(parser)
    add("--by", metavar="NAME", help="a column of labels: fit each label's rows on their own")
    add("--forecast", metavar="N", type=_whole(1, _MOST_FORECAST), help="predict N more steps")
    add("--level", type=_level, default=0.95, help="of forecast intervals and bands (0.95)")
    add("--plot", metavar="FILE", help="draw the data and the prediction, as .png, .pdf or .svg")
    add("--save", metavar="FILE", help="keep the fit, for gaussjax.load")
    add("--output", metavar="FILE", help="write the estimates as CSV, with a row for each series")


def _add_compare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model",
        "--models",
        nargs="+",
        action="extend",
        type=lambda text: [_model(name) for name in text.split(",") if name],
        help=f"two or more of {_MODELS}; by default {', '.join(_compare.USUAL)}",
    )
    parser.add_argument(
        "--order",
        metavar="P,Q",
        type=_orders,
        action="append",
        default=[],
        help=f"{_ORDERS}; may be repeated",
    )
    _add_shared(parser)
    parser.set_defaults(by=None)


def _add_shared(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    limits = f"{MOST_BYTES // 10**6} MB and {MOST_ROWS:,} rows"
    text = f"a text table of at most {limits}, or - for standard input"
    add("file", metavar="FILE", help=text).required = False  # `parse` looks after --column too.
    add(
        "--column",
        "--columns",
        metavar="NAME",
        nargs="+",
        action="append",
        default=[],
        help="the values, by name or by place from 1; several, as x y, share one model",
    )
    add("--time", metavar="NAME", help="the times or dates; without it, each row is one step")
    add("--step", type=_step, help="the time between observations, such as 0.5 or 1/60")
    add("--noise", action="store_true", help="estimate measurement noise too, as noise.sigma")
    _add_assignments(parser, "--fix", "hold a parameter, such as mean=0 or noise.sigma=0.1")
    add("--json", action="store_true", help="print one JSON object")
    add = parser.add_argument_group("reading, where the file does not tell").add_argument
    add("--encoding", help="such as cp1251")
    add("--separator", choices=SEPARATORS)
    add("--decimal", choices=DECIMALS)
    add("--dates", choices=("dmy", "mdy"), help="whether the day or the month comes first")
    add(
        "--header", metavar="ROW", type=_whole(0, MOST_ROWS), help="the header's row, or 0 for none"
    )
    add("--missing", metavar="TEXT", action="append", default=[], help="a mark of gaps, as -999")


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_model(parser)
    _add_assignments(parser, "--set", "a parameter, such as hurst=0.7, mean=5 or noise.sigma=0.1")
    size = _whole(1, MOST_ROWS)
    add("-n", "--length", metavar="N", type=size, default=1000, help="of each series (1000)")
    add("--step", type=_step, default=1.0, help="the time between values, such as 1/60 (1)")
    add("--count", metavar="K", type=size, help="draw K series, numbered in the column 'series'")
    add("--seed", type=_whole(0, 2**63 - 1), default=0, help="the same seed repeats the draws (0)")
    add("--output", metavar="FILE", help="write here, not to standard output")


def _add_assignments(parser: argparse.ArgumentParser, flag: str, text: str) -> None:
    parser.add_argument(
        flag,
        metavar="NAME=VALUE",
        type=_assignment,
        action=_Assign,
        default=[],
        help=f"{text}; may be repeated",
    )


def _model(text: str) -> str:
    name = text.strip().lower().replace("-", "_").replace("é", "e")
    if name not in KERNELS:
        raise argparse.ArgumentTypeError(f"{text!r} is not one of {_MODELS}")
    return name


def _real(text: str) -> float:
    top, slash, bottom = text.partition("/")
    try:
        value = float(top) / float(bottom if slash else 1)
    except (ValueError, ZeroDivisionError):
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, such as 0.5 or 1/60")
    return value


def _step(text: str) -> float:
    if (value := _real(text)) <= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not positive")
    return value


def _level(text: str) -> float:
    if not 0 < (value := _real(text)) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not between 0 and 1, such as 0.95")
    return value


def _orders(text: str) -> tuple[int, int]:
    if len(parts := text.strip("() ").split(",")) != 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not P,Q, such as 2,1 or 1,0")
    p, q = (_whole(0, _MOST_ORDER)(part.strip()) for part in parts)
    return p, q


def _assignment(text: str) -> tuple[str, float | list[float]]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE, such as hurst=0.7")
    name = name.strip().lower()
    # Elsewhere a comma is more likely a decimal one.
    if name in ("phi", "theta") and "," in value:
        return name, [_real(part) for part in value.split(",")]
    return name, _real(value)


def _whole(least: int, most: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a whole number from {least} to {most:,}"
            )
        return int(text)

    return read
