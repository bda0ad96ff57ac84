"""`gaussjax fit`."""

import argparse
from typing import Any

import numpy as np

import gaussjax as gj
from gaussjax.cli._files import check_outputs, save_csv
from gaussjax.cli._models import build, check_parameters
from gaussjax.cli._output import in_flags, printable, report, say, show_progress
from gaussjax.cli._series import Data, read_data
from gaussjax.cli._spacing import Placed, place, shared_points
from gaussjax.cli._tables.column import quoted
from gaussjax.inference._results.table import number, render

_REPORTED = ("estimates", "stderr", "log_likelihood", "converged", "aic", "bic", "num_observations")


def run(args: argparse.Namespace) -> None:
    check_parameters(dict(args.fix), [args.model], "--fix")
    check_outputs({"--plot": args.plot, "--save": args.save, "--output": args.output}, args.file)
    if args.plot:
        from gaussjax.cli import _picture  # It imports every family of models.

        _picture.check_format(args.plot)
    data = read_data(args)
    placed = place(data, args, args.model)
    fixed = {name: gj.fixed(value) for name, value in args.fix}
    gp = build(args.model, shared_points(placed), fixed, args.noise)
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
        text += "".join(_forecast_text(forecasts[k], data.series[k].label) for k in fitted)
    if args.plot:
        _picture.draw(args, data, placed, fits, fitted)
    report(args, data, result, text)
    for message in result.get("warnings", ()) if args.json else ():
        say("warning", message)


def _held(gp: gj.GaussianProcess, estimates: dict) -> dict[str, float]:
    return {name: float(value) for name, value in gp.parameters.items() if name not in estimates}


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
    for name in many.estimates:
        header += [name, "std. error"]
        columns += [list(map(number, part[name])) for part in (many.estimates, many.stderr)]
    columns += [list(map(number, many.aic)), result["status"]]
    counts = ", ".join(f"{np.sum(many.status == s):,} {s}" for s in ("ok", "warning", "failed"))
    reasons = zip(columns[0], result["reason"], strict=True)
    lines = [
        f"{type(gp.kernel).__name__} on {len(many):,} series: {counts}\n",
        render([*header, "AIC", "status"], list(zip(*columns, strict=True))),
        *(f"{label}: {reason}" for label, reason in reasons if reason),
    ]
    return many, result, "\n".join(lines)


def _columns(result: dict[str, Any], data: Data) -> dict[str, list]:
    columns = {"n": result["num_observations"]}
    for name, estimate in result["estimates"].items():
        columns |= {name: estimate, f"{name}_stderr": result["stderr"][name]}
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


def _forecast_text(forecast: dict[str, Any], label: str | None) -> str:
    tail = 50 * (1 - forecast["level"])
    rows = []
    for k, time in enumerate(forecast["time"]):
        cells = [number(forecast[n][k], forecast["sd"][k]) for n in ("mean", "sd", "low", "high")]
        rows.append([time if isinstance(time, str) else f"{time:.14g}", *cells])
    title = "Forecast" if label is None else f"Forecast for {printable(label)}"
    return f"\n\n{title}\n" + render(["time", "mean", "sd", f"{tail:g}%", f"{100 - tail:g}%"], rows)
