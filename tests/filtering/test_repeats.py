"""A step that is repeated at the largest count is merged with its earlier attempts."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from benchmarks.trust.cases import exact_counts
from jaxpf import control, models
from jaxpf.sweeps import plan
from tests.filtering.methods import many, slow
from tests.support import assert_mean, assert_unbiased, kalman, key

SHARP = models.linear_gaussian(1.0, 1.0, 1.0, 1e-3, 0.0, 1e-3)
YS = np.random.default_rng(0).normal(size=8).cumsum()
MEANS = kalman(YS, 1.0, 1.0, r=1e-3, covariance=1e-3)[0]
STARVED = control.Auto(accuracy=1 / 8, maximum=256)


class Repeating(control.Controller):
    """The number of attempts is set in advance, so that the likelihood must be unbiased."""

    attempts: int
    initial: int = 200
    maximum: int = 200
    depth: ClassVar[int] = 1
    merges_repeats: ClassVar[bool] = True
    traced: ClassVar[tuple[str, ...]] = ("attempts",)

    def watch(self, state, evidence):
        return state, control.Order(evidence.count, evidence.attempt + 1 < self.attempts)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, slow({"ess_threshold": 0.0})], ids=str)
def test_merged_attempts_are_unbiased_and_worth_their_draws(options):
    steps = 2 if options else len(YS)  # without resampling, the weights soon collapse
    merged = many(SHARP, YS[:steps], Repeating(8), 600, capacities=[256], **options)
    assert_unbiased(merged.log_likelihood, kalman(YS[:steps], 1.0, 1.0, r=1e-3, covariance=1e-3)[2])
    assert (merged.cost == 8 * 200 * steps).all() and (merged.num_particles == 200).all()
    shares = np.exp(merged.log_likelihood - merged.log_likelihood.mean())  # by which a mean is unbiased too
    assert_mean(shares * (merged.mean[:, -1] - MEANS[steps - 1]), 0)
    single = many(SHARP, YS[:steps], Repeating(1), 600, capacities=[256], **options)
    assert stats.f.cdf(4 * merged.log_likelihood.var() / single.log_likelihood.var(), 599, 599) < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No particle")
def test_attempts_in_which_no_particle_survives_count_as_zero():
    case, deaths = exact_counts(), np.array([9.0, 0.0, 7.0])
    single, merged = (many(case.model, deaths, Repeating(each, 16, 16), 3000) for each in (1, 12))
    assert (single.failed_at > 0).mean() > 0.5 > (merged.failed_at > 0).mean()
    assert_unbiased(merged.log_likelihood, case.exact(deaths).log_likelihood)


@pytest.mark.slow
def test_auto_repeats_hard_steps_within_its_budget():
    ys = jaxpf.simulate(key(0), SHARP, 1000)[1]
    result = jaxpf.run(key(1), SHARP, ys, STARVED, capacities=[256])
    assert (result.num_particles == 256).all() and 256 * 1100 < result.cost <= 256 * (1000 + 150 + 500)
    plain = jaxpf.run(key(1), SHARP, ys, 256)
    assert 2 * (result.ess < 1.5).sum() < (plain.ess < 1.5).sum()


@pytest.mark.slow
def test_a_stream_repeats_as_a_run_does_and_can_be_saved(tmp_path):
    whole, like = jaxpf.run(key(0), SHARP, YS, STARVED, capacities=[256]), jaxpf.init(key(0), SHARP, STARVED)
    state = like
    for y in YS:
        jaxpf.save_state(tmp_path / "state", jaxpf.step(state, y)[0])
        state = jaxpf.load_state(tmp_path / "state", like)
    assert whole.cost > 256 * len(YS) and state.log_likelihood == pytest.approx(float(whole.log_likelihood), rel=1e-5)


@pytest.mark.slow
def test_runs_that_repeat_are_not_disturbed_by_others_in_their_group(monkeypatch):
    monkeypatch.setattr(plan, "_suits_one_thread", lambda *_: False)
    model, rule = models.stochastic_growth(), control.Auto(accuracy=1 / 24, maximum=256)
    found = jaxpf.sweep(key(0), model, rule, runs=32, steps=200, keep=["observations"], capacities=[128, 256])
    alone = [
        jaxpf.run(jax.random.fold_in(key(0), run), model, jnp.asarray(ys), rule, capacities=[256]).log_likelihood
        for run, ys in enumerate(found.observations.values)
    ]
    np.testing.assert_allclose(found.log_likelihood, alone, rtol=1e-5)
