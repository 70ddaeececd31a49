import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate

import jaxpf
from jaxpf import distributions as dist
from tests.support import key


def test_covariates_are_read_at_any_time():
    generator = np.random.default_rng(0)
    times, table, when = np.cumsum(generator.uniform(0.1, 2, 9)), generator.normal(size=(9, 3)), np.linspace(-1, 20, 30)
    exact = np.column_stack([np.interp(when, times, column) for column in table.T])
    np.testing.assert_allclose(jax.jit(jax.vmap(jaxpf.interpolate(times, table)))(when), exact, atol=1e-5)
    named = jax.jit(jaxpf.interpolate(times, pd.DataFrame(table, columns=["c", "a", "b"])))(when)
    np.testing.assert_allclose(np.column_stack([named[name] for name in "cab"]), exact, atol=1e-5)
    np.testing.assert_allclose(
        jax.jit(jax.grad(lambda rows: jaxpf.interpolate([0, 4], rows)(1)))(np.ones(2)), [0.75, 0.25]
    )


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([0, 2, 1], [1, 2, 3], "Sort the table"),
        ([0, 1, 2], [1, 2], "one row for each of the 3 times"),
        ([0, 1, 2], [1, np.nan, 2], "missing or infinite in row 1"),
        (pd.date_range("2020", periods=2), [1, 2], "Give dates in the model's unit"),
        (1.7e9 + np.arange(3), [1, 2, 3], "cannot tell them apart"),
    ],
)
def test_a_bad_table_of_covariates_is_named(times, values, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxpf.interpolate(times, values)


def test_a_previous_row_holds_until_the_next():
    times, rows, when = [0, 10, 30], np.arange(6.0).reshape(3, 2), np.array([-1, 0, 9.99, 10, 29, 30, 99])
    exact = interpolate.interp1d(times, rows, "previous", 0, bounds_error=False, fill_value=(rows[0], rows[-1]))(when)
    np.testing.assert_array_equal(jax.jit(jaxpf.interpolate(times, {"a": rows}, kind="previous"))(when)["a"], exact)
    assert np.isnan(jaxpf.interpolate(times, rows, kind="previous")(np.nan)).all()
    with pytest.raises(ValueError, match='"linear" or "previous"'):
        jaxpf.interpolate(times, rows, kind="cubic")


def driven_by(read):
    return jaxpf.Model(
        lambda p: dist.Normal(0.0, 1.0),
        lambda p, x, step: dist.Normal(read(x, step), 1.0),
        lambda p, x, step: dist.Normal(x, 1.0),
    )


@pytest.mark.slow
def test_a_table_that_does_not_cover_the_data_is_remarked_on():
    rain = jaxpf.interpolate([5, 20], [0.0, 1.0])
    model = driven_by(jax.jit(lambda x, step: rain(step.time)))
    with pytest.warns(jaxpf.FilterWarning, match="ends at time 20, but the model reads it at 30"):
        jaxpf.simulate(key(0), model, 3, times=[10, 20, 30], start_time=0)
    with pytest.warns(jaxpf.FilterWarning, match="starts at time 5, but the model reads it at 1,"):
        jaxpf.simulate(key(0), model, 3)
    with warnings.catch_warnings(action="error"):
        jaxpf.simulate(key(0), model, 3, times=[5, 10, 20], start_time=0)
    assert "callback" not in str(jax.make_jaxpr(lambda: jaxpf.simulate(key(0), model, 3))())


def test_so_is_one_that_ends_within_the_substeps_of_a_filter():
    rain = jaxpf.interpolate([1, 4], [0.0, 1.0])

    def transition(p, x, step):
        return dist.Substeps(x, lambda x, half: dist.Normal(x + rain(step.time - 0.5 + half / 2), 1.0), 2)

    with pytest.warns(jaxpf.FilterWarning, match="ends at time 4, but the model reads it at 6") as caught:
        jaxpf.run(key(0), driven_by(None).replace(transition=transition), np.zeros(6), 16)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_a_table_that_is_read_otherwise_is_not():
    season, curve = jaxpf.interpolate([0, 12], [0.0, 1.0]), jaxpf.interpolate([90, 99], [0.0, 1.0])
    monthly = jaxpf.interpolate([0, 10, 20], [0.0, 1.0, 2.0], kind="previous")
    model = driven_by(lambda x, step: season(step.time % 12) + curve(x) + monthly(step.time))
    assert np.isfinite(jaxpf.simulate(key(0), model, 29)[1]).all()


def test_a_table_that_is_replaced_is_the_one_that_is_read():
    tables = [jaxpf.interpolate([0, 2], [0.0, 200.0])]
    model = driven_by(lambda x, step: tables[0](step.time))
    with pytest.warns(jaxpf.FilterWarning, match="ends at time 2"):
        before = jaxpf.forecast(key(0), model, steps=3, paths=8)
    tables[0] = jaxpf.interpolate([0, 3], [0.0, 300.0])
    with warnings.catch_warnings(action="error"):
        after = jaxpf.forecast(key(0), model, steps=3, paths=8)
    np.testing.assert_allclose((after.states - before.states).mean(0), [0, 0, 100], atol=1e-3)
