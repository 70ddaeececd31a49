import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpf
from jaxpf import Panel, models
from jaxpf import distributions as dist
from tests.inference.reference import errors_off, slope
from tests.support import assert_unbiased, kalman, key, keys, linear_data

SERIES = {"b": linear_data(12, 1), "a": linear_data(5, 2), "c": linear_data(9, 3)}
PANEL, NOISE = Panel(SERIES), {"b": 1.0, "a": 0.5, "c": 2.0}


def model_with(a=0.9, noise=NOISE):
    model = models.linear_gaussian()
    return model.replace(params=model.params | {"transition_matrix": a, "observation_covariance": Panel(noise)})


def exact(a=0.9, noise=NOISE):
    return {name: kalman(ys, a, r=noise[name]) for name, ys in SERIES.items()}


@pytest.mark.slow
def test_each_series_is_filtered_with_its_own_parameters_and_labelled():
    found = jaxpf.run(key(0), model_with(), PANEL, 4096)
    assert list(found) == list(SERIES) and "'a': 5 steps" in repr(found)
    for name, (means, variances, _) in exact().items():
        assert (np.abs(found[name].mean - means) < 6 * np.sqrt(variances / found[name].ess)).all()
    assert found.log_likelihood == pytest.approx(float(jaxpf.log_likelihood(key(0), model_with(), PANEL, 4096)))
    np.testing.assert_array_equal(found.to_pandas().loc["a", "mean"], found["a"].mean)


@pytest.mark.slow
def test_a_batch_of_series_is_unbiased_and_has_the_exact_score():
    def value(theta, key):
        return jaxpf.log_likelihood(key, model_with(theta[0], NOISE | {"a": theta[1]}), PANEL, 512)

    def total(theta):
        return sum(each[2] for each in exact(theta[0], NOISE | {"a": theta[1]}).values())

    theta = np.array([0.7, 0.5])
    values, scores = jax.jit(jax.vmap(jax.value_and_grad(value), (None, 0)))(theta, keys(200))
    assert_unbiased(values, total(theta))
    assert errors_off(scores, slope(total, theta)).max() < 3.5
    assert np.median([abs(value(theta, key) - found) for key, found in zip(keys(200)[:5], values, strict=False)]) < 1e-3


@pytest.mark.slow
def test_smoothing_and_estimating():
    smoothed = jaxpf.smooth(key(0), model_with(), Panel({"a": SERIES["a"], "b": SERIES["a"], "c": SERIES["a"]}), 64)
    assert smoothed["a"].paths.shape == (256, 5) and smoothed["a"].variance.mean() < smoothed["c"].variance.mean()
    found = jaxpf.estimate(key(0), model_with(), PANEL, tolerance=0.05)
    assert found.converged and found.log_likelihood_error <= 0.05
    assert abs(found.log_likelihood - sum(each[2] for each in exact().values())) < 4 * found.log_likelihood_error


def test_mistakes_name_the_series():
    with pytest.raises(ValueError, match="observations has the series 'c', but params does not"):
        jaxpf.run(key(0), model_with(noise={"a": 1.0, "b": 1.0}), PANEL, 4096)
    with pytest.raises(ValueError, match="In series 'a': times has shape"):
        jaxpf.run(key(0), models.linear_gaussian(), Panel({"a": SERIES["a"]}), 4096, times=Panel({"a": [1, 2]}))
    with pytest.warns(jaxpf.FilterWarning, match="In series 'a': The labels"):
        jaxpf.run(key(0), models.linear_gaussian(), Panel({"a": pd.Series(SERIES["a"])[::-1]}), 4096)
    with pytest.raises(TypeError, match="value for each series of a panel"):
        jaxpf.run(key(0), model_with(), SERIES["a"], 16)
    with pytest.raises(TypeError, match="takes one series"):
        jaxpf.compare_models(key(0), dict.fromkeys("ab", models.linear_gaussian()), PANEL, 64)


@pytest.mark.slow
def test_a_smoothed_panel_has_a_table():
    days = pd.date_range("2024-01-01", periods=7, name="day")
    panel = Panel({"a": pd.Series(SERIES["a"], days[:5]), "b": pd.Series(SERIES["b"][:5], days[2:])})
    smoothed = jaxpf.smooth(key(0), models.linear_gaussian(), panel, 256, lag=1)
    table = smoothed.to_pandas().loc["b"]
    assert table.index.equals(days[2:]) and "'b': Smoothed states of 5 steps" in repr(smoothed)
    np.testing.assert_array_equal(table["mean"], smoothed["b"].mean)


@pytest.mark.slow
def test_two_towns_that_start_apart_share_one_clock(tmp_path):
    days, warmth = pd.date_range("2024-01-01", periods=34, name="day"), 3 * np.sin(np.arange(34) / 4)
    noise = np.random.default_rng(0).normal(size=(2, 20))
    towns = {
        "early": pd.Series(warmth[:20] + noise[0], days[:20]),
        "late": pd.Series(warmth[14:] + noise[1], days[14:]),
    }
    pd.concat(towns, names=["town"]).rename("cases").to_csv(tmp_path / "towns.csv")
    weather = jaxpf.interpolate(np.arange(34), warmth)
    model = jaxpf.Model(
        lambda p: dist.Dirac(0.0), lambda p, x, step: dist.Dirac(weather(step.time)), lambda p, x, step: dist.Normal(x)
    )
    with warnings.catch_warnings(action="error"):
        found = jaxpf.run(key(0), model, jaxpf.read_table(tmp_path / "towns.csv", group="town"), 8)
        jaxpf.run(key(0), models.linear_gaussian(), Panel(towns), 4096)
    assert found.log_likelihood == pytest.approx(stats.norm.logpdf(noise).sum(), abs=1e-3)

    for name, town in towns.items():
        town.rename("cases").to_csv(tmp_path / f"{name}.csv")
    for apart in ({name: jaxpf.read_table(tmp_path / f"{name}.csv") for name in towns}, towns):
        with pytest.warns(jaxpf.FilterWarning, match="from 2024-01-01.* for the series 'early', but .* 2024-01-15"):
            jaxpf.run(key(0), model, Panel(apart), 8)
