"""`gaussjax fit`."""

import argparse
from typing import Any

import numpy as np

import gaussjax as gj
from gaussjax.cli._files import check_outputs, save_csv
from gaussjax.cli._models import build, check_parameters, with_orders
from gaussjax.cli._output import entries, in_flags, printable, report, say, show_progress
from gaussjax.cli._series import Data, read_data
from gaussjax.cli._spacing import Placed, place, shared_points
from gaussjax.cli._tables.column import quoted
from gaussjax.inference._results.table import number, render

_REPORTED = ("estimates", "stderr", "log_likelihood", "converged", "aic", "bic", "num_observations")


def run(args: argparse.Namespace) -> None:
    (args.model,) = with_orders([args.model], args.order, dict(args.fix))
    check_parameters(dict(args.fix), [args.model], "--fix")
    check_outputs({"--plot": args.plot, "--save": args.save, "--output": args.output}, args.file)
    if args.plot:
        from gaussjax.cli import _picture  # It imports every family of models.

        _picture.check_format(args.plot)
    data = read_data(args)
    placed = place(data, args, args.model)
    fixed = {name: gj.fixed(value) for name, value in args.fix}
    gp = build(args.model, shared_points(placed), fixed, args.noise, len(data.columns))
    fits, result, text = (_fit_each if data.by else _fit_one)(gp, placed, data)
    result = {"model": args.model, **result, "fixed": _held(gp, result["estimates"])}

    # Files first: a forecast or a picture that fails must not cost the fit.
    if args.save:
        gj.save(fits if data.by else fits[0], args.save)
    if args.output:
        names = "".join([data.by or "", *result.get("series", ())])
        save_csv(args.output, _columns(result, data), marked=not names.isascii())
    statuses = result.get("status", ["ok"])
    fitted = [k for k, status in enumerate(statuses) if status != "failed"]
    if args.forecast:
        forecasts = {k: _forecast(fits[k], placed[k], data, args) for k in fitted}
        result["forecast"] = [forecasts.get(k) for k in range(len(placed))]
        result["forecast"] = result["forecast"] if data.by else forecasts[0]
        text += "".join(_forecast_text(forecasts[k], data.series[k].label, data) for k in fitted)
    if args.plot:
        _picture.draw(args, data, placed, fits, fitted)
    report(args, data, result, text)
    for message in result.get("warnings", ()) if args.json else ():
        say("warning", message)


def _held(gp: gj.GaussianProcess, estimates: dict) -> dict[str, Any]:
    return {name: own.tolist() for name, own in gp.parameters.items() if name not in estimates}


def _fit_one(gp: gj.GaussianProcess, placed: list[Placed], data: Data) -> tuple[Any, dict, str]:
    fit = gj.fit(gp, placed[0].y, progress=show_progress())
    result = {name: getattr(fit, name) for name in _REPORTED}
    result["warnings"] = [in_flags(message) for message in fit.warnings]
    return [fit], result, in_flags(str(fit))


def _fit_each(gp: gj.GaussianProcess, placed: list[Placed], data: Data) -> tuple[Any, dict, str]:
    labels = [series.label or "" for series in data.series]
    named = {label: series.y for label, series in zip(labels, placed, strict=True)}
    many = gj.fit_many(gp, named, progress=show_progress())
    if all(many.status == "failed"):
        raise ValueError(
            f"No series could be fitted. For {quoted(labels[0])}, from row "
            f"{data.series[0].rows.min()}: {many.reason[0]}"
        )
    result: dict[str, Any] = {"by": data.by, "series": labels}
    result |= {name: getattr(many, name) for name in _REPORTED}
    result |= {"status": many.status.tolist(), "reason": [in_flags(r) for r in many.reason]}

    header = [printable(data.by or ""), "n"]
    columns = [list(map(printable, labels)), list(map(str, many.num_observations))]
    estimates, errors = entries(many.estimates, 1), entries(many.stderr, 1)
    for name in estimates:
        header += [name, "std. error"]
        columns += [list(map(number, part[name])) for part in (estimates, errors)]
    columns += [list(map(number, many.aic)), result["status"]]
    counts = ", ".join(f"{np.sum(many.status == s):,} {s}" for s in ("ok", "warning", "failed"))
    reasons = zip(columns[0], result["reason"], strict=True)
    kernel = type(gp.kernel._of_each_component or gp.kernel).__name__
    lines = [
        f"{kernel} on {len(many):,} series: {counts}\n",
        render([*header, "AIC", "status"], list(zip(*columns, strict=True))),
        *(f"{label}: {reason}" for label, reason in reasons if reason),
    ]
    return many, result, "\n".join(lines)


def _columns(result: dict[str, Any], data: Data) -> dict[str, list]:
    columns = {"n": result["num_observations"]}
    estimates, errors = (entries(result[k], int(bool(data.by))) for k in ("estimates", "stderr"))
    for name, estimate in estimates.items():
        columns |= {name: estimate, f"{name}_stderr": errors[name]}
    rest = ("log_likelihood", "aic", "converged", "status", "reason")
    columns |= {name: result[name] for name in rest if name in result}
    lists = {name: np.atleast_1d(values).tolist() for name, values in columns.items()}
    if not data.by:
        return lists
    return {"series" if data.by in lists else data.by: result["series"], **lists}


def _forecast(fit: gj.Fit, series: Placed, data: Data, args: argparse.Namespace) -> dict[str, Any]:
    prediction, times = fit.forecast(args.forecast), series.ahead(args.forecast)
    low, high = prediction.interval(args.level)
    values = {"mean": prediction.mean, "sd": prediction.sd, "low": low, "high": high}
    return {
        "time": data.clock.labels(times) if data.clock else times.tolist(),
        **{name: np.asarray(value) for name, value in values.items()},
        "level": args.level,
    }


def _forecast_text(forecast: dict[str, Any], label: str | None, data: Data) -> str:
    tail, text = 50 * (1 - forecast["level"]), ""
    times = [time if isinstance(time, str) else f"{time:.14g}" for time in forecast["time"]]
    parts = [forecast[name].reshape(len(times), -1) for name in ("mean", "sd", "low", "high")]
    for column, table in zip(data.columns, np.transpose(parts), strict=True):
        pairs = zip(times, table, strict=True)
        rows = [[time, *(number(value, row[1]) for value in row)] for time, row in pairs]
        title = "Forecast" + f" of {printable(column)}" * (len(data.columns) > 1)
        title += "" if label is None else f" for {printable(label)}"
        header = ["time", "mean", "sd", f"{tail:g}%", f"{100 - tail:g}%"]
        text += f"\n\n{title}\n{render(header, rows)}"
    return text
