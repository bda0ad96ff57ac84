"""Maximum likelihood."""

from typing import Any

import optax
from jaxtyping import ArrayLike, PRNGKeyArray

from gaussjax._checks import as_count, check_choice, warn
from gaussjax._likelihood import Model, Problem
from gaussjax._progress import progress_bar
from gaussjax.inference._coordinates import Priors
from gaussjax.inference._objective import Objective
from gaussjax.inference._optax import descend
from gaussjax.inference._result import Fit, summarise
from gaussjax.inference._search import maximise, no_valid_start, ranked_starts


def fit(
    model: Model,
    y: ArrayLike,
    *,
    key: PRNGKeyArray | None = None,
    optimizer: optax.GradientTransformation | None = None,
    priors: Priors | None = None,
    method: str = "ml",
    max_steps: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate every parameter that is not fixed, by maximising the exact likelihood.

    Starting values come from the data, with the model's own values as one more candidate.
    Standard errors come from the observed information. A fit that does not converge, or that ends
    on a bound, warns.

    Args:
        model: such as a `GaussianProcess`.
        y: the data. NaN marks a missing value.
        key: for models whose fit is random. A Gaussian likelihood needs none.
        optimizer: any Optax optimiser, in place of Newton's method.
        priors: NumPyro distributions by parameter name. The fit is then the posterior mode, on
            the natural scale, with a flat prior for the other parameters.
        method: `"ml"`, or `"reml"` for the likelihood of the residuals from mean and covariates.
        max_steps: by default 100 for Newton's method, and 5,000 for an Optax optimiser.
        progress: whether to show a progress bar. By default one appears after five seconds.
    """
    check_choice(method, "method", ("ml", "reml"))
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f"optimizer must be an Optax optimiser, such as optax.adam(0.05), but is {optimizer!r}."
        )
    default_steps = 100 if optimizer is None else 5000
    max_steps = default_steps if max_steps is None else as_count(max_steps, "max_steps")
    problem = pose(model, y)
    objective = Objective.of(problem, priors or {}, restricted=method == "reml")

    with progress_bar("fit", None, progress) as bar:

        def report(value: float) -> None:
            bar.set_postfix_str(f"log-likelihood {-value:.3f}", refresh=False)
            bar.update()

        if optimizer is None:
            summit = maximise(problem, objective, max_steps, report)
        else:
            starts = ranked_starts(problem, objective)
            if not starts:
                raise no_valid_start()
            summit = descend(objective, starts[0], optimizer, max_steps, report)

    result = summarise(model, y, problem, summit)
    for message in result.warnings:
        warn(message)
    return result


def pose(model: Any, y: ArrayLike) -> Problem:
    if not hasattr(model, "_problem"):
        raise ValueError(
            "model must be a model, such as GaussianProcess(kernel, x) or latent.Model(fields), "
            "but is a "
            f"{type(model).__name__}."
        )
    return model._problem(y)
