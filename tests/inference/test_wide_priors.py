"""Both users of the Kalman core, in float32, under the vague priors of structural time series models."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special

import jaxpf
from jaxpf import distributions as dist
from jaxpf import models
from tests.inference.reference import slope
from tests.support import assert_unbiased, kalman, key, keys

TREND = np.array([[1.0, 1.0], [0.0, 1.0]])
DUMMIES = np.vstack([-np.ones(11), np.eye(10, 11)])


def system(a, q, h, r):
    """``q`` and ``r`` are the deviations of the noises."""
    return {name: np.array(value, float) for name, value in zip("aqhr", (a, q, h, r), strict=True)}


LINEAR_TREND = system(TREND, [0.05, 0.005], [[1, 0]], [0.1])
MONTHLY = system(linalg.block_diag(TREND, DUMMIES), [0.05, 0.005, 0.01] + [0] * 10, [[1, 0, 1] + [0] * 10], [0.1])
TWO_SENSORS = system(TREND, [0.05, 0.005], [[1.3, 0], [0.7, 0]], [0.1, 0.2])
STRUCTURAL = jaxpf.Model(
    lambda p: dist.Normal(p["mean"], p["deviation"]),
    lambda p, x, step: dist.Normal(p["a"] @ x, p["q"]),
    lambda p, x, step: dist.Normal(p["h"] @ x, p["r"]),
)


def structural(system, deviation, level=0.0):
    return STRUCTURAL.replace(params=system | {"deviation": deviation, "mean": level * np.eye(len(system["a"]))[0]})


def simulated(a, q, h, r, missing=0.0):
    generator, rows = np.random.default_rng(0), []
    x = generator.normal(size=len(a))
    for _ in range(48):
        x = a @ x + q * generator.normal(size=len(a))
        rows.append(h @ x + r * generator.normal(size=len(h)))
    return np.where(generator.random((48, len(h))) < missing, np.nan, rows).astype("f")


def by_regression(ys, deviation, a, q, h, r):
    """The log-likelihood, and the last state's mean and variance, with the first state as a regression coefficient.

    Its prior enters only as a small precision, so no width costs digits. ``q`` may have a row for each step.
    """
    steps, size, seen = len(ys), len(a), ~np.isnan(ys).ravel()
    powers = [np.linalg.matrix_power(a, k) for k in range(steps + 1)]
    shocks = np.block([[powers[t - s] * (s <= t) for s in range(steps)] for t in range(steps)])
    shocks, first = shocks * np.broadcast_to(q, (steps, size)).ravel(), np.vstack(powers[1:])
    view, y = np.kron(np.eye(steps), h)[seen], ys.ravel()[seen].astype(float)
    noise = view @ shocks @ shocks.T @ view.T + np.diag(np.tile(r, steps)[seen] ** 2)
    design, inverse = view @ first, np.linalg.inv(noise)
    precision = design.T @ inverse @ design + np.eye(size) / deviation**2
    start = np.linalg.solve(precision, design.T @ inverse @ y)
    rest = y - design @ start
    volume = np.linalg.slogdet(2 * np.pi * noise)[1] + np.linalg.slogdet(precision * deviation**2)[1]
    cross = shocks[-size:] @ shocks.T @ view.T
    unexplained = first[-size:] - cross @ inverse @ design
    covariance = shocks[-size:] @ shocks[-size:].T - cross @ inverse @ cross.T
    covariance += unexplained @ np.linalg.solve(precision, unexplained.T)
    mean = first[-size:] @ start + cross @ inverse @ rest
    return -(rest @ inverse @ rest + start @ start / deviation**2 + volume) / 2, mean, np.diag(covariance)


def smoothed_by_regression(ys, deviation, a, q, h, r):
    """The mean and deviation of every state, from least squares on the first state and all shocks. For one sensor."""
    steps, size, seen = len(ys), len(a), ~np.isnan(ys).ravel()
    powers = [np.linalg.matrix_power(a, k) for k in range(steps + 1)]
    shocks = np.block([[powers[t - s] * (s <= t) for s in range(steps)] for t in range(steps)]) * np.tile(q, steps)
    states = np.hstack([deviation * np.vstack(powers[1:]), shocks])
    design = (np.kron(np.eye(steps), h) @ states)[seen] / r
    orthogonal, triangle = np.linalg.qr(np.vstack([design, np.eye(states.shape[1])]))
    root = states @ np.linalg.inv(triangle)
    mean = root @ orthogonal[: len(design)].T @ (ys.ravel()[seen] / r)
    return mean.reshape(steps, size), np.linalg.norm(root, axis=1).reshape(steps, size)


def marginalised(model, ys):
    return jaxpf.run(key(0), model, ys, 1, marginalise=True)


BOTH = pytest.mark.parametrize("solve", [marginalised, jaxpf.kalman_filter])


def assert_exact(solve, system, deviation, missing=0.0):
    ys = simulated(**system, missing=missing)
    with warnings.catch_warnings(action="error", category=jaxpf.FilterWarning):
        if deviation > 3e4:  # the smoother bears less, and has its own test
            warnings.filterwarnings("ignore", ".*too large for the smoother")
        found = solve(structural(system, deviation), ys)
    log_likelihood, mean, variance = by_regression(ys, deviation, **system)
    assert found.log_likelihood == pytest.approx(log_likelihood, abs=5e-3)
    np.testing.assert_allclose(found.mean[-1], mean, atol=1e-3)
    np.testing.assert_allclose(found.variance[-1], variance, rtol=2e-3, atol=1e-9)


@BOTH
@pytest.mark.parametrize("deviation", [1e3, 1e4, 1e6, 1e9])
def test_a_linear_trend(solve, deviation):
    assert_exact(solve, LINEAR_TREND, deviation)


@BOTH
@pytest.mark.parametrize("change", [{"q": [0, 0.005]}, {"q": [0, 0]}, {"r": [0]}], ids=str)
def test_a_trend_with_gaps_and_without_some_noise(solve, change):
    assert_exact(solve, system(**LINEAR_TREND | change), 1e4, missing=0.2)


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize(("deviation", "missing"), [(1e3, 0), (1e4, 0.2), (1e5, 0)])
def test_a_trend_with_monthly_dummies(solve, deviation, missing):
    assert_exact(solve, MONTHLY, deviation, missing)


@pytest.mark.slow
@pytest.mark.parametrize("missing", [0, 0.2])
def test_the_smoother_is_right_until_it_warns(missing):
    ys = simulated(**MONTHLY, missing=missing)
    for deviation in (1e2, 1e4, 3e4):
        with warnings.catch_warnings(action="error", category=jaxpf.FilterWarning):
            found = jaxpf.kalman_filter(structural(MONTHLY, deviation), ys)
        mean, spread = smoothed_by_regression(ys, deviation, **MONTHLY)
        np.testing.assert_allclose((found.smoothed_mean - mean) / spread, 0, atol=0.1)
        np.testing.assert_allclose(found.smoothed_variance**0.5, spread, rtol=0.1)
    for deviation in (1e5, 3e5):  # at which it is off by 4 to 15 deviations
        with pytest.warns(jaxpf.FilterWarning, match="too large for the smoother"):
            jaxpf.kalman_filter(structural(MONTHLY, deviation), ys)


def test_a_panel_is_filtered_series_by_series():
    ys, deviations = simulated(**LINEAR_TREND), {"narrow": 1.0, "wide": 1e3}
    found = jaxpf.kalman_filter(
        structural(LINEAR_TREND, jaxpf.Panel(deviations)), jaxpf.Panel(dict.fromkeys(deviations, ys))
    )
    exact = [by_regression(ys, deviation, **LINEAR_TREND)[0] for deviation in deviations.values()]
    np.testing.assert_allclose([each.log_likelihood for each in found.values()], exact, atol=5e-3)
    assert found.log_likelihood == pytest.approx(sum(exact), abs=1e-2)
    assert len(found.to_pandas()) == 96 and "2 series" in repr(found) and "series" in found.to_xarray().dims


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("deviation", [1e6, 1e9])
def test_a_prior_that_is_too_wide_for_many_coordinates_is_pointed_out(solve, deviation):
    with pytest.warns(jaxpf.FilterWarning, match="deviation, about .* is too large for float32"):
        solve(structural(MONTHLY, deviation), simulated(**MONTHLY, missing=0.2))


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize(("deviation", "missing"), [(1e3, 0.2), (1e7, 0)])
def test_a_second_sensor_is_not_taken_for_a_copy_of_the_first(solve, deviation, missing):
    assert_exact(solve, TWO_SENSORS, deviation, missing)


@pytest.mark.slow
@BOTH
def test_noiseless_sensors_have_the_density_of_their_subspace(solve):
    one, two = (system(TREND, [0.05, 0.005], h, [0] * len(h)) for h in ([[1, 0]], [[1, 0], [3, 0]]))
    first = simulated(**one)
    exact = by_regression(first, 1e3, **one)[0] - len(first) * np.log(10) / 2  # the line is √10 times as long
    assert solve(structural(two, 1e3), first * [1, 3]).log_likelihood == pytest.approx(exact, abs=5e-3)
    with pytest.warns(jaxpf.FilterWarning) if solve is marginalised else np.errstate():
        assert solve(structural(two, 1e3), first * [1, 3] + [0, 0.1]).log_likelihood == -np.inf


@BOTH
@pytest.mark.parametrize(("a", "h"), [(np.eye(2), [0.3, 0.7]), ([[0.3, 0.9], [0, 1]], [0, 0.7])])
def test_what_is_known_exactly_is_no_news_again(solve, a, h):
    found = solve(structural(system(a, [0, 0], [h], [0]), 1e3), np.full((48, 1), 2.5))
    variance = 1e6 * np.dot(h, h)
    assert found.log_likelihood == pytest.approx(-(2.5**2 / variance + np.log(2 * np.pi * variance)) / 2, abs=1e-4)


@BOTH
@pytest.mark.filterwarnings("ignore:The model's noise")
def test_changes_below_a_large_means_last_digit_add_up(solve):
    ys = (simulated(**LINEAR_TREND) + np.float64(5.4e5)).astype("f")  # in steps of 0.06
    found = solve(structural(LINEAR_TREND, 1e3, level=5.4e5), ys)
    assert found.log_likelihood == pytest.approx(by_regression(ys - 5.4e5, 1e3, **LINEAR_TREND)[0], abs=5e-3)


def _jumpy(p, x, step):
    def state(drawn):
        return {"jumps": drawn[0], "trend": TREND @ x["trend"] + p[drawn[0]] * drawn[1]}

    return dist.Transformed((dist.Binomial(1, 0.2), dist.Normal(jnp.zeros(2))), state)


@pytest.mark.slow
def test_a_switching_trend_matches_an_enumeration():
    noises, ys = np.array([[0.05, 0.005], [0.5, 0.005]]), np.array([[3.0, 3.3, 3.4, np.nan, 4.6, 4.7, 5.0, 5.1]]).T
    model = jaxpf.Model(
        lambda p: {"jumps": dist.Dirac(0), "trend": dist.Normal(jnp.zeros(2), 1e4)},
        _jumpy,
        lambda p, x, step: dist.Normal(x["trend"][0], 0.1),
        noises,
    )
    terms = [
        by_regression(ys, 1e4, **LINEAR_TREND | {"q": noises[path]})[0] + np.log([0.8, 0.2])[path].sum()
        for path in map(list, itertools.product([0, 1], repeat=len(ys)))
    ]
    found = [jaxpf.log_likelihood(each, model, ys, 256, marginalise="trend") for each in keys(200)]
    assert_unbiased(found, special.logsumexp(terms))


@pytest.mark.slow
@pytest.mark.parametrize("given", [LINEAR_TREND, MONTHLY], ids=["small", "large"])
def test_the_gradient_through_marginalise_is_the_score(given):
    ys, ones = simulated(**given, missing=0.1), np.ones(2)

    def scaled(factors):
        return given | {"q": factors[0] * given["q"], "r": factors[1] * given["r"]}

    def log_likelihood(factors):
        return jaxpf.log_likelihood(key(0), structural(scaled(factors), 1e3), ys, 2, marginalise=True)

    exact = slope(lambda factors: by_regression(ys, 1e3, **scaled(100 * factors - 99))[0], ones) / 100
    np.testing.assert_allclose(jax.jit(jax.grad(log_likelihood))(ones), exact, atol=0.01)


@pytest.mark.slow
def test_marginalising_with_correlated_sensors_of_which_some_are_missing():
    generator = np.random.default_rng(0)
    h, root = generator.normal(size=(2, 3, 2))
    ys = simulated(TREND, 0.1, h, 1.0, missing=0.3)
    given = TREND, 0.01 * np.eye(2), h, root @ root.T + 0.5 * np.eye(3), np.zeros(2), 1e6 * np.eye(2)
    found, (mean, _, log_likelihood) = marginalised(models.linear_gaussian(*given), ys), kalman(ys, *given)
    assert found.log_likelihood == pytest.approx(log_likelihood, abs=5e-3)
    np.testing.assert_allclose(found.mean[5:], mean[5:], atol=1e-3)


def test_a_gradient_that_would_cut_the_linear_part_from_its_past_is_refused():
    model = jaxpf.Model(
        lambda p: {"level": dist.Normal(0.0, 3.0), "sign": dist.Normal()},
        lambda p, x, step: {
            "level": dist.StudentT(4.0, 0.9 * x["level"]),
            "sign": dist.Normal(p * jnp.sign(x["sign"])),
        },
        lambda p, x, step: dist.Normal(x["level"] + x["sign"]),
    )

    def log_likelihood(p):
        return jaxpf.log_likelihood(key(0), model.replace(params=p), np.ones(2), 16, marginalise="level")

    jax.eval_shape(log_likelihood, 0.5)
    with pytest.raises(ValueError, match="Add that noise to it in a"):
        jax.eval_shape(jax.grad(log_likelihood), 0.5)
