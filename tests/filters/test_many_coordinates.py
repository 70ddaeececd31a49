"""The block particle filter and the ensemble Kalman filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from benchmarks.many_coordinates import blocks
from jaxpf import control, filters, models
from tests.filtering.methods import LINEAR, SWITCHING, YS, many, slow
from tests.support import assert_mean, assert_unbiased, kalman, key, keys, linear_data


@pytest.mark.slow
def test_the_block_filters_error_in_each_unit_does_not_grow_with_the_units():
    """Blocks of 2 on a ring look the same at any size. A bootstrap filter's means are off by a deviation or more."""
    squares = {}
    for units, runs in ((10, 20), (200, 1)):
        model, found = blocks.ring(units), []
        for each in keys(runs):
            ys = np.asarray(jaxpf.simulate(each, model, 20)[1])
            means = jaxpf.run(each, model, ys, 256, filter=filters.BlockParticle(2), keep=("mean",)).mean
            _, exact, deviations = blocks.kalman(ys)
            found.append((((means - exact) / deviations[:, None]) ** 2).mean(0).reshape(-1, 10).mean(1))
        squares[units] = np.concatenate(found)
    assert_mean(squares[200] - squares[10], 0.0)
    assert squares[200].mean() < 0.2**2


def test_the_benchmarks_kalman_filter_by_frequency_is_the_plain_one():
    ys, own = linear_data(8, runs=5).T, np.eye(5)
    motion = 0.7 * own + 0.1 * (np.roll(own, 1, 0) + np.roll(own, -1, 0))
    means, _, exact = kalman(ys, motion, 0.09 * own, own, 0.25 * own, np.zeros(5), 0.25 * own)
    found = blocks.kalman(ys)
    np.testing.assert_allclose(found[0], exact, rtol=1e-6)
    np.testing.assert_allclose(found[1], means, atol=1e-6)


@pytest.mark.slow
def test_blocks_of_independent_units_are_each_unbiased():
    ys = linear_data(15, runs=5).T
    ys[3, 1] = ys[6] = np.nan
    groups = [[3, 0], [1], [2, 4]]
    found = many(models.linear_gaussian(initial_mean=np.zeros(5)), ys, 1024, filter=filters.BlockParticle(groups))
    means, _, exact = map(np.array, zip(*map(kalman, ys.T), strict=True))
    for number, units in enumerate(groups):
        assert_unbiased(found.extras["block_log_predictive"][..., number].sum(1), exact[units].sum())
    assert_mean(found.mean[:, -1], means[:, -1])
    np.testing.assert_allclose(found.extras["block_log_predictive"].sum((1, 2)), found.log_likelihood, rtol=1e-5)
    np.testing.assert_array_equal(found.ess, found.extras["block_ess"].min(-1))
    assert found.biased
    first, spread = ys[0, 1], 0.9**2 + 0.5  # the ESS tends to E[w]² / E[w²] of the count
    square = stats.norm.pdf(first, 0, (spread + 0.5) ** 0.5) / (4 * np.pi) ** 0.5
    assert_mean(found.extras["block_ess"][:, 0, 1] / 1024, stats.norm.pdf(first, 0, (spread + 1) ** 0.5) ** 2 / square)


A, H, R = np.array([[0.9, 0.3], [0.0, 0.6]]), np.array([[1.0, 0.0], [1.0, 1.0]]), np.array([[1.0, 0.4], [0.4, 0.5]])
PAIRS = np.stack([YS, np.where(np.arange(30) % 4 == 0, np.nan, YS[::-1])], axis=1)[:12]


@pytest.mark.parametrize("update", [slow("perturbed"), slow("square root")])
def test_a_large_ensemble_is_the_kalman_filter(update):
    """The count changes too. The bias is of the order of 1 / count, and the standard errors are larger."""
    model, counts = models.linear_gaussian(A, 0.5, H, R, np.zeros(2)), control.Schedule({1: 2000, 5: 4000, 9: 3000})
    found = many(model, PAIRS, counts, runs=30, filter=filters.EnsembleKalman(update=update), capacities=[4000])
    means, variances, exact = kalman(PAIRS, A, 0.5 * np.eye(2), H, R, np.zeros(2), np.eye(2))
    assert_mean(found.log_likelihood, exact)
    assert_mean(found.mean[:, [4, -1]], means[[4, -1]])
    assert_mean(found.variance[:, [4, -1]], variances[[4, -1]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("members", "filter", "published"),
    [
        (40, filters.EnsembleKalman(1.06), 0.22),
        (24, filters.EnsembleKalman(1.013, "square root", rotate=True), 0.18),
        (7, filters.EnsembleKalman(1.04, "square root", True, filters.Localisation(4, period=40)), 0.22),
    ],
    ids=["perturbed", "square root", "local"],
)
def test_lorenz_96_has_the_published_errors(members, filter, published):
    model = models.lorenz96()
    states, ys = jaxpf.simulate(key(0), model, 2000)
    errors = np.sqrt(((jaxpf.run(key(1), model, ys, members, filter=filter).mean - states) ** 2).mean(1))
    assert abs(errors[400:].mean() - published) < 0.02


@pytest.mark.parametrize(
    "filter",
    [
        slow(filters.EnsembleKalman(1.1, "square root"), id="ensemble"),
        slow(filters.EnsembleKalman(localisation=2), id="perturbed and local"),
        slow(filters.OptimalTransport(0.3), id="transport"),
        slow(filters.Soft(0.5), id="soft"),
    ],
)
def test_the_gradient_is_that_of_the_value(filter):
    """The step is too small to change an ancestor. With 10 particles in 16 slots, some eigenvalues coincide."""
    with jax.enable_x64(True):
        ys = linear_data(6, runs=20).T

        @jax.jit
        def both(a):
            def value(a):
                model = models.linear_gaussian(a, observation_covariance=9.0, initial_mean=jnp.zeros(20))
                return jaxpf.log_likelihood(key(0), model, ys, 10, filter=filter)

            return jax.value_and_grad(value)(a)

        np.testing.assert_allclose(both(0.8)[1], (both(0.8 + 1e-7)[0] - both(0.8 - 1e-7)[0]) / 2e-7, rtol=1e-4)


@pytest.mark.slow
def test_soft_resampling_is_unbiased_and_transport_keeps_the_mean():
    assert_unbiased(many(LINEAR, YS, 256, filter=filters.Soft(0.5)).log_likelihood, kalman(YS)[2])
    still = models.linear_gaussian(1.0, 0.0)
    result = jaxpf.run(keys(1)[0], still, [1.5, np.nan], 100, filter=filters.OptimalTransport(0.1, 100))
    np.testing.assert_allclose(result.mean[1], result.mean[0], atol=1e-3)
    assert 0.8 * result.variance[0] < result.variance[1] < result.variance[0]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (LINEAR, {"filter": filters.BlockParticle(2)}, "units on the first axis"),
        (models.linear_gaussian(initial_mean=np.zeros(1)), {"filter": filters.BlockParticle([[0, 1]])}, "each of the"),
        (SWITCHING, {"filter": filters.EnsembleKalman()}, "holds integers"),
        (LINEAR, {"filter": filters.EnsembleKalman(), "proposal": "laplace"}, "needs even weights"),
        (LINEAR, {"filter": filters.Soft(), "quasi": True}, "resamples in its own way"),
    ],
)
def test_what_they_cannot_serve_is_told_why(model, options, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: jaxpf.run(key(0), model, np.ones(3), 16, **options))
