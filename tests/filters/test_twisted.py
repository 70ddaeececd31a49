"""The twisted filter, against Kalman and against a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf import filters, models
from tests.filtering.methods import LINEAR, SIMULATED, YS, many
from tests.support import assert_mean, assert_unbiased, kalman, key

TWISTED = filters.Twisted()
GRID = np.linspace(-9, 9, 901)


def on_a_grid(mean, scale, densities):
    """The log-likelihood and the last mean, from x_0 ~ N(0, 1). ``densities`` has a row for each step."""
    step, total = GRID[1] - GRID[0], 0.0
    chances, moves = stats.norm.pdf(GRID) * step, stats.norm.pdf(GRID[:, None], mean(GRID), scale) * step
    for row in densities:
        chances = moves @ chances * np.where(np.isnan(row), 1, row)
        total, chances = total + np.log(chances.sum()), chances / chances.sum()
    return total, chances @ GRID


@pytest.mark.slow
def test_a_linear_model_with_singular_noise_and_gaps_has_no_error_and_filters_from_the_past_alone():
    a, q = np.array([[1.0, 1.0], [0.0, 0.8]]), np.diag([0.0, 0.3])
    model = models.linear_gaussian(a, q, np.eye(2), 1.0, np.zeros(2))
    ys = np.stack([np.cumsum(np.nan_to_num(YS)), YS], axis=1)
    ys[12] = np.nan
    means, _, exact = kalman(ys, a, q, np.eye(2), np.eye(2), np.zeros(2), np.eye(2))
    np.testing.assert_allclose(jaxpf.log_likelihood(key(0), model, ys, 16, filter=TWISTED), exact, atol=2e-3)
    found = many(model, ys, 4096, runs=30, filter=TWISTED)
    assert_unbiased(found.log_likelihood, exact)
    assert_mean(found.mean[:, [5, -1]], means[[5, -1]])


@pytest.mark.slow
def test_it_is_unbiased_on_a_nonlinear_model_whose_density_is_not_log_concave():
    model = jaxpf.Model(
        lambda p: dist.Normal(),
        lambda p, x, step: dist.Normal(0.5 * x + jnp.sin(x), 0.7),
        lambda p, x, step: dist.StudentT(3.0, x, 0.5),
    )
    ys = np.where(np.arange(30) == 15, 6.0, YS)
    exact, _ = on_a_grid(lambda x: 0.5 * x + np.sin(x), 0.7, stats.t.pdf(ys[:, None], 3, GRID, 0.5))
    assert_unbiased(many(model, ys, 1024, filter=TWISTED).log_likelihood, exact)


@pytest.mark.slow
def test_less_foresight_evens_the_weights_of_the_means_and_stays_unbiased_with_quasi_monte_carlo_too():
    full, none = (many(LINEAR, YS, 256, filter=filters.Twisted(foresight=each), quasi=True) for each in (1, 0))
    for found in (full, none):
        assert_unbiased(found.log_likelihood, kalman(YS)[2])
    assert none.ess.mean() > full.ess.mean() and none.log_likelihood.std() > full.log_likelihood.std()


@pytest.mark.slow
def test_it_says_when_many_modes_defeat_the_twist():
    model = jaxpf.Model(
        lambda p: dist.Normal(jnp.zeros(4)),
        lambda p, x, step: dist.Normal(0.9 * x, 1.0),
        lambda p, x, step: dist.Normal(x**2, 0.5),
    )
    with pytest.warns(jaxpf.FilterWarning, match="twist does not help"):
        jaxpf.log_likelihood(key(0), model, jaxpf.simulate(key(1), model, 10)[1], 256, filter=TWISTED)


@pytest.mark.slow
def test_estimate_turns_to_it_where_counts_make_the_weights_uneven():
    model = jaxpf.Model(
        lambda p: dist.Normal(jnp.zeros(4)),
        lambda p, x, step: dist.Normal(0.5 * x, 0.5),
        lambda p, x, step: dist.Poisson(jnp.exp(x + 5)),
    )
    counts = np.asarray(jaxpf.simulate(key(1), model, 8)[1])
    densities = stats.poisson.pmf(counts.T[..., None], np.exp(GRID + 5))
    exact = sum(on_a_grid(lambda x: 0.5 * x, 0.5, each)[0] for each in densities)
    result = jaxpf.estimate(key(0), model, counts, budget=4e6)
    assert result.converged and isinstance(result.method["filter"], filters.Twisted)
    assert abs(result.log_likelihood - exact) < 4 * result.log_likelihood_error + 2e-3


@pytest.mark.slow
def test_its_gradient_is_the_score_and_varies_little_on_counts():
    model = jaxpf.Model(
        lambda p: dist.Normal(),
        lambda p, x, step: dist.Normal(p * x, 0.5),
        lambda p, x, step: dist.Poisson(jnp.exp(x + 3)),
        0.8,
    )
    counts = np.array([31.0, 55, 24, 9, 12, 30, 41, 20])

    def exact(a):
        return on_a_grid(lambda x: a * x, 0.5, stats.poisson.pmf(counts[:, None], np.exp(GRID + 3)))[0]

    both = jax.value_and_grad(lambda model, key: jaxpf.log_likelihood(key, model, counts, 256, filter=TWISTED))
    values, slopes = jax.jit(jax.vmap(both, (None, 0)))(model, jax.random.split(key(0), 100))
    assert_unbiased(values, exact(0.8))
    assert values.std() < 0.05  # the bootstrap filter's is 0.3
    assert_mean(slopes.params, (exact(0.801) - exact(0.799)) / 0.002)


@pytest.mark.slow
def test_a_fit_with_it_finds_the_maximum_and_the_standard_error_of_a_grid():
    model = jaxpf.Model(
        lambda p: dist.Normal(),
        lambda p, x, step: dist.Normal(0.5 * x, 0.5),
        lambda p, x, step: dist.Poisson(jnp.exp(x + p["level"])),
        {"level": 2.0},
    )
    counts, levels = np.array([31.0, 55, 24, 9, 12, 30, 41, 20]), np.linspace(2.8, 3.6, 5)
    rows = [stats.poisson.pmf(counts[:, None], np.exp(GRID + level)) for level in levels]
    bend, slope, _ = np.polyfit(levels, [on_a_grid(lambda x: 0.5 * x, 0.5, each)[0] for each in rows], 2)
    fitted, error = jaxpf.fit(key(0), model, counts, 64, filter=TWISTED, passes=0), (-2 * bend) ** -0.5
    assert fitted.converged and abs(fitted.params["level"] + slope / (2 * bend)) < error / 2
    np.testing.assert_allclose(fitted.standard_errors["level"], error, rtol=0.21)  # three times the 7% that it aims at


def test_what_it_cannot_serve_is_told_why():
    with pytest.raises(ValueError, match="needs the whole series"):
        jaxpf.init(key(0), LINEAR, 16, filter=TWISTED)
    with pytest.raises(ValueError, match="needs Gaussian noise in the model's transition"):
        jaxpf.run(key(0), SIMULATED, YS, 16, filter=TWISTED)
