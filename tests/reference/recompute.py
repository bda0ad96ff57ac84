"""Compute the values of kernels.json and distributions.json afresh, by mpmath and without gaussjax.

It prints the largest difference from the stored figures, for each table.
"""

import json
from pathlib import Path

import mpmath as mp

FOLDER = Path(__file__).parent
HALF = mp.mpf(0.5)


def fou2(H, theta, lag):
    """From the covariance r of exp(-t) B(H exp(t / H)), which is the case theta = 1."""

    def r(t):
        t = abs(t)
        rest = mp.expm1(2 * H * mp.log1p(-mp.exp(-t / H))) if mp.exp(-t / H) < 1 else -1
        return H ** (2 * H) * (mp.exp(-t) - mp.exp(t) * rest) / 2

    t = abs(lag)
    ends = sorted({0, *(end + step for end in (0, t) for step in (0, H, 1 / theta, 10, 100))})
    smoothed = mp.quad(
        lambda u: (mp.exp(-theta * abs(t - u)) + mp.exp(-theta * (t + u))) * r(u), [*ends, mp.inf]
    )
    return r(t) + (1 - theta**2) / (2 * theta) * smoothed


def fou1(H, theta, lag):
    if (z := theta * abs(lag)) > 200:  # The expansion at infinity.
        terms = (mp.ff(2 * H, 2 * n) * z ** (2 * H - 2 * n) for n in range(1, 60))
        return mp.fsum(terms) / (2 * theta ** (2 * H))
    with mp.extradps(int(z)):
        series = z ** (2 * H) * mp.hyp1f2(1, H + HALF, H + 1, z**2 / 4)
        return (mp.gamma(2 * H + 1) * mp.cosh(z) - series) / (2 * theta ** (2 * H))


def fgn(H, lag):
    return (abs(lag + 1) ** (2 * H) - 2 * abs(lag) ** (2 * H) + abs(lag - 1) ** (2 * H)) / 2


def arfima(d, lag):
    k = abs(lag)
    return mp.gamma(1 - 2 * d) / mp.gamma(1 - d) ** 2 * mp.rf(d, k) / mp.rf(1 - d, k)


def matern(nu, lengthscale, lag):
    z = mp.sqrt(2 * nu) * abs(lag) / lengthscale
    return 2 ** (1 - nu) / mp.gamma(nu) * z**nu * mp.besselk(nu, z) if z else mp.mpf(1)


def log_bessel_k(nu, x):
    return mp.log(mp.besselk(nu, x))


def _w(h, a, rho, eta):
    if not h:
        return h
    odd = mp.log(abs(h)) if a == 1 else mp.powm1(abs(h), a - 1) / (a - 1)
    return rho * abs(h) ** a + eta * h * odd


def mfbm(H_i, H_j, rho, eta, sigma_i, sigma_j, scale, s, t):
    w = [_w(h / scale, H_i + H_j, rho, eta) for h in (-s, t, t - s)]
    return sigma_i * sigma_j * (w[0] + w[1] - w[2]) / 2


def mfbm_increments(H_i, H_j, rho, eta, lag):
    w = [_w(lag + step, H_i + H_j, rho, eta) for step in (-1, 0, 1)]
    return (w[0] - 2 * w[1] + w[2]) / 2


def gig(x, p, a, b):
    constant = (a / b) ** (p / 2) / (2 * mp.besselk(p, mp.sqrt(a * b)))
    return constant * x ** (p - 1) * mp.exp(-(a * x + b / x) / 2)


def ig(x, a, b):
    return gig(x, -HALF, a, b)


def igam(x, a, b):
    return b**a / mp.gamma(a) * x ** (-a - 1) * mp.exp(-b / x)


def _over(function, end=mp.inf):
    return mp.quad(function, [*(v for v in (0, 0.01, 0.1, 1, 10) if v < end), end])


def mixture(normal, name, x, delta, mu, nu, sigma, h=1):
    """The normal density or distribution function, averaged over V."""

    def mixing(v):
        if name == "nig":
            return mp.sqrt(nu / (2 * mp.pi * v**3)) * h * mp.exp(-nu * (v - h) ** 2 / (2 * v))
        return nu ** (nu * h) / mp.gamma(nu * h) * v ** (nu * h - 1) * mp.exp(-nu * v)

    return _over(lambda v: normal(x, delta * h + mu * v, sigma * mp.sqrt(v)) * mixing(v))


def distribution_errors(name, row):
    """A quantile is checked by the distribution function at it."""
    given = {key: mp.mpf(value) for key, value in row["params"].items()}
    for kind, places, stored in (("d", "x", "d"), ("p", "x", "p"), ("p", "q", "prob")):
        for x, expected in zip(map(mp.mpf, row[places]), row[stored], strict=True):
            if name in ("nig", "gal"):
                found = mixture(mp.npdf if kind == "d" else mp.ncdf, name, x, **given)
            else:
                density = globals()[name]
                found = density(x, **given) if kind == "d" else _over(_at(density, given), x)
            yield abs(found - expected)


def _at(density, given):
    return lambda x: density(x, **given)


def kernel_error(name, row):
    given = row["params"] | {key: row[key] for key in ("lag", "x", "s", "t") if key in row}
    found = globals()[name](**{key: mp.mpf(value) for key, value in given.items()})
    return abs(found - row["value"]) / max(abs(row["value"]), 1e-30)


if __name__ == "__main__":
    tables = json.loads((FOLDER / "kernels.json").read_text())
    for name in tables.keys() - {"about"}:
        with mp.workdps(50):
            error = max(kernel_error(name, row) for row in tables[name])
        print(f"{name}: {float(error):.0e}, relative", flush=True)
    tables = json.loads((FOLDER / "distributions.json").read_text())
    for name in ("nig", "gal", "gig", "ig", "igam"):
        error = max(error for row in tables[name] for error in distribution_errors(name, row))
        print(f"{name}: {float(error):.0e}, absolute", flush=True)
