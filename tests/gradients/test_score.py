import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import control
from jaxpf import distributions as dist
from jaxpf._autodiff import derivative
from jaxpf.inference.likelihood import unbiased_filter
from jaxpf.inference.run import filter_series
from tests.inference.reference import (
    AUTOREGRESSION,
    THETA,
    Retrying,
    autoregression,
    condition,
    errors_off,
    likelihood_weighted,
    series,
    slope,
)
from tests.support import keys

YS = series(23)
AWAY = np.array([0.5, 1.0, 0.9])
EXACT, SCORE = autoregression(AWAY, YS)[0], slope(lambda theta: autoregression(theta, YS)[0], AWAY)
KEY = jax.random.key(0)


def at(theta):
    return AUTOREGRESSION.replace(params=theta)


def for_many_keys(value, point, count):
    return jax.lax.map(functools.partial(jax.value_and_grad(value), point), keys(count))


@jax.jit
def fixed_count(discount, threshold):
    def value(theta, key):
        return jaxpf.log_likelihood(key, at(theta), YS, 1000, discount=discount, ess_threshold=threshold)

    return jax.vmap(jax.value_and_grad(value), (None, 0))(AWAY, keys(200))


@pytest.mark.parametrize("threshold", [1.0, 0.5])
def test_mean_gradient_is_the_score(threshold):
    assert errors_off(fixed_count(1.0, threshold)[1], SCORE).max() < 3.5


def test_the_naive_gradient_is_not_and_the_discount_trades_bias_for_variance():
    (values, naive), (_, between), (same, full) = (fixed_count(discount, 1.0) for discount in (0.0, 0.7, 1.0))
    assert errors_off(naive, SCORE).max() > 20
    np.testing.assert_array_equal(values, same)
    assert np.linalg.norm(between.mean(0) - SCORE) < np.linalg.norm(naive.mean(0) - SCORE)
    assert between.var(0).sum() < full.var(0).sum()


@pytest.mark.slow
def test_adaptive_count_in_forward_mode_with_filter_means():
    controller = control.Uniformity(initial=500, minimum=250, maximum=1000, window=4)

    def outputs(theta, key):
        result = jaxpf.run(key, at(theta), YS, controller, capacities=[512, 1000])
        return (result.log_likelihood, result.mean[-1], result.variance[-1], result.pit[0]), result

    def both(key):
        return jax.jacfwd(outputs, has_aux=True)(AWAY, key), outputs(AWAY, key)[1]

    ((score, mean, variance, pit), differentiated), plain = jax.jit(lambda: jax.lax.map(both, keys(200)))()
    assert {250, 500, 1000} <= set(np.unique(plain.num_particles))
    np.testing.assert_array_equal(differentiated.num_particles, plain.num_particles)
    # Rounding differs between two compiled programs, and now and then that changes an ancestor.
    assert np.median(np.abs(differentiated.log_likelihood - plain.log_likelihood)) < 1e-4
    assert errors_off(score, SCORE).max() < 3.5
    assert errors_off(mean, slope(lambda theta: autoregression(theta, YS)[1][-1], AWAY)).max() < 3.5
    assert errors_off(variance, slope(lambda theta: autoregression(theta, YS)[2][-1], AWAY)).max() < 3.5
    assert np.isnan(pit).all()


def test_value_is_that_of_run():
    expected = [jaxpf.run(key, at(AWAY), YS, 1000, keep=()).log_likelihood for key in keys(200)[:21]]
    assert np.median(np.abs(fixed_count(1.0, 1.0)[0][:21] - np.array(expected))) < 1e-4


@pytest.mark.slow
def test_closures_partly_missing_rows_and_changes_of_count_in_reverse_mode():
    ys = np.stack([series(7), series(7, missing=(1, 4)) + 0.5], 1)
    schedule = control.Schedule({1: 20, 3: 60, 6: 9}, draws=0)

    def value(theta, key):
        covariance = jnp.array([[1, 0.3], [0.3, 1]]) * theta[2]
        model = jaxpf.Model(
            lambda p: dist.Normal(theta[1], 1.0),
            lambda p, x, step: dist.Normal(theta[0] * x, 0.7),
            lambda p, x, step: dist.MultivariateNormal(jnp.stack([x, x]), covariance),
        )
        return jaxpf.log_likelihood(key, model, ys, schedule, capacities=[64], resampling="stratified")

    def exact(theta):
        return condition(ys, theta[0], 0.49, [[1], [1]], np.array([[1, 0.3], [0.3, 1]]) * theta[2], theta[1], 1)[0]

    found = for_many_keys(value, AWAY, 2000)
    assert errors_off(likelihood_weighted(*found, exact(AWAY)), slope(exact, AWAY)).max() < 3.5


@pytest.mark.slow
def test_a_network_gets_the_gradient_of_the_linear_map_that_it_computes():
    # A leaky unit is linear in total when paired with its mirror image: f(x) - f(-x) = 1.01 x.
    def transition(p, x, step):
        hidden = p["layers"][0]["w"] * x
        return dist.Normal(p["layers"][1]["w"] @ (jax.nn.leaky_relu(hidden) - jax.nn.leaky_relu(-hidden)), p["sd"])

    inner, outer = np.array([0.5, -0.4, 0.3]), np.array([0.6, 0.2, 0.9])
    params = {"layers": [{"w": inner}, {"w": outer}], "sd": 1.0}
    model = jaxpf.Model(AUTOREGRESSION.initial, transition, lambda p, x, step: dist.Normal(x, 0.9), params)
    found = for_many_keys(lambda model, key: jaxpf.log_likelihood(key, model, YS, 1000), model, 100)[1].params
    score = slope(lambda theta: autoregression(theta, YS)[0], np.array([1.01 * inner @ outer, 1.0, 0.9]))
    assert errors_off(found["layers"][0]["w"], 1.01 * outer * score[0]).max() < 3.5
    assert errors_off(found["layers"][1]["w"], 1.01 * inner * score[0]).max() < 3.5
    assert errors_off(found["sd"], score[1]) < 3.5


@pytest.mark.slow
def test_counts_match_the_forward_algorithm():
    ys, theta, states = np.array([2, 0, np.nan, 5, 1, 3]), np.array([0.3, 0.6, 0.8]), np.arange(7)
    model = jaxpf.Model(
        lambda p: dist.Binomial(6, p[0]),
        lambda p, x, step: dist.Transformed(dist.Binomial(6, p[1] * (x + 1) / 7), lambda lost: 6 - lost),
        lambda p, x, step: dist.Poisson(p[2] * x),  # at x = 0 it rules most counts out
    )

    def exact(theta):
        mass = stats.binom.pmf(states, 6, theta[0])
        for y in ys:
            mass = mass @ stats.binom.pmf(6 - states, 6, theta[1] * (states[:, None] + 1) / 7)
            mass = mass if np.isnan(y) else mass * stats.poisson.pmf(y, theta[2] * states)
        return np.log(mass.sum())

    found = for_many_keys(lambda p, key: jaxpf.log_likelihood(key, model.replace(params=p), ys, 100), theta, 2000)
    assert errors_off(likelihood_weighted(*found, exact(theta)), slope(exact, theta)).max() < 3.5


def test_a_jump_in_the_mean_falls_back_on_the_density():
    ys, theta = np.array([0.4, -1.0, 1.5]), np.array([0.3, 0.8])
    model = jaxpf.Model(
        lambda p: dist.Normal(p[0], 1.0),
        lambda p, x, step: dist.Normal(jnp.where(x > 0, 1.0, -1.0), p[1]),
        lambda p, x, step: dist.Normal(x, 1.0),
    )

    def exact(theta):
        grid = np.arange(-8, 8, 0.02) + 0.01
        mass = stats.norm.pdf(grid, theta[0]) * 0.02
        for y in ys:
            mass = mass @ stats.norm.pdf(grid, np.sign(grid)[:, None], theta[1]) * 0.02 * stats.norm.pdf(y, grid)
        return np.log(mass.sum())

    found = for_many_keys(lambda p, key: jaxpf.log_likelihood(key, model.replace(params=p), ys, 100), theta, 2000)
    assert errors_off(likelihood_weighted(*found, exact(theta)), slope(exact, theta)).max() < 3.5


class Rayleigh:
    """Has no density at 0, nor any at all for a scale of 0, where its slope is infinite."""

    continuous = True

    def __init__(self, scale):
        self.scale = scale

    def sample(self, key):
        return jnp.maximum(self.scale, 0.1) * jax.random.rayleigh(key, 1.0)

    def log_prob(self, value):
        density = jnp.log(value / self.scale**2) - value**2 / (2 * self.scale**2)
        return jnp.where(self.scale > 0, density, -jnp.inf)


@pytest.mark.slow
def test_discarded_terms_give_no_nan():
    """Missing rows where 0 is impossible, for the observation and the proposal; and particles that are ruled out."""
    ys = np.array([1.0, np.nan, 2.0, 0.5, np.nan])
    model = AUTOREGRESSION.replace(observation=lambda p, x, step: Rayleigh(p[2] * jnp.maximum(x, 0)))

    def value(theta):
        def proposal(p, x, y, step):
            return dist.Normal(theta[0] * jnp.log(y), 1.0)

        return jaxpf.log_likelihood(KEY, model.replace(params=theta), ys, 37, proposal=proposal)

    gradient = jax.jit(jax.grad(value))(THETA)
    assert np.isfinite(gradient).all() and (gradient != 0).all()


def trace_gradient(output, particles=16, **options):
    return jax.make_jaxpr(jax.grad(lambda theta: output(jaxpf.run(KEY, at(theta), YS, particles, **options))))(THETA)


def test_outputs_with_no_consistent_gradient_are_refused_only_if_they_are_used():
    options = {"particles": control.Fixed(16), "quantiles": [0.5], "history": True}
    for output in (lambda r: r.quantiles, lambda r: r.history.particles, lambda r: r.pit, lambda r: r.ess):
        with pytest.raises(ValueError, match="no consistent gradient"):
            trace_gradient(lambda result, output=output: output(result).sum(), **options)
    trace_gradient(lambda result: result.mean.sum() * jax.lax.stop_gradient(result.quantiles.sum()), **options)


def test_a_fixed_count_needs_no_first_pass(monkeypatch):
    monkeypatch.delattr(derivative, "filter_whole")
    spec, data = unbiased_filter(AUTOREGRESSION, YS, control.Fixed(16), {})
    gradient = jax.grad(lambda spec: filter_series(spec, KEY, data).log_likelihood)
    assert jax.eval_shape(gradient, spec).model.params.shape == (3,)


def test_controllers_that_retry_are_refused():
    for call in (jaxpf.log_likelihood, jaxpf.fit):
        with pytest.raises(ValueError, match="biases the likelihood"):
            call(KEY, AUTOREGRESSION, YS, Retrying())
    with pytest.raises(ValueError, match="biases the likelihood"):
        trace_gradient(lambda result: result.log_likelihood, Retrying())


def test_an_unknown_option_is_named():
    with pytest.raises(TypeError, match="'history'"):
        jaxpf.log_likelihood(KEY, AUTOREGRESSION, YS, 16, history=True)


@pytest.mark.slow
def test_a_gradient_of_a_jitted_batch_with_as_many_runs_as_steps():
    """A batch on the wrong axis of a square array would go unnoticed."""
    ys, weights = np.array([0.5, -1.0, 2.0, 0.3]), jnp.arange(16.0).reshape(4, 4)

    def terms(a, key):
        return jaxpf.run(key, jaxpf.models.linear_gaussian(a), ys, jaxpf.control.Fixed(32)).log_predictive

    batch = jax.vmap(terms, (None, 0))
    found = jax.value_and_grad(lambda a: (jax.jit(batch)(a, keys(4)) * weights).sum())(0.6)
    expected = jax.value_and_grad(lambda a: (batch(a, keys(4)) * weights).sum())(0.6)
    np.testing.assert_allclose(found, expected, rtol=1e-4)
