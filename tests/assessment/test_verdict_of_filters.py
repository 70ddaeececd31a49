"""The verdict on real filters, where the model is known to be right or wrong."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import control, models
from jaxpf import distributions as dist
from jaxpf.assessment.health import doubt, health_of
from tests.support import LEVEL, kalman, key, keys

BLAMED = "the model does not fit"


def seasonal(trend, period, noises, sensor):
    """A model with seasonal dummies and a wide initial law, and its matrices as ``kalman`` takes them."""
    size = trend + period - 1
    a = np.eye(size, k=-1)
    a[: trend + 1] = 0
    a[:trend, :trend], a[trend, trend:] = np.triu(np.ones((trend, trend))), -1
    h, spread = np.isin(np.arange(size), [0, trend]).astype(float), np.pad(noises, (0, size - len(noises)))
    model = jaxpf.Model(
        lambda p: dist.Normal(jnp.zeros(size), 10.0),
        lambda p, x, step: dist.Transformed(dist.Normal(jnp.zeros(size), 1.0), lambda noise: a @ x + spread * noise),
        lambda p, x, step: dist.Normal(h @ x, sensor),
    )
    return model, dict(a=a, q=np.diag(spread**2), h=h, r=sensor**2, mean=np.zeros(size), covariance=100 * np.eye(size))


QUARTERLY, MATRICES = seasonal(1, 4, [0.5, 0.1], 1.0)


def assert_rare(count, runs, chance):
    assert stats.binom.sf(count - 1, runs, chance) > LEVEL, f"{count} of {runs}"


@pytest.mark.slow
@pytest.mark.parametrize(("controller", "runs"), [(control.Fixed(1000), 100), (control.Auto(), 40)], ids=repr)
def test_seasons_that_are_forgotten_slowly_neither_blame_the_model_nor_pass_for_right(controller, runs):
    blamed = misled = 0
    for each in keys(runs):
        ys = jaxpf.simulate(each, QUARTERLY, 100)[1]
        result = jaxpf.run(each, QUARTERLY, ys, controller, capacities=[controller.maximum])
        means, variances, exact = kalman(ys, **MATRICES)
        mean_miss = np.sqrt(((result.mean - means) ** 2 / variances).mean(axis=0)).max()
        blamed += result.verdict.label == BLAMED
        misled += result.verdict.label == "calibrated" and (abs(result.log_likelihood - exact) > 5 or mean_miss > 0.5)
    assert_rare(blamed, runs, 0.002)
    assert_rare(misled, runs, 0.05)


@pytest.mark.slow
def test_monthly_dummies_under_a_sharp_sensor_are_doubted_even_from_the_weights_alone():
    model, _ = seasonal(2, 12, [0.05, 0.005, 0.05], 0.1)
    results = [jaxpf.run(each, model, jaxpf.simulate(each, model, 60)[1], control.Fixed(1000)) for each in keys(40)]
    assert all(doubt(health_of(each.ess, each.num_particles, None, None, None)) for each in results)
    assert_rare(sum(each.verdict.label != "too few particles" for each in results), 40, 0.012)


@pytest.mark.slow
def test_a_local_level_is_blamed_for_a_season():
    generator = np.random.default_rng(0)
    for each in keys(5):
        season = 2 * np.sin(np.pi * np.arange(200) / 2 + 0.6)
        ys = np.cumsum(generator.normal(0, 0.3, 200)) + season + generator.normal(size=200)
        verdict = jaxpf.run(each, models.local_level(0.08, 3.2, 0.0, 4.0), ys, control.Fixed(1000)).verdict
        assert verdict.label == BLAMED and verdict.p_value < 1e-10 and "independent" not in verdict.reason


@pytest.mark.parametrize("controller", [control.Fixed(16), pytest.param(control.Uniformity(), marks=pytest.mark.slow)])
def test_a_small_count_is_too_few_particles_and_no_more(controller):
    verdicts = [jaxpf.run(each, models.local_level(), jaxpf.data.nile(), controller).verdict for each in keys(20)]
    assert not any("frozen" in each.reason or "constant" in each.reason or each.label == BLAMED for each in verdicts)
    assert controller.maximum > 16 or {each.label for each in verdicts} == {"too few particles"}


@pytest.mark.slow
def test_an_estimate_that_misses_a_change_point_says_that_it_might_have():
    hazard = 1e-6
    model = jaxpf.Model(
        lambda p: dist.Dirac(0.0),
        lambda p, x, step: dist.Transformed(dist.Uniform(0.0, 1.0), lambda u: jnp.where(u < hazard, 1.0, x)),
        lambda p, x, step: dist.Normal(x, 1.0),
    )
    for seed in range(3):
        ys = np.random.default_rng(seed).normal(size=200) + (np.arange(200) >= 139)
        gains = np.cumsum((ys - 0.5)[::-1])  # of a change at each step, in log-likelihood
        exact = stats.norm.logpdf(ys).sum() + np.log1p(hazard * np.exp(gains).sum())
        result = jaxpf.estimate(key(seed), model, ys)
        assert abs(result.log_likelihood - exact) < 1 or "rare event" in repr(result)
        assert "would not help" not in repr(result)
