import jax
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from jaxpf import models
from tests.inference.reference import AUTOREGRESSION, THETA, autoregression, condition, series, slope
from tests.support import kalman, key


@pytest.mark.slow
def test_moments_and_likelihood_match_direct_conditioning_with_partly_missing_rows():
    a, q = np.array([[0.9, 0.3], [-0.2, 0.7]]), np.array([[0.5, 0.2], [0.2, 0.3]])
    h, r = np.array([[1.0, 0.5], [0.0, 2.0], [1.0, -1.0]]), np.array([[1, 0.3, 0], [0.3, 0.8, 0.1], [0, 0.1, 0.5]])
    system = (a, q, h, r, np.array([1.0, -2.0]), np.array([[2.0, 0.5], [0.5, 1.0]]))
    ys = np.random.default_rng(0).normal(size=(8, 3))
    ys[2], ys[4, 1], ys[7, :2] = np.nan, np.nan, np.nan
    found = jaxpf.kalman_filter(models.linear_gaussian(*system), ys)
    smoothed = found.log_likelihood, found.smoothed_mean, found.smoothed_variance
    for ours, exact in zip(smoothed, condition(ys, *system), strict=True):
        np.testing.assert_allclose(ours, exact, rtol=1e-4, atol=1e-5)
    for t in range(1, 8):
        _, mean, variance = condition(ys[: t + 1], *system)
        np.testing.assert_allclose([found.mean[t], found.variance[t]], [mean[t], variance[t]], rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_gradient_is_the_score():
    ys = series(12)
    found = jax.grad(lambda model: jaxpf.kalman_filter(model, ys).log_likelihood)(AUTOREGRESSION).params
    np.testing.assert_allclose(found, slope(lambda theta: autoregression(theta, ys)[0], THETA), rtol=1e-3)


def test_other_models_are_refused():
    with pytest.raises(ValueError, match="not linear"):
        jaxpf.kalman_filter(models.stochastic_growth(), np.zeros(3))
    with pytest.raises(ValueError, match="constant noise"):
        jaxpf.kalman_filter(models.stochastic_volatility(), np.zeros(3))


TRACK = np.array([[1.0, 1.0], [0.0, 1.0]])
POSITIONS = np.cumsum(np.random.default_rng(0).normal(1, 1, (12, 1)), axis=0)


def tracker(q=((0.3, 0.1), (0.1, 0.2)), r=1.0, p0=((1.0, 0.0), (0.0, 1.0))):
    return TRACK, np.array(q), np.array([[1.0, 0.0]]), np.array([[r]]), np.zeros(2), np.array(p0)


def assert_solves(system, units=(1.0, 1.0), rtol=1e-3):
    a, q, h, r, m0, p0 = system
    units, squares = np.array(units), np.outer(units, units)
    model = models.linear_gaussian(a * units[:, None] / units, q * squares, h / units, r, m0 * units, p0 * squares)
    found = jaxpf.kalman_filter(model, POSITIONS)
    assert (found.variance >= 0).all() and (found.smoothed_variance >= 0).all()
    ours = found.log_likelihood, found.smoothed_mean / units, found.smoothed_variance / units**2
    for value, exact, atol in zip(ours, condition(POSITIONS, *system), (0, 1e-4, 1e-6), strict=True):
        np.testing.assert_allclose(value, exact, rtol=rtol, atol=atol)


@pytest.mark.parametrize("units", [(1, 1e3), (1e-6, 1e6), (1e5, 1e-4)])
def test_units_do_not_matter(units):
    assert_solves(tracker(), units)


def test_singular_covariances():
    one_shock, nothing = 0.1 * np.outer([0.5, 1], [0.5, 1]), np.zeros((2, 2))
    for system in (tracker(one_shock), tracker(one_shock, p0=nothing), tracker(nothing, p0=one_shock), tracker(r=0.0)):
        assert_solves(system)
        assert_solves(system, (1e3, 1e-2))


def test_a_sharp_sensor_after_a_vague_prior():
    system = tracker(1e-2 * np.eye(2), 1e-3, 1e7 * np.eye(2))
    found = jaxpf.kalman_filter(models.linear_gaussian(*system), POSITIONS)
    mean, variance, log_likelihood = kalman(POSITIONS, *system)
    np.testing.assert_allclose([found.mean, found.variance], [mean, variance], rtol=1e-3)
    np.testing.assert_allclose(found.log_likelihood, log_likelihood, rtol=1e-4)
    assert (found.smoothed_variance > 0).all()


@pytest.mark.slow
def test_the_score_at_singular_covariances():
    def system(theta):
        return tracker(np.array([[theta[0], theta[1]], [theta[1], theta[2]]]), p0=np.zeros((2, 2)))

    score = jax.jit(jax.grad(lambda model: jaxpf.kalman_filter(model, POSITIONS).log_likelihood))
    for theta in ([0.025, 0.05, 0.1], [0.0, 0.0, 0.0]):
        found = score(models.linear_gaussian(*system(theta))).params["transition_covariance"]
        exact = slope(lambda theta: condition(POSITIONS, *system(theta / 1e3))[0], 1e3 * np.array(theta)) * 1e3
        np.testing.assert_allclose([found[0, 0], found[0, 1] + found[1, 0], found[1, 1]], exact, rtol=2e-3)


def test_means_keep_the_digits_of_their_inputs():
    ys = (5e5 + np.random.default_rng(0).normal(np.linspace(0, 1, 200), 0.2)).astype("f")
    found = jaxpf.kalman_filter(models.local_level(1e-5, 4e-2, 5e5, 1e-4), ys)
    log_likelihood, smoothed, _ = condition(ys - 5e5, 1, 1e-5, 1, 4e-2, 0, 1e-4)
    np.testing.assert_allclose(found.smoothed_mean - 5e5, smoothed, atol=0.51 * np.spacing(ys[0]))
    np.testing.assert_allclose(found.log_likelihood, log_likelihood, rtol=1e-4)


@pytest.mark.parametrize("name", ["level_variance", "observation_variance", "initial_variance"])
def test_a_variance_of_nan_gives_no_number(name):
    model = jaxpf.models.local_level()
    solved = jax.jit(lambda p: jaxpf.kalman_filter(model.replace(params=p), np.ones(3)))(model.params | {name: np.nan})
    assert np.isnan(solved.log_likelihood) and np.isnan(solved.mean).all()


def _pushed(x):
    """One shock moves both coordinates."""
    return dist.Transformed(dist.Normal(0.0, 0.3), lambda shock: (x[0] + x[1] + shock / 2, x[1] + shock))


PYTREES = {
    "a dict of laws": (
        lambda p: {"position": dist.Normal(), "velocity": dist.Normal()},
        lambda p, x, step: {
            "position": dist.Dirac(x["position"] + x["velocity"]),
            "velocity": dist.Normal(x["velocity"], 0.3),
        },
        [[0, 0], [0, 0.09]],
    ),
    "a transformed tuple": (
        lambda p: (dist.Normal(), dist.Normal()),
        lambda p, x, step: _pushed(x),
        0.09 * np.outer([0.5, 1], [0.5, 1]),
    ),
    "nested, with a matrix": (
        lambda p: {"a": [dist.Normal()], "b": {"c": dist.Normal(np.zeros((1, 1)))}},
        lambda p, x, step: dist.Transformed(
            dist.MultivariateNormal(np.zeros(2), tracker()[1]),
            lambda e: {"a": [x["a"][0] + x["b"]["c"][0, 0] + e[0]], "b": {"c": x["b"]["c"] + e[1]}},
        ),
        tracker()[1],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("dict" not in name)) for name in PYTREES]
)
def test_the_state_may_be_any_pytree(name):
    initial, transition, q = PYTREES[name]
    model = jaxpf.Model(initial, transition, lambda p, x, step: dist.Normal(jax.tree.leaves(x)[0], 1.0))
    found, states = jaxpf.kalman_filter(model, POSITIONS), jaxpf.simulate(key(0), model, len(POSITIONS))[0]
    moments = found.mean, found.variance, found.smoothed_mean, found.smoothed_variance
    log_likelihood, *smoothed = condition(POSITIONS, *tracker(q))
    for ours, exact in zip(moments, (*kalman(POSITIONS, *tracker(q))[:2], *smoothed), strict=True):
        assert jax.tree.map(np.shape, ours) == jax.tree.map(np.shape, states)
        np.testing.assert_allclose(np.stack([np.ravel(leaf) for leaf in jax.tree.leaves(ours)], 1), exact, rtol=1e-3)
    assert found.log_likelihood == pytest.approx(log_likelihood, rel=1e-5) and found.covariance.shape == (12, 2, 2)


@pytest.mark.parametrize(
    ("transition", "error", "message"),
    [
        (lambda x: dist.Transformed(dist.Normal(), lambda e: x * e), ValueError, "constant noise"),
        (lambda x: dist.Transformed(dist.Normal(), lambda e: x + e**2), ValueError, "not linear"),
        (lambda x: dist.Transformed(dist.StudentT(3.0), lambda e: x + e), TypeError, "not StudentT"),
        (lambda x: dist.LogNormal(x, 1.0), TypeError, "not LogNormal"),
        (lambda x: dist.Dirac(1), TypeError, "holds integers"),
    ],
)
def test_laws_that_only_look_linear_and_normal_are_refused(transition, error, message):
    model = jaxpf.Model(lambda p: dist.Normal(), lambda p, x, step: transition(x), lambda p, x, step: dist.Normal(x))
    with pytest.raises(error, match=message):
        jaxpf.kalman_filter(model, np.zeros(3))


def test_the_result_keeps_labels_and_unpacks():
    pd = pytest.importorskip("pandas")
    ys = pd.Series(np.ones(3), pd.date_range("2020-01-01", periods=3))
    found = jaxpf.kalman_filter(models.local_level(), ys)
    *_, log_likelihood = found
    assert f"{log_likelihood:.3f}" in str(found) and list(found.to_pandas().index) == list(ys.index)
