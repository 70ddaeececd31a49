"""Simulated paths obey each model's equations, written again in NumPy."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxpf
from jaxpf import control, models
from tests.support import LEVEL, assert_mean, key


def path(model, steps=3000):
    states, ys = jaxpf.simulate(key(0), model, steps)
    return states if isinstance(states, dict) else np.asarray(states, float), np.asarray(ys, float)


def assert_standard_normal(*series):
    for values in series:
        assert stats.kstest(values, "norm").pvalue > LEVEL
        assert_mean(values**2, 1)


def test_growth():
    x, y = path(models.stochastic_growth(2.0, 0.1))
    drift = x[:-1] / 2 + 25 * x[:-1] / (1 + x[:-1] ** 2) + 8 * np.cos(0.4 * np.arange(2, len(x) + 1))
    assert_standard_normal((x[1:] - drift) / 2, (y - x**2 / 20) / 0.1)


def test_volatility():
    x, y = path(models.stochastic_volatility())
    assert_standard_normal((x[1:] + 1 - 0.95 * (x[:-1] + 1)) / 0.25, y * np.exp(-x / 2))


def test_lorenz_follows_its_differential_equation():
    x, y = path(models.lorenz63(sigma_x=0.0, substeps=2000), 200)

    def field(_, x):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    ends = [integrate.solve_ivp(field, (0, 0.2), start, rtol=1e-8).y[:, -1] for start in x[:10]]
    np.testing.assert_allclose(ends, x[1:11], atol=0.1)  # Euler's error at this step
    assert_standard_normal((y - x[:, 0]) / 0.5**0.5)


@pytest.mark.slow
def test_sir_keeps_its_books_and_is_filtered():
    x, y = path(models.sir(), 1500)
    s, i, cases = (np.asarray(x[name]) for name in ("susceptible", "infected", "cases"))
    assert s.dtype == np.int32 and min(s.min(), i.min()) >= 0 and (s + i).max() <= 10_000
    assert_mean(cases[1:] - s[:-1] * -np.expm1(-0.4 * (i[:-1] + 0.5) / 10_000), 0)
    assert_mean(cases[1:] - np.diff(i) - i[:-1] * -np.expm1(-0.2), 0)
    assert_mean(cases[1:] + np.diff(s) - (10_000 - s - i)[:-1] * -np.expm1(-0.01), 0)
    assert_mean(y - 0.5 * cases, 0.1)
    result = jaxpf.run(key(1), models.sir(), y[:300], control.Fixed(512))
    assert result.verdict.p_value > LEVEL
    assert_mean((result.mean["cases"] - cases[:300]) ** 2 - result.variance["cases"], 0)


def test_simulate_reports_nan():
    with pytest.warns(jaxpf.FilterWarning, match="step 1"):
        path(models.stochastic_volatility(rho=2.0))


@pytest.mark.parametrize("name", models.__all__)
def test_a_built_in_model_declares_every_range(name):
    model = getattr(models, name)()
    assert set(model.constraints) == set(model.params)
    assert jax.tree.structure(model) == jax.tree.structure(getattr(models, name)())  # so both share a program


def constrained(constraints):
    return models.local_level().replace(params={"a": {"b": 1.0}, "c": np.ones(2)}, constraints=constraints)


def test_constraints_may_be_nested_or_numpyros():
    numpyro = pytest.importorskip("numpyro.distributions.constraints")
    model = constrained({"a": {"b": numpyro.unit_interval}, "c": numpyro.real_vector, "c[1]": numpyro.less_than(2)})
    assert model.constraints == {"a.b": (0, 1), "c": "real", "c[1]": (None, 2)}
    assert jax.tree.map(lambda leaf: leaf, model).constraints == model.constraints
    with pytest.raises(TypeError, match="continuous"):
        constrained({"c": numpyro.positive_integer})


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        ({"d": "positive"}, "not a parameter. Choose from a.b, c"),
        ({"c": "postive"}, "one of 'real', 'positive'"),
        ({"c": (1, 0)}, "lower one first"),
        ({"c": (0, 1, 2)}, "must be a pair"),
        (["c"], "must be a dict"),
    ],
)
def test_bad_constraints(constraints, words):
    with pytest.raises((TypeError, ValueError), match=words):
        constrained(constraints)
