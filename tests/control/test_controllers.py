from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import control, models
from tests.support import key, linear_data

LINEAR, YS = models.linear_gaussian(), linear_data(60)


def answer(controller, count, ranks=None, pits=None):
    ranks, pits = (None if values is None else jnp.asarray(values)[:, None] for values in (ranks, pits))
    return controller.update((), control.Block(ranks, pits, 24, jnp.int32(count), 24))[1].count


def test_the_papers_rules_grow_on_bad_blocks_and_shrink_on_good_ones():
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(24) % 8, (50, 1)), axis=1)
    even = min(orders, key=lambda ranks: abs(np.corrcoef(ranks[1:], ranks[:-1])[0, 1]))
    assert answer(control.Uniformity(), 100, even) == answer(control.Correlation(), 100, even) == 50
    assert answer(control.Uniformity(), 100, even // 4) == answer(control.Correlation(), 100, np.sort(even)) == 200
    assert answer(control.Uniformity(), 100, np.sort(even)) == 50
    for controller in (control.PitUniformity(), control.PitMoments()):
        spread = (np.arange(24) + 0.5) / 24
        assert (answer(controller, 100, pits=spread), answer(controller, 100, pits=spread**4)) == (50, 200)


def test_factors_need_not_be_two_and_small_counts_still_move():
    controller, good, bad = control.Uniformity(grow=1.1, shrink=1.1), np.arange(24) % 8, np.zeros(24, int)
    assert [answer(controller, count, bad) for count in (2, 100)] == [3, 110]
    assert [answer(controller, count, good) for count in (2, 110)] == [1, 100]


def test_equal_settings_are_equal_controllers():
    assert len({control.Uniformity(low=0.1), control.Uniformity(low=0.1), control.Uniformity(), control.Auto()}) == 3


def test_default_bounds_give_way():
    assert (control.Uniformity(maximum=8).initial, control.Uniformity(initial=2).minimum) == (8, 2)
    assert control.Uniformity(minimum=50_000).maximum == 50_000


def test_a_schedule_follows_step_numbers_through_gaps():
    ys = np.where(np.arange(60) % 3, YS, np.nan)
    result = jaxpf.run(key(0), LINEAR, ys, control.Schedule({1: 5, 4: 30, 41: 9}))
    assert result.num_particles.tolist() == [5] * 3 + [30] * 37 + [9] * 20


def test_a_users_controller_with_state_and_its_own_block_lengths():
    class Doubling(control.Controller):
        initial: int = 10
        maximum: int = 45
        window: int = 2
        max_window: ClassVar[int] = 16

        def init(self):
            return {"blocks": 0}

        def update(self, state, block):
            assert block.pits.shape == block.ranks.shape == (16, 1)
            decision = control.Decision(block.count + 10, window=2 * block.length, p_value=state["blocks"] / 10)
            return {"blocks": state["blocks"] + 1}, decision

    blocks = jaxpf.run(key(0), LINEAR, YS, Doubling()).blocks
    assert blocks.end.tolist() == [2, 6, 14, 30, 46, 60] and blocks.num_particles.tolist() == [10, 20, 30, 40, 45, 45]
    np.testing.assert_allclose(blocks.p_value, np.arange(6) / 10, rtol=1e-6)


@pytest.mark.slow
def test_retries_go_back_are_paid_for_and_end():
    class Stubborn(control.Controller):
        initial: int = 16
        maximum: int = 16
        depth: int = 3

        def watch(self, state, evidence):
            return state, control.Order(16, back=jnp.where((evidence.number == 2) | (evidence.number == 9), 99, 0))

    counter = LINEAR.replace(
        initial=lambda p: jaxpf.distributions.Dirac(0.0),
        transition=lambda p, x, step: jaxpf.distributions.Dirac(x + step.number),
    )
    result = jaxpf.run(key(0), counter, YS[:12], Stubborn())
    np.testing.assert_allclose(result.mean, np.arange(1, 13).cumsum())
    assert result.cost == 16 * (12 + 16 * 2 + 16 * 3)


def test_kld_gives_foxs_count():
    particles = jnp.tile(jnp.arange(-20, 20) / 2 + 0.1, 100)
    evidence = control.Evidence(*[None] * 13)._replace(count=jnp.int32(4000), particles=particles, weights=particles)
    assert control.KLD().watch((), evidence)[1].count == pytest.approx(stats.chi2.ppf(0.99, 39) / 0.1, rel=0.05)


@pytest.mark.slow
def test_the_ess_and_variance_targets_are_about_met():
    ys = linear_data(600)
    result = jaxpf.run(key(0), LINEAR, ys, control.EssTarget(target=60, maximum=512), capacities=[512])
    assert np.median(result.ess) == pytest.approx(60, rel=0.15)
    controller = control.VarianceTarget(tolerance=0.15, maximum=512)
    result = jaxpf.run(key(0), LINEAR, ys, controller, resampling="multinomial", capacities=[512])
    exact = jax.tree.map(np.asarray, jaxpf.kalman_filter(LINEAR, ys))
    assert 0.15 / 1.5 < np.sqrt(np.mean((result.mean - exact.mean) ** 2 / exact.variance)) < 0.15 * 1.5
