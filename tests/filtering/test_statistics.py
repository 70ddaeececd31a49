"""The filter against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import control, models
from jaxpf import distributions as dist
from tests.support import LEVEL, assert_calibrated, assert_mean, assert_unbiased, kalman, key, keys, linear_data

LINEAR, YS = models.linear_gaussian(), linear_data(25)
EXACT = kalman(YS)[2]
BOUNDS = {"initial": 40, "minimum": 21, "maximum": 90}


def many(model, ys, particles, runs=1000, **options):
    return jax.jit(jax.vmap(lambda key: jaxpf.run(key, model, ys, particles, **options)))(keys(runs))


@pytest.mark.slow
@pytest.mark.parametrize("resampling", ["systematic", "stratified", "multinomial", "residual"])
def test_the_likelihood_is_unbiased_for_every_scheme_and_threshold_as_the_count_changes(resampling):
    schedule = control.Schedule([50, 21, 90, 33], window=3, draws=0)

    @jax.jit
    def estimates(threshold):
        options = {"resampling": resampling, "ess_threshold": threshold, "keep": ["ess"], "capacities": [90]}
        return jax.vmap(lambda key: jaxpf.run(key, LINEAR, YS[:14], schedule, **options))(keys(4000))

    results = {threshold: estimates(threshold) for threshold in (1.0, 0.5, 0.0)}
    for result in results.values():
        assert_unbiased(result.log_likelihood, kalman(YS[:14])[2])
    assert results[1.0].ess.mean() > results[0.5].ess.mean() > results[0.0].ess.mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    "controller",
    [
        control.Uniformity(window=4, grow=1.5, shrink=1.3, **BOUNDS),
        control.Correlation(window=5, **BOUNDS),
        control.PitUniformity(window=4, **BOUNDS),
        control.PitMoments(window=4, **BOUNDS),
        control.Auto(accuracy=0.025, maximum=90, retries=False),
        control.KLD(error=0.25, **BOUNDS),
        control.EssTarget(target=25, **BOUNDS),
        control.VarianceTarget(tolerance=0.25, window=4, **BOUNDS),
    ],
    ids=lambda controller: type(controller).__name__,
)
def test_the_likelihood_is_unbiased_for_every_controller(controller):
    ys = np.where(np.arange(25) // 7 == 1, np.nan, YS)  # the gap raises the variance, which Auto follows
    result = many(LINEAR, ys, controller, runs=3000, keep=[], capacities=[90])
    assert_unbiased(result.log_likelihood, kalman(ys)[2])
    assert (result.cost != np.median(result.cost)).mean() > 0.25  # the counts did depend on the particles


def test_nile():
    ys = jaxpf.data.nile()[1:]
    assert kalman(ys, 1, 1469.1, 1, 15099, 1120, 15099)[2] == pytest.approx(-632.5456, abs=1e-4)
    controller = control.Uniformity(initial=256, minimum=128, maximum=512)
    assert_unbiased(many(models.local_level(), ys, controller, keep=[]).log_likelihood, -632.5456)


@pytest.mark.slow
def test_vectors_with_missing_coordinates_and_a_forecast():
    a, q = np.array([[0.9, 0.2], [0.0, 0.7]]), np.array([[0.5, 0.2], [0.2, 0.4]])
    h, r = np.array([[1.0, 0.0], [0.5, 1.0], [0.0, 1.0]]), np.eye(3) + 0.4
    model = models.linear_gaussian(a, q, h, r)
    ys = np.array(jaxpf.simulate(key(0), model, 12)[1])
    ys[2, 0] = ys[4, 1:] = ys[6] = ys[-2:] = np.nan
    means, variances, exact = kalman(ys, a, q, h, r, np.zeros(2), np.eye(2))
    result = many(model, ys, control.Fixed(8192), runs=60)
    assert_unbiased(result.log_likelihood, exact)
    assert_mean(result.mean, means)
    assert_mean(result.variance, variances)
    assert ((result.rank == -1) == np.isnan(ys)).all() and (np.isnan(result.pit) == np.isnan(ys)).all()


@pytest.mark.slow
def test_covariates_irregular_times_and_a_pytree_state():
    model = jaxpf.Model(
        lambda p: {"level": dist.Normal(), "steps": dist.Dirac(0), "clock": dist.Dirac(0)},
        lambda p, x, step: {
            "level": dist.Normal(x["level"] + step.inputs["push"], jnp.sqrt(step.dt)),
            "steps": dist.Dirac(x["steps"] + 1),
            "clock": dist.Dirac(step.time),
        },
        lambda p, x, step: dist.Normal(x["level"], 1.0),
    )
    gaps, push = np.random.default_rng(0).uniform(0.1, 2, (2, 10))
    times = 1.7e9 + gaps.cumsum()  # float32 cannot tell these apart
    ys = YS[:10] + push.cumsum()
    means, _, exact = kalman(ys, a=1, q=lambda row: gaps[row], drift=push)
    result = many(model, ys, 8192, runs=60, times=times, start_time=1.7e9, inputs={"push": push})
    assert_unbiased(result.log_likelihood, exact)
    assert_mean(result.mean["level"], means)
    np.testing.assert_allclose(result.mean["steps"][0], np.arange(1, 11), rtol=1e-5)
    np.testing.assert_allclose(result.mean["clock"][0], times, rtol=1e-5)


COUNTS = LINEAR.replace(observation=lambda p, x, step: dist.Poisson(jnp.exp(x * jnp.array([0.5, -0.3]) - 0.5)))


@pytest.mark.slow
@pytest.mark.parametrize(("model", "threshold"), [(LINEAR, 1.0), (LINEAR, 0.1), (COUNTS, 1.0)])
def test_ranks_and_pits_of_a_converged_filter_are_uniform_and_uncorrelated(model, threshold):
    """Also where weights are uneven, and where most counts tie."""

    def one(key):
        return jaxpf.run(key, model, jaxpf.simulate(key, model, 100)[1], control.Fixed(1024), ess_threshold=threshold)

    result = jax.jit(jax.vmap(one))(keys(60))
    assert_calibrated(
        result.replace(rank=result.rank.reshape(60, 100, -1)[..., 0], pit=result.pit.reshape(60, 100, -1)[..., 0])
    )
    assert_mean((result.rank / 7 - result.pit).ravel(), 0)


@pytest.mark.slow
def test_a_starved_filter_has_the_law_of_a_plain_numpy_filter():
    generator, runs, count = np.random.default_rng(1), 3000, 5
    x, total = generator.normal(size=(runs, count)), 0
    for y in YS[:8]:
        x = 0.9 * x + 0.5**0.5 * generator.normal(size=x.shape)
        weights = stats.norm.pdf(y, x)
        total, mean = total + np.log(weights.mean(1)), (weights * x).sum(1) / weights.sum(1)
        edges = weights.cumsum(1) / weights.sum(1, keepdims=True)
        x = np.take_along_axis(x, (generator.random((runs, count, 1)) > edges[:, None]).sum(2), 1)
    result = many(LINEAR, YS[:8], count, runs=runs, resampling="multinomial", capacities=[64])
    assert stats.ks_2samp(result.log_likelihood, total).pvalue > LEVEL
    assert stats.ks_2samp(result.mean[:, -1], mean).pvalue > LEVEL


@pytest.mark.slow
def test_error_bars_match_the_spread_between_runs():
    schedule = control.Schedule({1: 400, 12: 250}, draws=0)
    result = many(
        LINEAR, YS, schedule, runs=2000, resampling="multinomial", error_bars=True, keep=["mean"], capacities=[400]
    )
    ratio = np.exp(np.asarray(result.log_likelihood, float) - EXACT)
    assert_mean(ratio**2 * result.likelihood_variance - (ratio - 1) ** 2, 0)  # Lee and Whiteley's unbiasedness
    # The mean's estimate is only consistent: it is low by about the share of the largest family.
    shortfall = np.mean(result.mean_error**2, 0) / np.var(result.mean, 0)
    assert 0.8 < shortfall.mean() < 1.05


@pytest.mark.slow
def test_quantiles_and_expectations():
    means, variances, _ = kalman(YS[:6])
    result = many(LINEAR, YS[:6], 8192, runs=40, quantiles=[0.1, 0.5], expectation=lambda x: {"square": x * x})
    assert_mean(result.expectation["square"], variances + means**2)
    assert_mean(result.quantiles, stats.norm.ppf([0.1, 0.5], means[:, None], variances[:, None] ** 0.5))
    ahead = stats.norm(0.9 * means[:-1, None], (0.81 * variances[:-1, None] + 1.5) ** 0.5)
    assert_mean(result.predictive_quantiles[:, 1:], ahead.ppf([0.1, 0.5]))


@pytest.mark.slow
@pytest.mark.parametrize("library", ["numpyro.distributions", "distrax"])
def test_other_libraries_distributions(library):
    other = pytest.importorskip(library)
    model = jaxpf.Model(
        lambda p: other.Normal(0.0, 1.0),
        lambda p, x, step: other.Normal(0.9 * x, 0.5**0.5),
        lambda p, x, step: other.Independent(other.Normal(jnp.stack([x, x]), jnp.ones(2)), 1),
    )
    ys = np.stack([YS, np.full(25, np.nan)], 1)
    result = many(model, ys, control.Fixed(128), runs=400)
    assert_unbiased(result.log_likelihood, EXACT)
    assert np.isfinite(result.pit[..., 0]).all()
