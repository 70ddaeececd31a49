"""Counts that are planned from a pilot run."""

import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import control
from tests.filtering.methods import LINEAR, YS, many
from tests.support import assert_unbiased, kalman, key


@pytest.mark.slow
def test_a_planned_schedule_puts_particles_on_the_hard_step():
    ys = np.where(np.arange(30) == 20, 5.0, np.nan_to_num(YS) / 2)
    plan = control.Schedule.from_pilot(jaxpf.run(key(1), LINEAR, ys, control.Fixed(2000)), 100)
    counts = np.array([count for _, count in plan.changes])
    assert counts.argmax() == 20 and counts.mean() == pytest.approx(100, abs=0.5)
    planned, even = (many(LINEAR, ys, each, keep=()).log_likelihood for each in (plan, 100))
    assert_unbiased(planned, kalman(ys)[2])
    assert stats.f.cdf(planned.var() / even.var(), 199, 199) < 0.01
