"""Times, counts and means keep the digits that they came with, or the user is told."""

import datetime
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpf
from jaxpf import distributions as dist
from jaxpf import models
from tests.support import kalman, key

OFFSETS = np.random.default_rng(0).integers(1, 3, 40).cumsum()
TIMES = 1_700_000_000 + OFFSETS
WALK, YS = models.local_level(1.0, 1.0, 0.0, 1.0), np.random.default_rng(1).normal(size=40).cumsum()
EXACT = kalman(YS, 1, lambda row: np.diff(OFFSETS, prepend=OFFSETS[0] - 1)[row])[2]


@jax.jit
def exact_under_jit(times, start_time=None):
    return jaxpf.kalman_filter(WALK, YS, times=times, start_time=start_time).log_likelihood


def test_large_whole_times_are_exact_under_jit():
    assert exact_under_jit(TIMES) == pytest.approx(EXACT, rel=1e-5)
    assert exact_under_jit(TIMES, TIMES[0] - 1) == pytest.approx(EXACT, rel=1e-5)


@pytest.mark.slow
def test_large_float_times_under_jit_warn_and_give_no_number():
    with pytest.warns(jaxpf.FilterWarning, match="rounded away the gaps"):
        assert np.isnan(exact_under_jit(TIMES.astype(float)))
    assert exact_under_jit(OFFSETS.astype(float)) == pytest.approx(EXACT, rel=1e-5)
    exported = jax.export.export(exact_under_jit)(TIMES.astype(float))
    assert np.isnan(exported.call(TIMES.astype(float)))


@pytest.mark.parametrize("times", [jnp.asarray(TIMES, float), TIMES.astype("f"), pd.Series(TIMES, dtype="float32")])
def test_large_float32_times_are_refused(times):
    with pytest.raises(ValueError, match="rounded away the gaps.* Subtract the first time"):
        jaxpf.run(key(0), WALK, YS, 16, times=times)


@pytest.mark.slow
def test_a_stream_keeps_large_times_or_refuses_them():
    def last(state, times):
        return jax.lax.scan(lambda s, row: (jaxpf.step(s, row[0], time=row[1])[0], None), state, (YS, times))[0]

    state = jaxpf.init(key(0), WALK, 16)
    assert last(state, TIMES).log_likelihood == last(state, OFFSETS.astype(np.int64)).log_likelihood
    state, _ = jaxpf.step(state, 0.0, time=np.float32(TIMES[0]))
    with pytest.raises(ValueError, match="rounded away the gaps"):
        jaxpf.step(state, 0.0, time=np.float32(TIMES[1]))


DATES = pd.date_range("2024-01-01", periods=40)


@pytest.mark.parametrize(
    "times",
    [
        list(DATES.to_numpy()),
        list(DATES),
        DATES.to_period(),
        DATES.date,
        DATES.tz_localize("UTC"),
        list(DATES - DATES[0]),
    ],
)
def test_dates_are_never_read_as_numbers(times):
    with pytest.raises(TypeError, match="times holds dates"):
        jaxpf.run(key(0), WALK, YS, 16, times=times)


@pytest.mark.parametrize("date", [np.datetime64("2024-01-01"), datetime.date(2024, 1, 1), np.timedelta64(1, "h")])
def test_nor_is_a_single_date(date):
    with pytest.raises(TypeError, match="start_time holds dates"):
        jaxpf.run(key(0), WALK, YS, 16, times=OFFSETS, start_time=date)
    with pytest.raises(TypeError, match="time holds dates"):
        jaxpf.step(jaxpf.init(key(0), WALK, 16), 0.0, time=date)


def test_a_model_that_reads_a_rounded_time_or_an_odd_first_gap_is_warned():
    with pytest.warns(jaxpf.FilterWarning, match="reads step.time"):
        jaxpf.run(key(0), models.stochastic_growth(), YS, 16, times=TIMES)
    with pytest.warns(jaxpf.FilterWarning, match="first step.dt is 1.* start_time"):
        jaxpf.run(key(0), WALK, YS, 16, times=np.arange(40) / 12)
    with warnings.catch_warnings(action="error"):
        jaxpf.run(key(0), WALK, YS, 16, times=TIMES)
        jaxpf.run(key(0), WALK, YS, 16, times=np.arange(40) / 12, start_time=-1 / 12)


def test_numbers_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match=r"inputs holds 5e\+09, which int32 cannot. Pass it as a float"):
        jaxpf.run(key(0), WALK, YS, 16, inputs=np.full(40, 5_000_000_000))
    for large in (5_000_000_000, np.array([5_000_000_000]), 1e60):
        with pytest.raises(ValueError, match=r"params\['n'\] holds .* jax_enable_x64|params\['n'\] holds .*x64"):
            jaxpf.run(key(0), WALK.replace(params=WALK.params | {"n": large}), YS, 16)
    with pytest.raises(ValueError, match="steps can be at most"):
        jaxpf.simulate(key(0), WALK, 3_000_000_000)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpf.FilterWarning")
def test_a_large_mean_is_that_of_its_own_particles():
    ys = 5e5 + np.random.default_rng(0).normal(0, 0.02, 50)
    result = jaxpf.run(key(0), models.local_level(1e-4, 4e-4, 5e5, 1e-4), ys, 128, history=True)
    weights = np.exp(np.asarray(result.history.log_weights, float))
    own = np.average(np.asarray(result.history.particles, float), 1, weights)
    assert np.abs(result.mean - own).max() <= np.spacing(np.float32(5e5)) * 0.51


@pytest.mark.slow
def test_noise_that_float32_cannot_hold_is_pointed_out():
    seen_from_afar = models.local_level(1.0, 1.0, 1e9, 1.0)
    with pytest.warns(jaxpf.FilterWarning, match="noise is smaller than float32 can hold"):
        jaxpf.log_likelihood(key(0), seen_from_afar, 1e9 + YS, 16)
    seen_from_near = seen_from_afar.replace(observation=lambda p, x, step: dist.Normal(x - 1e9, 1.0))
    with pytest.warns(jaxpf.FilterWarning, match="noise is smaller than float32 can hold"):
        jaxpf.run(key(0), seen_from_near, YS, 16)
    with warnings.catch_warnings(action="error"):
        jaxpf.run(key(0), WALK, np.ones(40), 16)
