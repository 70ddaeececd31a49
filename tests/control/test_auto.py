import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import control, models
from jaxpf import distributions as dist
from tests.support import SIGMAS, assert_calibrated, key, keys

GROWTH, LINEAR = models.stochastic_growth(), models.linear_gaussian()
AUTO = control.Auto(accuracy=1 / 32, maximum=2048)
COUNT_128 = AUTO.replace(accuracy=1 / 8)


@jax.jit
def each_series(model, ys, controller):
    def run(row):
        return jaxpf.run(
            row[0], model, row[1], controller, capacities=[min(256, controller.maximum), controller.maximum]
        )

    return jax.lax.map(run, (keys(len(ys), 7), ys))


def simulated(model, runs=40, steps=500):
    return jax.vmap(lambda key: jaxpf.simulate(key, model, steps))(keys(runs, 7))


def one(batch, run):
    return jax.tree.map(lambda leaf: leaf[run], batch)


@pytest.fixture(scope="module")
def growth():
    states, ys = simulated(GROWTH, runs=160)  # lost tracks make errors heavy-tailed
    return states, ys, each_series(GROWTH, ys, AUTO)


def assert_beats_a_fixed_count_of_equal_cost(result, states, ys):
    fixed = each_series(GROWTH, ys, control.Fixed(int(result.cost.mean()) // 500 + 1, draws=0))
    gain = ((fixed.mean - states) ** 2 - (result.mean - states) ** 2).mean(1)
    assert gain.mean() > 2 * gain.std() / np.sqrt(len(gain))


@pytest.mark.slow
def test_it_beats_a_fixed_count_and_counts_redone_work(growth):
    states, ys, result = growth
    assert_beats_a_fixed_count_of_equal_cost(result, states, ys)
    assert result.retries and (result.cost >= result.num_particles.sum(1)).all()
    assert result.cost.sum() > result.num_particles.sum()


@pytest.mark.slow
def test_it_works_on_ranks_without_a_cdf(growth):
    def observation(p, x, step):
        law = GROWTH.observation(p, x, step)
        return SimpleNamespace(sample=law.sample, log_prob=law.log_prob)

    states, ys, _ = growth
    result = each_series(GROWTH.replace(observation=observation), ys, AUTO)
    assert result.pit is None and result.cost.sum() > result.num_particles.sum()
    assert_beats_a_fixed_count_of_equal_cost(result, states, ys)


def test_it_is_causal(growth):
    _, ys, result = growth
    changed = each_series(GROWTH, ys.at[:, 300:].add(50), AUTO)
    for name in ("mean", "num_particles", "pit", "log_predictive"):
        np.testing.assert_array_equal(getattr(changed, name)[:, :300], getattr(result, name)[:, :300])


def test_pits_are_those_of_first_attempts(growth):
    _, _, result = growth
    tail = np.minimum(result.pit, 1 - result.pit)
    repaired = (tail < 1e-6) & (result.ess >= 3) & ~result.unexplained
    assert repaired.sum() >= 10  # a last attempt is never this far out and explained too


@pytest.mark.slow
def test_outliers_cost_little_and_the_model_is_named(growth):
    _, ys, _ = growth
    clean, dirty = (each_series(GROWTH, data, COUNT_128) for data in (ys, ys.at[:, 50::100].add(100)))
    assert dirty.cost.mean() < 3 * clean.cost.mean()
    assert dirty.unexplained[:, 50::100].mean() > 0.9
    assert all("the model is the likely cause" in one(dirty, run).verdict.reason for run in range(40))
    assert sum(one(clean, run).verdict.label == "the model does not fit" for run in range(40)) <= 4


@pytest.mark.slow
def test_a_noise_level_set_too_low_stops_the_retries():
    _, ys = simulated(models.linear_gaussian(transition_covariance=0.01, observation_covariance=1.0))
    result = each_series(models.linear_gaussian(transition_covariance=0.01, observation_covariance=0.02), ys, COUNT_128)
    assert result.cost.sum() < 2 * result.num_particles.sum()
    assert all(one(result, run).verdict.label == "the model does not fit" for run in range(40))


@pytest.mark.slow
def test_a_right_easy_model_is_calibrated_and_cheap_and_the_dial_works():
    _, ys = simulated(LINEAR)
    exact = jax.vmap(lambda ys: jaxpf.kalman_filter(LINEAR, ys).mean)(ys)
    result = each_series(LINEAR, ys, COUNT_128)
    assert_calibrated(jax.tree.map(lambda leaf: leaf[:10], result))
    assert result.cost.mean() < 1.3 * 128 * 500
    finer = each_series(LINEAR, ys, AUTO.replace(accuracy=1 / 4))
    gain = ((result.mean - exact) ** 2 - (finer.mean - exact) ** 2).mean(1)
    assert gain.mean() > SIGMAS * gain.std() / np.sqrt(len(gain))


@pytest.mark.slow
def test_vmap_equals_separate_runs_on_count_vectors_with_gaps():
    model = LINEAR.replace(observation=lambda p, x, step: dist.Poisson(jnp.exp(2 + x * jnp.array([1.0, -0.5]))))
    ys = np.array(simulated(model, 3, 40)[1])
    ys[0, 10, 0], ys[1, 20, 1], ys[:, 5], ys[:, 15:25, 0] = 900, 900, np.nan, np.nan
    run = functools.partial(
        jaxpf.run, key(0), model, particles=control.Auto(accuracy=1 / 32, maximum=128), capacities=[128]
    )
    batch = jax.vmap(run)(ys)
    assert batch.unexplained[0, 10] and batch.unexplained[1, 20] and np.isfinite(batch.mean).all()
    for number in range(3):
        for found, alone in zip(jax.tree.leaves(one(batch, number)), jax.tree.leaves(run(ys[number])), strict=True):
            np.testing.assert_allclose(found, alone, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_parts_of_the_state_without_noise_do_not_stir_the_count():
    model = jaxpf.Model(
        lambda p: (dist.Normal(), dist.Dirac(0.0), dist.Dirac(0)),
        lambda p, x, step: (dist.Normal(0.9 * x[0], 0.7), dist.Dirac(x[1] + 0.1), dist.Dirac(step.number % 3)),
        lambda p, x, step: dist.Normal(x[0], 1.0),
    )
    result = jaxpf.run(
        key(0),
        model,
        simulated(model, 1)[1][0],
        control.Auto(accuracy=1 / 8, maximum=512, retries=False),
        capacities=[512],
    )
    assert result.num_particles.mean() < 1.05 * 128
