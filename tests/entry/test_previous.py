"""``step.previous`` is the last observation wherever a filter or a simulation is driven."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpf
from jaxpf import control
from jaxpf import distributions as dist
from jaxpf._runtime import chunks
from jaxpf.sweeps import plan
from tests.support import key

pytestmark = pytest.mark.slow

WALK = jaxpf.Model(
    lambda p: dist.Normal(),
    lambda p, x, step: dist.Normal(),
    lambda p, x, step: dist.Normal(jnp.nan_to_num(step.previous[::-1]), jnp.array([1.0, 1.0])),
)


def exact(ys):
    return stats.norm.logpdf(ys[0]).sum() + stats.norm.logpdf(ys[1:] - ys[:-1, ::-1]).sum()


def test_in_a_simulation_a_run_of_many_chunks_and_a_stream(monkeypatch):
    ys = np.asarray(jaxpf.simulate(key(0), WALK, 200)[1])
    assert stats.kstest((ys[1:] - ys[:-1, ::-1]).ravel(), "norm").pvalue > 1e-4
    monkeypatch.setattr(chunks, "_MOST_ROWS", 3)
    state = jaxpf.init(key(1), WALK, 8)
    for y in ys:
        state, _ = jaxpf.step(state, y)
    np.testing.assert_allclose([state.log_likelihood, jaxpf.run(key(1), WALK, ys, 8).log_likelihood], exact(ys), 1e-5)


def test_in_a_sweeps_pool(monkeypatch):
    monkeypatch.setattr(plan, "_suits_one_thread", lambda *_: False)
    controller = control.Schedule({1: 8, 3: 32}, draws=0)
    found = jaxpf.sweep(key(0), WALK, controller, runs=2, steps=5, keep="observations", capacities=[16, 32])
    np.testing.assert_allclose(found.log_likelihood, [exact(ys) for ys in found.observations.values], 1e-5)


def test_beside_a_covariate_table_that_ends_early():
    table = jaxpf.interpolate([0.0, 2.0], [0.0, 1.0])
    model = WALK.replace(transition=lambda p, x, step: dist.Normal(table(step.time)))
    with pytest.warns(jaxpf.FilterWarning, match="ends at time 2"):
        assert jaxpf.simulate(key(0), model, 5)[1].shape == (5, 2)


def test_in_a_panel_whose_series_start_apart():
    ys = np.arange(6.0).reshape(3, 2)
    firsts = {"a": "2020-01-01", "b": "2020-02-01"}
    frames = {name: pd.DataFrame(ys, index=pd.date_range(first, periods=3)) for name, first in firsts.items()}
    found = jaxpf.run(key(0), WALK, jaxpf.Panel(frames), 8)
    np.testing.assert_allclose([found[name].log_likelihood for name in frames], exact(ys), 1e-5)
