"""`gaussjax compare`."""

import argparse
import itertools
from typing import Any

from gaussjax.cli._models import build, check_parameters, is_intrinsic, with_orders
from gaussjax.cli._output import entries, in_flags, report, show_progress
from gaussjax.cli._series import Data, read_data
from gaussjax.cli._spacing import place
from gaussjax.inference import fit
from gaussjax.inference._results.table import number, render
from gaussjax.params import fixed

USUAL = ("fgn", "arfima", "fbm", "exponential")
_REPORTED = ("estimates", "stderr", "log_likelihood", "aic", "converged", "num_parameters")


def run(args: argparse.Namespace) -> None:
    models = with_orders(itertools.chain(*args.model or [USUAL]), args.order, dict(args.fix))
    if len(models) < 2:
        raise ValueError("compare needs two or more models, such as --model fgn arfima.")
    check_parameters(dict(args.fix), models, "--fix")
    of_increments = any(map(is_intrinsic, models))
    if of_increments and "mean" in dict(args.fix):
        raise ValueError(
            "Beside fbm, models are compared on increments, which have no mean to fix."
        )
    data = read_data(args)
    rows, failures = [], {}
    for model in models:
        try:
            rows.append(_fit_one(model, data, args, of_increments))
        except ValueError as error:
            failures[model] = in_flags(str(error))
    if not rows:
        raise ValueError(failures[models[0]])
    rows.sort(key=lambda row: row["aic"])
    for row in rows:
        row["delta_aic"] = row["aic"] - rows[0]["aic"]
    result = {
        "best": rows[0]["model"],
        "likelihood_of": "increments" if of_increments else "levels",
        "num_observations": rows[0]["num_observations"],
        "models": rows,
        "failed": failures,
    }
    report(args, data, result, _text(result))


def _fit_one(
    model: str, data: Data, args: argparse.Namespace, of_increments: bool
) -> dict[str, Any]:
    (series,) = place(data, args, model)
    values, columns = {name: fixed(value) for name, value in args.fix}, len(data.columns)
    gp = build(model, series.x, values, args.noise, columns)
    # An intrinsic process has a density for its n - 1 increments alone, and one of n levels has
    # other units. Integrating a stationary model's mean out, as REML does, leaves exactly the
    # density of the increments. The mean is then no parameter of it.
    drops_mean = of_increments and not is_intrinsic(model)
    found = fit(gp, series.y, method="reml" if drops_mean else "ml", progress=show_progress())
    assert found.log_likelihood is not None
    row = {"model": model, **{name: getattr(found, name) for name in _REPORTED}}
    row["num_observations"] = found.num_observations - drops_mean * columns
    row["num_parameters"] -= drops_mean * columns
    row["aic"] = 2 * row["num_parameters"] - 2 * found.log_likelihood
    for name in ("estimates", "stderr") if drops_mean else ():
        row[name] = {key: value for key, value in row[name].items() if key != "mean"}
    return row | {"warnings": [in_flags(message) for message in found.warnings]}


def _text(result: dict[str, Any]) -> str:
    rows = result["models"]
    cells = []
    for row in rows:
        scores = f"{row['log_likelihood']:.4f}", f"{row['aic']:.2f}", f"{row['delta_aic']:.2f}"
        verdict = "yes" if row["converged"] else "NO"
        cells.append([row["model"], str(row["num_parameters"]), *scores, verdict])
    header = ["model", "parameters", "log-likelihood", "AIC", "above best", "converged"]
    lines = [
        f"Every likelihood is that of the same {result['num_observations']:,} "
        f"{result['likelihood_of']}.\n",
        render(header, cells) + "\n",
    ]
    for row in rows:
        values = ", ".join(
            f"{name} {number(value)}" for name, value in entries(row["estimates"]).items()
        )
        lines.append(f"{row['model']}: {values}")
        lines += [f"  warning: {message}" for message in row["warnings"]]
    lines += [f"{model} failed: {reason}" for model, reason in result["failed"].items()]
    return "\n".join(lines)
