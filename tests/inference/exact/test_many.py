import jax
import numpy as np
import pytest
from numpyro.distributions import Beta, LogNormal
from scipy.optimize import minimize

import gaussjax as gj
from gaussjax import kernels, latent
from tests.support import KEY, bead_tracks, compilations, fgn_acf

study = pytest.mark.study
RANDOM = np.random.default_rng(0)


def fgn_covariance(n, hurst):
    return fgn_acf(n, hurst)[np.abs(np.arange(n)[:, None] - np.arange(n))]


def noise_series(n, gaps=0.0, hurst=0.7, random=RANDOM):
    y = 3 + 2 * np.linalg.cholesky(fgn_covariance(n, hurst)) @ random.normal(size=n)
    return np.where(random.random(n) < gaps, np.nan, y)


def track(n, gaps=0.0, random=RANDOM):
    return np.where(
        random.random(n) < gaps,
        np.nan,
        noise_series(n, hurst=0.5, random=random).cumsum()
        - 3 * np.arange(n)
        + 2 * random.normal(size=n),
    )


def density(residual, covariance):
    return -0.5 * (
        np.linalg.slogdet(2 * np.pi * covariance)[1]
        + residual @ np.linalg.solve(covariance, residual)
    )


def fgn_density(y, hurst, sigma, mean):
    seen = ~np.isnan(y)
    return density(y[seen] - mean, sigma**2 * fgn_covariance(len(y), hurst)[np.ix_(seen, seen)])


def track_density(y, hurst, sigma, noise, step=0.5):
    times = step * np.flatnonzero(~np.isnan(y))
    levels = -0.5 * sigma**2 * np.abs(times[:, None] - times) ** (2 * hurst) + noise**2 * np.eye(
        len(times)
    )
    return density(np.diff(y[~np.isnan(y)]), np.diff(np.diff(levels), axis=0))


def check_maximum(log_density, estimates, errors, height):
    """The estimates are the maximum of an independent likelihood, whose curvature is theirs."""
    assert log_density(*estimates) == pytest.approx(height, abs=1e-6)
    best = minimize(
        lambda z: -log_density(*(estimates + errors * z)),
        0 * errors,
        options={"eps": 1e-6, "gtol": 1e-4},
    )
    assert np.abs(best.x).max() < 5e-3
    steps, corners = 1e-2 * np.diag(errors), [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [
            sum(s * t * log_density(*(estimates + s * a + t * b)) for s, t in corners) / 4e-4
            for a in steps
        ]
        for b in steps
    ]
    np.testing.assert_allclose(np.diagonal(np.linalg.inv(hessian)), -1, rtol=1e-2)


def check_row(many, k, log_density):
    estimates, errors = (
        np.array([v[k] for v in part.values()]) for part in (many.estimates, many.stderr)
    )
    check_maximum(
        lambda *values: log_density(many.y[k], *values), estimates, errors, many.log_likelihood[k]
    )


FGN = gj.GaussianProcess(kernels.FGN(), gj.Grid(100))
TRACKS = gj.GaussianProcess(kernels.FBM(), gj.Grid(10, 0.5), noise=0.1)


def test_each_series_gets_its_own_maximum_and_a_bad_one_harms_no_other():
    good = [noise_series(70), noise_series(128), 1e6 * noise_series(140, 0.2)]
    bad = [
        np.ones(80),
        [1.0, 2.0],
        [],
        np.full(90, np.nan),
        np.append(good[0], np.inf),
        ["a", "b"],
        np.ones((80, 2)),
    ]
    many = gj.fit_many(FGN, [good[0], *bad, *good[1:]])
    assert many.status.tolist() == ["ok", *["failed"] * 7, "ok", "ok"]
    words = [
        "constant",
        "too short",
        "no observed",
        "no observed",
        "infinite",
        "real numbers",
        "shape",
    ]
    assert all(word in reason for word, reason in zip(words, many.reason[1:], strict=False))
    assert np.isnan(many.estimates["hurst"][1:8]).all()
    for k in (0, 8, 9):
        check_row(many, k, fgn_density)
    with compilations() as events:
        other = gj.fit_many(
            FGN, {"new": noise_series(99, 0.1), "old": good[1], "path": good[1].cumsum() ** 3}
        )
    assert not events
    assert other.estimates["hurst"][1] == many.estimates["hurst"][8]
    assert "look like a path" in other.reason[2]
    assert other[1].stderr["hurst"] == pytest.approx(other.stderr["hurst"][1])
    assert other[1].model.shape == (128,)
    with pytest.raises(ValueError, match="Series 1 has no fit"):
        many[1]


def test_noisy_tracks_with_gaps():
    many = gj.fit_many(TRACKS, [track(120, 0.1), track(250, 0.6)])
    for k in range(2):
        check_row(many, k, track_density)


@pytest.mark.slow
@pytest.mark.sole_check
@pytest.mark.parametrize("kind", ["noise", pytest.param("track", marks=study)])
def test_long_series_share_a_padded_toeplitz_solver(kind):
    model, make, exact = (
        (FGN, noise_series, fgn_density) if kind == "noise" else (TRACKS, track, track_density)
    )
    many = gj.fit_many(model, [make(384, 0.01), make(370, 0.05)], progress=False)
    assert len(set(many.solver)) == 1
    assert "Toeplitz" in many.solver[0]
    for k in range(2):
        check_row(many, k, exact)


@pytest.mark.sole_check
@study
@pytest.mark.parametrize(
    ("make", "options", "count"),
    [
        (lambda: gj.GaussianProcess(kernels.FGN(0.7), gj.Grid(300)), {"method": "reml"}, 20),
        (
            lambda: gj.GaussianProcess(
                kernels.FGN(0.7), gj.Grid(60), covariates=np.cos(np.arange(60))
            ),
            {"priors": {"hurst": Beta(5, 3)}},
            3,
        ),
        (
            lambda: gj.GaussianProcess(
                kernels.Matern(gj.fixed(1.5), 0.3), RANDOM.random((60, 2)), noise=0.2
            ),
            {},
            3,
        ),
        (
            lambda: gj.GaussianProcess(kernels.MultivariateFBM([0.4, 0.6], rho=0.3), gj.Grid(60)),
            {},
            3,
        ),
        (lambda: gj.GaussianProcess(kernels.OU(0.3, initial=4.0), gj.Grid(60, start=1)), {}, 3),
        (lambda: gj.GaussianProcess(kernels.Cosine(9.0), gj.Grid(60), noise=gj.fixed(0.3)), {}, 3),
        (
            lambda: latent.Model(latent.Field(latent.AR1(60, 0.8), np.arange(120) // 2), noise=0.5),
            {},
            3,
        ),
    ],
)
def test_rows_agree_with_single_fits(make, options, count):
    model = make()
    series = np.array(model.sample(KEY, (count,)))
    series[1, 5:9] = np.nan
    many = gj.fit_many(model, series, progress=False, **options)
    for k in range(2):
        single = gj.fit(model, series[k], progress=False, **options)
        assert many.log_likelihood[k] == pytest.approx(single.log_likelihood, abs=1e-4)
        for name, error in single.stderr.items():
            assert np.all(
                np.abs(many.estimates[name][k] - single.estimates[name]) <= 2e-3 * error + 1e-12
            )
            np.testing.assert_allclose(many.stderr[name][k], error, rtol=2e-3, atol=1e-15)


@study
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_beads_agree_with_single_fits():
    tracks = bead_tracks()[:6]
    many = gj.fit_many(
        gj.GaussianProcess(kernels.FBM(), gj.Grid(2, 1 / 24), noise=0.1), tracks, progress=False
    )
    for fit in many:
        single = gj.fit(fit.model.replace(hurst=0.5, sigma=1.0), fit.y, progress=False)
        assert fit.log_likelihood == pytest.approx(single.log_likelihood, abs=1e-5)
        assert fit.estimates["hurst"] == pytest.approx(single.estimates["hurst"], abs=1e-4)
        assert fit.stderr["hurst"] == pytest.approx(single.stderr["hurst"], rel=1e-3)


def test_replicates_of_any_lengths_share_their_parameters():
    series = [noise_series(30, 0.2), noise_series(1), *(noise_series(12) for _ in range(16))]
    fit = gj.fit(FGN, series)
    estimates, errors = (np.array(list(part.values())) for part in (fit.estimates, fit.stderr))
    check_maximum(
        lambda *values: sum(fgn_density(y, *values) for y in series),
        estimates,
        errors,
        fit.log_likelihood,
    )
    assert fit.replicate(0).model.shape == (30,)
    with pytest.raises(ValueError, match="replicate"):
        fit.predict([3.0])
    with pytest.raises(ValueError, match="Replicate 1: y has no observed"):
        gj.fit(FGN, [series[0], [np.nan]])


@pytest.mark.sole_check
@study
def test_replicates_of_a_path_in_hmc():
    # A generator of its own, so that the data do not depend on which tests ran before.
    random = np.random.default_rng(0)
    series = [track(n, 0.1, random) for n in (40, 50, 60, 45)]
    fit = gj.fit(TRACKS, series, progress=False)
    assert fit.log_likelihood == pytest.approx(
        sum(track_density(y, *fit.estimates.values()) for y in series)
    )
    # On tracks this short a rough process can pass for noise, and chains stick where either is 0.
    priors = dict.fromkeys(["sigma", "noise.sigma"], LogNormal(1.0, 0.4))
    post = gj.hmc(TRACKS, series, key=KEY, priors=priors, target_accept_prob=0.95, progress=False)
    assert abs(post.samples["hurst"].mean() - fit.estimates["hurst"]) < fit.stderr["hurst"]
    assert post.replicate(1).forecast(2, num_draws=3).mean.shape == (2,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gj.fit_many(FGN, np.ones(100)), "use gj.fit"),
        (lambda: gj.fit_many(FGN, []), "one or more"),
        (lambda: gj.fit_many(kernels.FGN(), [np.ones(3)]), "must be a model"),
        (
            lambda: gj.fit_many(FGN, [np.arange(9.0)], devices=len(jax.devices()) + 1),
            "devices must be",
        ),
        (
            lambda: gj.fit(gj.GaussianProcess(kernels.OU(), [0, 1, np.pi]), [np.arange(9.0)]),
            "1-D grid",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
