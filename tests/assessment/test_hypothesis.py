import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxpf import assessment
from jaxpf.assessment.hypothesis import chi_square_tail
from tests.support import assert_mean

generator = np.random.default_rng


@pytest.mark.parametrize("freedom", [1, 2, 7, 20, 101])
def test_chi_square_tail(freedom):
    points = np.array([0, 0.01, 1, freedom, 3 * freedom + 20], "f")
    np.testing.assert_allclose(chi_square_tail(points, freedom), stats.chi2.sf(points, freedom), rtol=2e-4)


@pytest.mark.slow
def test_the_tests_match_scipy_and_skip_what_is_missing():
    ranks, pits = generator(0).integers(8, size=40), generator(0).beta(1.2, 1, size=40)
    padded_ranks, padded_pits = np.insert(ranks, [3, 40], -1), np.insert(pits, [3, 40], np.nan)
    expected = stats.chisquare(np.bincount(ranks, minlength=8)).pvalue
    np.testing.assert_allclose(assessment.uniformity_test(padded_ranks, 7), expected, rtol=1e-4)
    np.testing.assert_allclose(
        assessment.pit_uniformity_test(padded_pits), stats.kstest(pits, "uniform").pvalue, atol=3e-3
    )
    smooth = sum((2 * k + 1) * special.eval_legendre(k, 2 * pits - 1).sum() ** 2 / 40 for k in range(1, 5))
    np.testing.assert_allclose(assessment.pit_moments_test(padded_pits), stats.chi2.sf(smooth, 4), rtol=1e-4)
    centred = ranks - ranks.mean()
    np.testing.assert_allclose(
        assessment.autocorrelation(ranks), centred[1:] @ centred[:-1] / (centred @ centred), rtol=1e-4
    )
    assert np.isnan(assessment.uniformity_test(np.full(5, -1), 7))


@pytest.mark.parametrize("coordinates", [1, 6])
@pytest.mark.parametrize("name", ["uniformity", "correlation", "pit_uniformity", "pit_moments"])
def test_the_chance_of_growing_is_the_level_however_many_coordinates(name, coordinates):
    pits = generator(1).random((2000, 200, coordinates))
    test = getattr(assessment, f"{name}_test")
    p_values = jax.jit(jax.vmap((lambda pits: test((pits * 8).astype(int), 7)) if name == "uniformity" else test))(pits)
    assert_mean(p_values <= 0.2, 0.2)
    assert_mean(p_values >= 0.6, 0.4)


def test_correlation_is_seen_and_a_stuck_series_counts_as_correlated():
    assert assessment.correlation_test(np.repeat(generator(0).integers(8, size=20), 3)) < 1e-3
    assert assessment.correlation_test(np.zeros(20)) < 1e-3
