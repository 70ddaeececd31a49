import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpf
from jaxpf import control, models
from jaxpf import distributions as dist
from jaxpf._runtime import workers
from jaxpf._runtime.cores import SharedCores
from jaxpf.sweeps import plan, programs
from tests.entry.test_compiling import compilations
from tests.support import assert_unbiased, kalman, key, linear_data

GROWTH, LINEAR = models.stochastic_growth(), models.linear_gaussian()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("controller", "axis"),
    [
        (control.Uniformity(initial=32, maximum=256, window=6), {"low": [0.2, 0.5]}),
        (control.Auto(maximum=256), {"accuracy": [0.0125, 0.04]}),
    ],
)
@pytest.mark.parametrize("in_turn", [True, pytest.param(False, marks=pytest.mark.slow)], ids=["in turn", "regrouped"])
def test_any_run_of_an_adaptive_sweep_can_be_repeated_alone(controller, axis, in_turn, monkeypatch):
    monkeypatch.setattr(plan, "_suits_one_thread", lambda *_: in_turn)
    fields = ["mean", "num_particles", "rank", "p_value"]
    grid = axis | {"sigma_v": [0.5, 0.8]}
    found = jaxpf.sweep(
        key(0), GROWTH, controller, runs=20, steps=100, grid=grid, keep=[*fields, "states"], capacities=[32, 256]
    )
    ((name, values),) = axis.items()
    assert found["mean"].dims == (name, "sigma_v", "run", "step")
    for value, sigma_v, run in ((values[0], 0.5, 0), (values[1], 0.8, 19), (values[1], 0.5, 7)):
        cell, own = found.sel({name: value, "sigma_v": sigma_v, "run": run}), jax.random.fold_in(key(0), run)
        states, ys = jaxpf.simulate(own, GROWTH, 100)
        model = models.stochastic_growth(sigma_v=sigma_v)
        alone = jaxpf.run(own, model, ys, controller.replace(**{name: value}), capacities=[256])
        np.testing.assert_array_equal(cell["states"], states)
        for field in (*fields, "cost", "log_likelihood"):
            np.testing.assert_allclose(cell[field], getattr(alone, field), rtol=1e-4, atol=1e-4)
        assert float(cell.mse) == pytest.approx(float(((alone.mean - states) ** 2).mean()), rel=1e-4)


@pytest.mark.slow
def test_cores_that_fall_idle_take_over_runs_and_change_no_result(monkeypatch):
    monkeypatch.setattr(plan, "_suits_one_thread", lambda *_: False)
    ys = linear_data(120)
    ys[[3, 4, 50]] = np.nan  # so that a block takes more steps than its window
    controller = control.Uniformity(initial=32, maximum=128, window=6, low=0.4, high=0.5)
    options = {"runs": 12, "observations": ys, "keep": ["mean", "num_particles", "p_value"], "capacities": [32, 128]}
    shares, both, found = [], SharedCores.run_both, []
    monkeypatch.setattr(SharedCores, "run_both", lambda *arguments: shares.append(1) or both(*arguments))
    for spare in (-100, 3):
        monkeypatch.setattr(workers, "SharedCores", lambda cores, tasks, spare=spare: SharedCores(tasks + spare, tasks))
        found.append(jaxpf.sweep(key(0), LINEAR, controller, **options))
        assert (len(shares) >= 3) if spare > 0 else not shares
    assert found[0].identical(found[1])
    alone = jaxpf.run(jax.random.fold_in(key(0), 11), LINEAR, ys, controller, capacities=[128])
    for field in options["keep"]:
        np.testing.assert_allclose(found[1][field][11], getattr(alone, field), rtol=1e-4, atol=1e-4)


def test_a_helping_core_keeps_the_precision_and_is_given_back_once():
    cores = SharedCores(count=2, tasks=1)
    assert cores.claim_idle() and not cores.claim_idle()
    with jax.enable_x64(True):
        assert cores.run_both(lambda: jnp.result_type(float), lambda: jnp.result_type(float)) == (
            np.float64,
            np.float64,
        )
    assert cores.claim_idle() and not cores.claim_idle()


@pytest.mark.slow
def test_a_reducer_can_ask_for_the_observations():
    keep = {"exact": lambda result, states, observations: jaxpf.kalman_filter(LINEAR, observations).log_likelihood}
    found = jaxpf.sweep(key(0), LINEAR, 16, runs=2, steps=5, keep=["observations", keep])
    np.testing.assert_allclose(found.exact, [kalman(ys)[2] for ys in found.observations.values], rtol=1e-5)


@pytest.mark.slow
def test_given_data_labels_reducers_and_an_axis_of_counts():
    ys = pd.Series(linear_data(20), pd.RangeIndex(2001, 2021, name="year"))
    keep = ["ess", {"last": lambda result, states: result.variance[-1]}]
    found = jaxpf.sweep(key(0), LINEAR, runs=600, observations=ys, grid={"particles": [50, 200]}, keep=keep)
    assert set(found.data_vars) == {"log_likelihood", "cost", "failed_at", "nan_at", "ess", "last"}
    assert found.year[0] == 2001 and (found.cost == 20 * found.particles).all()
    for count in (50, 200):
        assert_unbiased(found.log_likelihood.sel(particles=count), kalman(ys)[2])
    alone = jaxpf.run(jax.random.fold_in(key(0), 599), LINEAR, ys, 200)
    assert float(found["last"][1, 599]) == pytest.approx(float(alone.variance[-1]), rel=1e-4)


def test_parameter_axes_compile_once_and_a_failed_run_is_marked():
    def observation(p, x, step):
        return dist.Normal(x["level"], jnp.sqrt(p["noise"]["variance"]))

    model = jaxpf.Model(
        lambda p: {"level": dist.Normal()},
        lambda p, x, step: {"level": dist.Normal(x["level"])},
        observation,
        {"noise": {"variance": 1.0}},
    )
    options = {"steps": 10, "keep": ["mean", "observations"], "batch_size": 2}
    own = jaxpf.sweep(key(0), model, 16, runs=8, grid={"noise.variance": [1.0, 4.0]}, truth="cell", **options)
    assert (own.observations[0] != own.observations[1]).all() and own.mean_level.dims[-1] == "step"
    shared = jaxpf.sweep(key(0), model, 16, runs=8, grid={"noise.variance": [1.0, 4.0]}, **options)
    assert (shared.observations[0] == shared.observations[1]).all()
    with compilations() as compiled, pytest.warns(jaxpf.FilterWarning, match="12 of 36 runs failed"):
        found = jaxpf.sweep(key(0), model, 16, runs=12, grid={"noise.variance": [-1.0, 1.0, 9.0]}, **options)
    assert not compiled
    assert (found.nan_at[0] == 1).all() and (found.nan_at[1:] == -1).all()
    np.testing.assert_array_equal(found.mse[1, :8], shared.mse[0])


def test_batches_fit_the_memory_and_only_what_is_read_is_computed():
    from jaxpf.core.data import Data
    from jaxpf.inference.arguments import configure
    from jaxpf.sweeps.outputs import checked_outputs

    spec, outputs = (
        configure(GROWTH, control.Fixed(64)),
        checked_outputs({"top": lambda result, states: result.rank.max()}),
    )
    job, _ = plan.make_job([spec], [0], key(0), Data(None), spec.model, 1000, outputs, 100)
    assert job.spec.options.keep == {"mean", "rank"}
    for platform in ("cpu", "gpu"):
        sized, batches = plan.batches(job, np.ones((1, 100), bool), 2, 10 * job.bytes_per_run, platform, None)
        assert sized.width == 10 and np.concatenate([batch.runs for batch in batches]).tolist() == list(range(100))


def test_the_accelerators_way_to_simulate_gives_the_same_paths():
    paths = programs._each_path(lambda run: jaxpf.simulate(jax.random.fold_in(key(0), run), LINEAR, 9)[1], 3, "gpu")
    np.testing.assert_allclose(paths[2], jaxpf.simulate(jax.random.fold_in(key(0), 2), LINEAR, 9)[1], atol=1e-5)


def test_the_bar_shows_only_when_wanted(capsys):
    for progress, shown in ((None, False), (True, True)):
        jaxpf.sweep(key(0), LINEAR, 16, runs=2, steps=5, progress=progress)
        assert ("run/s" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steps": None}, "either steps"),
        ({"observations": np.zeros(5)}, "not both"),
        ({"runs": 0}, "runs must be at least 1"),
        ({"grid": {"sigma": [1]}}, "nothing answers to.* transition_matrix"),
        ({"grid": {"particles": [8, 8]}}, "repeats a value"),
        ({"grid": {"particles": 8}}, "must be a list"),
        ({"keep": ["median"]}, "keep has 'median'"),
        ({"keep": ["rank"]}, "need a controller"),
        ({"keep": ["mean"], "runs": 10**10}, "GiB of memory"),
        ({"executor": "dask"}, "dask.distributed.Client"),
        ({"history": True}, "no particle history"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxpf.sweep(**{"key": key(0), "model": LINEAR, "particles": 16, "runs": 2, "steps": 5} | changes)


def test_a_truth_with_another_state_gives_no_mse():
    found = jaxpf.sweep(key(0), LINEAR, 16, runs=2, steps=5, truth=models.lorenz63(substeps=50), capacities=[16, 64])
    assert "mse" not in found and np.isfinite(found.log_likelihood).all()


def test_a_compiler_option_that_xla_lacks_is_left_out(monkeypatch):
    monkeypatch.setattr("jaxpf._kernels.programs._WIDE", ("xla_cpu_no_such_option", 1))
    assert programs.Program(lambda x: x + 1, wide=True)(jnp.ones(())) == 2
