"""Work that can be divided among devices. A test runs this in processes of their own.

python -m tests.devices OUTPUT JOBS [PORT PROCESS]
"""

import sys

import jax
import numpy as np

import gaussjax as gj
from gaussjax import kernels, latent, spectral

RANDOM = np.random.default_rng(0)
SERIES = [np.convolve(RANDOM.normal(size=n), [1, 0.6, 0.3]) for n in (20, 25, 30, 22, 27)]
FIELDS = RANDOM.normal(size=(20, 103)).cumsum(axis=1)
SKEWED = RANDOM.gamma(0.7, size=60).repeat(2) + 0.3 * RANDOM.normal(size=120)


def process():
    return gj.GaussianProcess(kernels.FGN(0.7), gj.Grid(22))


def flat(values):
    return np.hstack(list(values.values()))


def many(devices):
    return flat(gj.fit_many(process(), SERIES, devices=devices).estimates)


def replicates(devices):
    fit = gj.fit(process(), SERIES, devices=devices)
    return np.append(flat(fit.estimates), flat(fit.stderr))


def hmc(devices):
    options = {"num_warmup": 10, "num_samples": 10, "num_chains": 3}
    return flat(
        gj.hmc(process(), SERIES[0], key=jax.random.key(0), devices=devices, **options).samples
    )


def chains(devices):
    model = latent.Model(latent.Field(latent.IID(60), np.arange(120) // 2, latent.NIG()))
    return flat(gj.fit(model, SKEWED, num_chains=3, max_steps=20, devices=devices).estimates)


def samples(devices):
    model = latent.Model(latent.Field(latent.AR1(9, 0.5), np.arange(9)))
    key, devices = jax.random.key(0), devices or 1
    return np.hstack(
        [
            process().sample(key, (7,), devices=devices),
            model.sample(key, (7,), at=[3, 4], devices=devices),
        ]
    )


def spectra(devices):
    estimates = [
        spectral.lag_window(FIELDS, q=3, devices=devices),
        spectral.fit_network(FIELDS, key=jax.random.key(0), q=3, width=4, steps=5, devices=devices),
    ]
    return np.hstack([estimate.norm(np.array([0.3, 2.0])) for estimate in estimates])


JOBS = {job.__name__: job for job in (many, replicates, hmc, chains, samples, spectra)}

if __name__ == "__main__":
    output, jobs, *cluster = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if cluster else 3)
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address,
            2,
            int(cluster[1]),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    np.savez(
        output, devices=jax.device_count(), **{name: JOBS[name]("all") for name in jobs.split(",")}
    )
