"""`gaussjax simulate`."""

import argparse
import sys

import jax
import numpy as np

from gaussjax.cli._files import check_outputs, save_csv
from gaussjax.cli._models import build, check_parameters, with_orders
from gaussjax.cli._tables.text import MOST_ROWS
from gaussjax.cli._tables.writer import write_csv
from gaussjax.process import Grid


def run(args: argparse.Namespace) -> None:
    values, count = dict(args.set), args.count or 1
    (model,) = with_orders([args.model], args.order, values)
    check_parameters(values, [model], "--set", fitted=False)
    check_outputs({"--output": args.output})
    if count * args.length > MOST_ROWS:
        raise ValueError(f"--count times --length must be at most {MOST_ROWS:,}.")
    grid = Grid(args.length, args.step)
    draws = np.asarray(build(model, grid, values).sample(jax.random.key(args.seed), (count,)))
    if not np.isfinite(draws).all():
        raise ValueError("The draws overflow. Choose a smaller sigma or --step.")
    # Fifteen digits write 0.3 for three steps of 0.1.
    times = [float(f"{time:.15g}") for time in grid.points.tolist()]
    columns = {
        "time": [int(time) if time.is_integer() else time for time in times] * count,
        "value": draws.ravel().tolist(),
    }
    if args.count:
        columns = {"series": np.repeat(np.arange(1, count + 1), args.length).tolist(), **columns}
    if args.output is None:
        write_csv(sys.stdout, columns)
    else:
        save_csv(args.output, columns)
