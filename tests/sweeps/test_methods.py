"""Methods on a sweep's grid, panels as its data, and the time of each run."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxpf
from jaxpf import distributions as dist
from tests.support import key, linear_data
from tests.sweeps.small import MODEL, sweep

YS = linear_data(5)


class Flattened(jaxpf.Filter):
    def weigh(self, now, cloud):
        weighed = super().weigh(now, cloud)
        return weighed.replace(log_weights=(weighed.log_weights + cloud.log_weights) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "grid", [{"filter": {"bootstrap": jaxpf.Filter(), "mine": Flattened()}}, {"proposal": [None, "laplace"]}]
)
def test_each_cell_is_the_run_of_its_method_and_the_store_keeps_its_time(grid, tmp_path):
    ((name, values),), given = grid.items(), {"steps": None, "observations": YS, "grid": grid, "out": tmp_path}
    found = sweep(**given)
    for place, value in enumerate(values.values() if name == "filter" else values):
        alone = jaxpf.run(jax.random.fold_in(key(0), 3), MODEL, YS, 16, **{name: value})
        np.testing.assert_allclose(found.log_likelihood[place, 3], alone.log_likelihood, rtol=1e-5)
    assert found.seconds.dims == (name, "run") and (found.seconds > 0).all()
    xr.testing.assert_identical(sweep(**given), found)
    xr.testing.assert_identical(jaxpf.open_sweep(tmp_path).seconds, found.seconds)


@pytest.mark.slow
def test_seconds_leave_out_compiling_and_simulating(monkeypatch):
    """On a clock that only the model moves: a second whenever it runs, and an hour whenever it is traced."""
    now = [0.0]

    def tick(_):
        now[0] += 1
        return np.float32(0)

    def initial(p):
        now[0] += 3600
        return dist.Normal(jax.experimental.io_callback(tick, jnp.zeros((), np.float32), 0.0), 1.0)

    monkeypatch.setattr(jaxpf.machine, "cores", lambda: 1)
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    model = MODEL.replace(initial=lambda p: initial(p))
    assert (sweep(model=model, runs=2, batch_size=1, keep="seconds").seconds == 1).all()


def test_a_sweep_that_compares_no_methods_has_no_times_unless_asked():
    assert "seconds" not in sweep() and (sweep(keep="seconds").seconds > 0).all()


@pytest.mark.slow
def test_each_series_of_a_panel_has_its_own_length_parameters_and_key(tmp_path):
    panel = jaxpf.Panel({"north": YS, "south": YS[:3] + 1})
    model = MODEL.replace(params=MODEL.params | {"initial_mean": jaxpf.Panel({"north": 0.0, "south": 2.0})})
    given = {"model": model, "steps": None, "observations": panel, "keep": "mean", "out": tmp_path}
    found = sweep(**given, grid={"transition_matrix": [0.5, 0.9]})
    assert found["mean"].dims == ("series", "transition_matrix", "run", "step")
    for name, alone in jaxpf.run(jax.random.fold_in(key(0), 1), model, panel, 16).items():
        means = found["mean"].sel(series=name, transition_matrix=0.9, run=1).dropna("step")
        np.testing.assert_allclose(means, alone.mean, rtol=1e-4)
    xr.testing.assert_equal(jaxpf.open_sweep(tmp_path).drop_vars("finished"), found)
    with pytest.raises(ValueError, match="its data"):
        sweep(
            **given | {"observations": jaxpf.Panel({"north": YS, "south": YS[:3]})},
            grid={"transition_matrix": [0.5, 0.9]},
        )


@pytest.mark.slow
def test_a_store_knows_an_edit_and_doubts_a_callback(tmp_path):
    scale = np.ones(1, np.float32)
    plain = MODEL.replace(observation=lambda p, x, step: dist.Normal(x, jnp.asarray(scale)[0]))
    hidden = MODEL.replace(initial=lambda p: dist.Normal(0.0, jax.pure_callback(lambda: scale[0], scale[0])))
    for name, model in (("plain", plain), ("hidden", hidden)):
        sweep(model=model, out=tmp_path / name)
    scale[0] = 5
    with pytest.raises(ValueError, match="its code of the model"):
        sweep(model=plain, out=tmp_path / "plain")
    with pytest.warns(jaxpf.FilterWarning, match="whose code jaxpf cannot compare"):
        sweep(model=hidden, out=tmp_path / "hidden")
