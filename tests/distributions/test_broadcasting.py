"""Values of any rank, in any container, give what their entries give."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Normal
from scipy import special, stats

from gaussjax import distributions
from gaussjax.special import log_bessel_k
from tests.support import KEY, assert_close

RATES, VALUES = np.array([1.5, 3.0]), np.array([[0.2, 0.4], [0.5, 0.7], [0.9, 0.1]])
LAWS = {
    "InverseGamma": (lambda: distributions.InverseGamma(RATES), stats.invgamma(RATES)),
    "PenalisedSD": (lambda: distributions.PenalisedSD(RATES, 1 / np.e), stats.expon(0, RATES)),
    "InverseExponential": (
        lambda: distributions.InverseExponential(RATES),
        stats.invgamma(1, scale=RATES),
    ),
}


@pytest.fixture(autouse=True)
def strict():
    with jax.numpy_rank_promotion("raise"):
        yield


@pytest.mark.parametrize("name", LAWS)
def test_a_batch_of_laws_at_a_table_of_values(name):
    law, peer = LAWS[name][0](), LAWS[name][1]
    for values in (VALUES.tolist(), pd.DataFrame(VALUES)):
        assert_close(law.log_prob(values), peer.logpdf(VALUES), 1e-12)
        assert_close(law.cdf(values), peer.cdf(VALUES), 1e-12)
    assert law.log_prob(VALUES[:0]).shape == (0, 2)
    assert law.sample(KEY, (3,)).shape == (3, 2)
    with pytest.raises(ValueError, match="the batch has"):
        law.log_prob(VALUES.T)
    with pytest.raises(ValueError, match="key must be"):
        law.sample(0)


def test_divergences_between_batches_of_different_ranks():
    found = distributions.kl_divergence(Normal(RATES), Normal(VALUES[:, :1]))
    assert_close(found, (RATES - VALUES[:, :1]) ** 2 / 2, 1e-9)


def test_orders_and_arguments_of_bessel_k():
    assert_close(log_bessel_k(RATES, VALUES), np.log(special.kv(RATES, VALUES)), 1e-12)
    assert_close(log_bessel_k(VALUES, RATES), np.log(special.kv(VALUES, RATES)), 1e-12)
    with pytest.raises(ValueError, match="must broadcast"):
        log_bessel_k(RATES, VALUES.T)
