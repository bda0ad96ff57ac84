"""NUTS on counts with a long-memory rate: `gj.sample_field` beside a dense Cholesky factor."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import initialize_model

import gaussjax as gj
from benchmarks.timing import at_least, duration, header, timer
from gaussjax import kernels

SHORT, LONG, WARMUP, DRAWS = 200, 2000, 300, 600
PRIORS = {"hurst": dist.Beta(2, 2), "sigma": dist.HalfNormal(1), "mean": dist.Normal(1, 1)}


def by_embedding(gp):
    return gj.sample_field("f", gp)


def by_cholesky(gp):
    steps = np.arange(gp.shape[0])
    white = numpyro.sample("white", dist.Normal().expand(gp.shape).to_event(1))
    covariance = gp.kernel.autocovariance(steps)[np.abs(steps[:, None] - steps)]
    return gp.mean + jnp.linalg.cholesky(covariance) @ white


def poisson(field, n):
    gp = gj.GaussianProcess(kernels.FGN(0.8, 0.5), gj.Grid(n), mean=1.0)
    counts = np.random.default_rng(0).poisson(np.exp(gp.sample(jax.random.key(0))))

    def model():
        rate = jnp.exp(field(gj.sample_parameters(gp, PRIORS)))
        numpyro.sample("counts", dist.Poisson(rate).to_event(1), obs=counts)

    return model


def seconds_of_a_gradient(model) -> float:
    start, potential, *_ = initialize_model(jax.random.key(0), model)
    gradient = jax.jit(jax.grad(potential))
    run = timer(lambda: gradient(start.z))
    run(1)
    return run(10) / 10


def chain(model) -> tuple[float, int, float]:
    """The least effective sample, and the gradients and seconds that it took, with the warm-up."""
    mcmc = MCMC(NUTS(model), num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
    begun, counted = time.perf_counter(), {"extra_fields": ("num_steps",)}
    mcmc.warmup(jax.random.key(1), collect_warmup=True, **counted)
    steps = int(mcmc.get_extra_fields()["num_steps"].sum())
    mcmc.run(jax.random.key(2), **counted)
    steps += int(mcmc.get_extra_fields()["num_steps"].sum())
    seconds, draws = time.perf_counter() - begun, mcmc.get_samples(group_by_chain=True)
    return min(effective_sample_size(draws[name]) for name in PRIORS), steps, seconds


if __name__ == "__main__":
    header("Field", "N", "Gradient", "Gradients", "Effective draws", "Time", "A second")
    rates = []
    for name, field in {"sample_field": by_embedding, "dense Cholesky": by_cholesky}.items():
        for n in (SHORT, LONG):
            gradient = seconds_of_a_gradient(model := poisson(field, n))
            # The long dense chain would take hours. It is credited with the short one's mixing.
            if is_run := (field, n) != (by_cholesky, LONG):
                effective, steps, seconds = chain(model)
            seconds = seconds if is_run else steps * gradient
            rates.append(effective / seconds)
            figures = f"{steps:,} | {effective:.0f} | {seconds:,.0f} s | {rates[-1]:.2g}"
            print(f"| {name} | {n:,} | {duration(gradient)} | {figures} |", flush=True)
    print(f"\nAt N = {LONG:,}: {at_least(rates[1] / rates[3], 20)}")
