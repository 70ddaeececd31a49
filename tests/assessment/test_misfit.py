import numpy as np
import pytest
from scipy import stats

from jaxpf.assessment.misfit import ljung_box_p_value, uniform_p_value, worst_fault
from jaxpf.assessment.thresholds import BLAME
from tests.support import LEVEL


@pytest.mark.parametrize("size", [30, 100, 5000])
def test_the_p_value_of_uniformity_is_scipys(size):
    generator = np.random.default_rng(0)
    for power in np.linspace(1, 1 + 5 / size**0.5, 30):
        values = generator.random(size) ** power
        exact = stats.kstest(values, "uniform", method="exact").pvalue
        assert uniform_p_value(values) == pytest.approx(exact, rel=0.05, abs=1e-4)


def test_on_a_long_series_ljung_box_is_the_textbooks():
    values, lags = np.random.default_rng(0).random(100_000), np.arange(1, 25)
    size, correlations = len(values), np.array([np.corrcoef(values[lag:], values[:-lag])[0, 1] for lag in lags])
    statistic = size * (size + 2) * (correlations**2 / (size - lags)).sum()
    assert ljung_box_p_value(values, 24) == pytest.approx(stats.chi2.sf(statistic, 24), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "gaps", "draws"), [(40, 0, None), (100, 0, None), (150, 0.3, None), (100, 0, 7)])
def test_the_tests_together_hold_their_level(size, gaps, draws):
    generator, runs = np.random.default_rng(size), 8000
    series = generator.random((runs, size, 1)) if draws is None else generator.integers(draws + 1, size=(runs, size, 1))
    series = np.where(generator.random(series.shape) < gaps, -1.0, series)
    rejected = sum(worst_fault(each, draws).p_value < BLAME for each in series)
    assert stats.binom.sf(rejected - 1, runs, BLAME) > LEVEL
