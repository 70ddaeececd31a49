import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf import models
from tests.support import kalman, key, linear_data

WALK, YS, TIMES = models.local_level(0.5, 1.0, 0.0, 1.0), linear_data(20), 2.0 * np.arange(1, 21)


def assert_exact(ahead):
    means, variances, _ = kalman(YS, 1, 1.0)
    spread = variances[-1] + np.arange(1, 4)
    # Paths and particles both add to the error, the particles at most as much.
    error = np.sqrt(2 * (spread + 1) / 4000)
    np.testing.assert_array_equal(ahead.times, [42, 44, 46])
    assert (np.abs(ahead.observations.mean(0) - means[-1]) < 4 * error).all()
    np.testing.assert_allclose(ahead.states.var(0), spread, rtol=4 * np.sqrt(2 * 2 / 4000))
    assert (np.abs(ahead.band(0.9)[1] - stats.norm.ppf(0.95, means[-1], np.sqrt(spread + 1))) < 4 * 2.2 * error).all()
    assert np.corrcoef(ahead.states[:, 0], ahead.states[:, 1])[0, 1] == pytest.approx(
        np.sqrt(spread[0] / spread[1]), abs=0.04
    )


def test_a_forecast_has_the_kalman_filters_moments_and_a_picture():
    ahead = jaxpf.forecast(key(0), WALK, YS, steps=3, paths=4000, times=TIMES, start_time=0)
    assert_exact(ahead)
    (axes,) = jaxpf.plots.forecast(ahead, YS, figure=Figure()).axes
    np.testing.assert_array_equal(axes.lines[-1].get_xydata(), np.column_stack([TIMES, YS]))


@pytest.mark.slow
def test_so_has_that_of_a_stream():
    state = jaxpf.init(key(1), WALK, 4096, start_time=0)
    for y, time in zip(YS, TIMES, strict=True):
        state, _ = jaxpf.step(state, y, time=time)
    assert_exact(jaxpf.forecast(key(0), state, steps=3, paths=4000))


def test_simulations_lie_over_the_data_with_its_times_and_inputs():
    def transition(p, x, step):
        return dist.Dirac(step.time + step.inputs)

    model = jaxpf.Model(lambda p: dist.Dirac(0.0), transition, lambda p, x, step: dist.Normal(x, 1e-3))
    (axes,) = jaxpf.plots.simulations(key(0), model, YS, shown=2, times=TIMES, inputs=YS, figure=Figure()).axes
    assert len(axes.lines) == 3
    np.testing.assert_allclose(axes.lines[0].get_xydata(), np.column_stack([TIMES, TIMES + YS]), atol=0.01)
    with pytest.raises(ValueError, match="Pass future_inputs"):
        jaxpf.forecast(key(0), model, TIMES + YS, steps=2, times=TIMES, inputs=YS, particles=16)


def test_each_path_sees_its_own_last_observation():
    model = jaxpf.Model(
        lambda p: dist.Dirac(0.0),
        lambda p, x, step: dist.Dirac(jnp.nan_to_num(step.previous)),
        lambda p, x, step: dist.Normal(x, 1.0),
    )
    ahead = jaxpf.forecast(key(0), model, [1.0, 2.5], steps=3, paths=8, particles=256)
    np.testing.assert_array_equal(ahead.states, np.column_stack([np.full(8, 2.5), ahead.observations[:, :2]]))


def draws_of(**values):
    return xr.Dataset({name: (("chain", "draw"), np.array([each])) for name, each in values.items()})


@pytest.mark.slow
def test_draws_of_the_parameters_share_the_paths_also_in_a_panel():
    level = jaxpf.Model(
        lambda p: dist.Normal(p["level"], 0.01),
        lambda p, x, step: dist.Normal(x, 0.01),
        lambda p, x, step: dist.Normal(x, 50.0),
        {"level": 0.0},
    )
    ahead = jaxpf.forecast(key(0), level, np.zeros(2), steps=1, paths=7, posterior=draws_of(level=[1.0, 5.0]))
    assert sorted(np.round(ahead.states[:, 0])) in ([1] * 4 + [5] * 3, [1] * 3 + [5] * 4)
    towns = level.replace(params={"level": jaxpf.Panel({"north": 0.0, "south": 9.0})})
    panel, posterior = (
        jaxpf.Panel(dict.fromkeys(["north", "south"], np.zeros(2))),
        draws_of(**{"level.north": [1.0, 5.0]}),
    )
    ahead = jaxpf.forecast(key(0), towns, panel, steps=1, paths=7, posterior=posterior)
    assert [set(np.round(each.states[:, 0])) for each in ahead.values()] == [{1, 5}, {9}]


@pytest.mark.parametrize(
    ("posterior", "words"), [(draws_of(rho=[1.0]), "Pass the model that it was drawn for"), ([1.0], "must be a result")]
)
def test_draws_of_something_else_are_refused(posterior, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxpf.forecast(key(0), WALK, YS, steps=1, posterior=posterior)
