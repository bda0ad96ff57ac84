"""The worked example of Morlanes and Andreev (2017). That of the spectral paper is a benchmark."""

import numpy as np
from scipy import stats

import gaussjax as gj
from gaussjax import kernels, linalg
from tests.support import KEY, assert_close, assert_white


def test_the_circulant_embedding_has_the_printed_eigenvalues():
    circulant = linalg.Circulant([1, 0.25, 0.15, 0.11, 0.09], size=8)
    printed = [0.66, 0.72, 0.79, 1.11, 2.12]  # From correlations that it prints to two digits.
    assert np.abs(np.unique(circulant.eigenvalues().round(6)) - printed).max() < 0.015


def test_five_values_of_fou2_with_a_normal_and_another_marginal():
    kernel = kernels.FOU2(0.8, 3.0)
    gp = gj.GaussianProcess(kernel, gj.Grid(5))
    # Not the paper's 0.2870, 0.25 and 0.15, which follow from a wrong factor.
    acf = kernel.autocovariance(np.arange(3.0))
    assert_close(np.array([acf[0], *acf[1:] / acf[0]]), [0.1229194, 0.4635081, 0.3049312], 1e-6)
    assert_white(draws := gp.sample(KEY, (4000,)), kernel.matrix(np.arange(5.0)))
    expected = stats.expon.ppf(stats.norm.cdf(draws / np.sqrt(acf[0])))
    assert_close(gp.sample(KEY, (4000,), marginal=stats.expon()), expected, 1e-8)
