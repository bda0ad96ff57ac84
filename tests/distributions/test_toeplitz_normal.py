import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.linalg
import scipy.stats
from numpyro.infer import MCMC, NUTS

from gaussjax.distributions import ToeplitzNormal
from tests.support import KEY, assert_close, assert_white, fgn_acf, toeplitz_log_density

N = 6
ACFS = np.stack([scale * fgn_acf(N, hurst) for scale, hurst in ((1, 0.2), (4, 0.6), (9, 0.9))])


@pytest.mark.parametrize(
    ("loc_shape", "acf", "batch"),
    [
        ((), ACFS[0], ()),
        ((N,), ACFS, (3,)),
        ((2, 1, N), ACFS, (2, 3)),
        ((2, 1), ACFS[:, None], (3, 2)),
    ],
)
def test_batch_and_sample_shapes(loc_shape, acf, batch):
    loc = np.random.default_rng(0).normal(size=loc_shape)
    law = ToeplitzNormal(loc, acf)
    assert (law.batch_shape, law.event_shape) == (batch, (N,))
    draws = law.sample(KEY, (1000, 3))
    density = law.log_prob(draws[:2])
    assert draws.shape == (1000, 3, *batch, N)
    for index in np.ndindex(batch):
        mean, matrix = (
            law.mean[index],
            scipy.linalg.toeplitz(np.broadcast_to(acf, law.shape())[index]),
        )
        own = np.asarray(draws)[:, :, *index]
        peer = scipy.stats.multivariate_normal(mean, matrix)
        assert_close(np.asarray(density)[:, :, *index], peer.logpdf(own[:2]), 1e-12)
        assert_close(law.entropy()[index], peer.entropy(), 1e-12)
        assert_close(law.covariance_matrix[index], matrix, 0)
        assert_white(np.reshape(np.asarray(own), (-1, N)) - np.asarray(mean), matrix)


def test_series_that_share_a_covariance_share_its_factorisation():
    def program(series):
        law = ToeplitzNormal(0.0, fgn_acf(50, 0.7), "levinson")
        return jax.jit(law.log_prob).lower(np.ones((series, 50))).as_text()

    # The recursion is the program's only loop, and its state does not grow with the batch.
    (loop,) = (line for line in program(17).splitlines() if "stablehlo.while" in line)
    assert "tensor<50xf64>" in loop
    assert "17x" not in loop


TRANSFORMS = {
    "forward": jax.jacfwd,
    "reverse": jax.jacrev,
    "forward over reverse": jax.hessian,
    "reverse over forward": lambda f: jax.jacrev(jax.jacfwd(f)),
    "forward over forward": lambda f: jax.jacfwd(jax.jacfwd(f)),
    "reverse over reverse": lambda f: jax.jacrev(jax.jacrev(f)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("inside", [True, False], ids=["vmap inside", "vmap outside"])
def test_transforms_compose(name, inside):
    rng = np.random.default_rng(1)
    # The last axis holds the autocovariance, the mean and the data.
    packed = np.concatenate([ACFS, rng.normal(size=(3, 2 * N))], axis=1)

    def ours(v):
        return ToeplitzNormal(v[N:-N], v[:N], "certified").log_prob(v[-N:])

    def plain(v):
        return toeplitz_log_density(v[-N:] - v[N:-N], v[:N])

    def run(density):
        if inside:
            return jax.jit(TRANSFORMS[name](lambda v: jax.vmap(density)(v).sum()))(packed)
        return jax.vmap(jax.jit(TRANSFORMS[name](density)))(packed)

    # The plain version is not batched, because batched LAPACK calls can deadlock.
    single = jax.jit(jax.hessian(plain) if "over" in name else jax.grad(plain))
    expected = np.stack([single(v) for v in packed])
    if inside and "over" in name:
        expected = np.einsum("ab,aij->aibj", np.eye(3), expected)
    assert_close(run(ours), expected, 1e-9)


def test_third_derivative():
    def third(density):
        along = lambda t: density(ACFS[0] + t, ACFS[1] + t * ACFS[2])  # noqa: E731
        return jax.jit(jax.jacfwd(jax.grad(jax.grad(along))))(0.0)

    ours = third(lambda z, acf: ToeplitzNormal(0.0, acf).log_prob(z))
    assert_close(ours, third(toeplitz_log_density), 1e-10)


@pytest.mark.parametrize("method", ["certified", "schur", "levinson"])
def test_an_invalid_covariance_has_no_density(method):
    both = jax.jit(
        jax.value_and_grad(lambda acf: ToeplitzNormal(0.0, acf, method).log_prob(ACFS[0]))
    )
    first = np.eye(N)
    invalid = [
        first[0] + 0.6 * first[1],
        -first[0],
        0 * first[0],
        np.ones(N),
        first[0] + 2 * first[-1],
    ]
    for acf in [*invalid, np.full(N, np.nan)]:
        value, gradient = both(acf)
        assert value == -np.inf
        assert np.isfinite(gradient).all()
    with pytest.raises(ValueError, match="not positive definite"):
        ToeplitzNormal(0.0, invalid[0], method).log_prob(ACFS[0])


@pytest.mark.slow
def test_nuts_goes_on_past_invalid_covariances():
    y = ToeplitzNormal(0.0, np.eye(40)[0] + 0.4 * np.eye(40)[1]).sample(KEY, (3,))

    def model():
        # Beyond about 1/2 this is no covariance.
        rho = numpyro.sample("rho", dist.Uniform(-1, 1))
        with numpyro.plate("series", 3):
            numpyro.sample("y", ToeplitzNormal(0.0, jnp.eye(40)[0].at[1].set(rho)), obs=y)

    run = MCMC(NUTS(model), num_warmup=200, num_samples=300, progress_bar=False)
    run.run(KEY)
    rho = run.get_samples()["rho"]
    assert 0.25 < rho.mean() < 0.5
    assert rho.max() < 0.502


def test_draws_are_differentiable():
    slope = jax.grad(lambda scale: ToeplitzNormal(0.0, scale**2 * ACFS[2]).sample(KEY).sum())(1.0)
    assert_close(slope, ToeplitzNormal(0.0, ACFS[2]).sample(KEY).sum(), 1e-12)


def test_float32_warns_with_the_remedy():
    law = ToeplitzNormal(0.0, ACFS[0].astype(np.float32))
    with pytest.warns(UserWarning, match="jax_enable_x64"):
        density = law.log_prob(np.ones(N, np.float32))
    assert_close(density, toeplitz_log_density(np.ones(N), ACFS[0]), 1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ToeplitzNormal(0.0, 1.0), "acf must have shape"),
        (lambda: ToeplitzNormal(np.zeros(N + 1), ACFS), "loc has shape"),
        (lambda: ToeplitzNormal(np.zeros((2, N)), ACFS), "loc has shape"),
        (lambda: ToeplitzNormal(0.0, ACFS).log_prob(np.ones(N + 1)), "value must have shape"),
        (lambda: ToeplitzNormal(0.0, ACFS).log_prob(np.ones((2, N))), "value must have shape"),
        (lambda: ToeplitzNormal(0.0, ACFS).log_prob(np.full(N, np.inf)), "infinite"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
