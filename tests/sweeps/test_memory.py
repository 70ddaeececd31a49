"""Calls are as wide as the memory allows, and their width changes no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

from jaxpf import control, machine
from jaxpf import distributions as dist
from jaxpf._runtime import programs, threads
from jaxpf._runtime.memory import Budget
from jaxpf.sweeps.job import Job
from tests.sweeps.small import MODEL, sweep


def exhaust_above(width, monkeypatch):
    compute = Job.compute

    def limited(job, *arguments):
        if job.width > width:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")
        return compute(job, *arguments)

    monkeypatch.setattr(Job, "compute", limited)


@pytest.mark.slow
def test_a_device_that_runs_out_is_given_fewer_runs(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 2)
    expected = sweep(runs=8)
    exhaust_above(2, monkeypatch)
    xr.testing.assert_identical(sweep(runs=8, batch_size=4), expected)
    exhaust_above(0, monkeypatch)
    with pytest.raises(MemoryError, match="One run of this sweep does not fit.* Lower particles"):
        sweep()


@pytest.mark.slow
@pytest.mark.parametrize("particles", [64, control.Uniformity(initial=32, maximum=64, window=2)])
def test_temporaries_that_only_the_compiler_knows_of_are_counted(particles, monkeypatch):
    def transition(p, x, step):
        return dist.Normal(jnp.sort(jnp.sin(x * jnp.arange(2000.0)))[1000], 1.0)

    memory, called, call = 2**23, [], jax.stages.Compiled.__call__
    monkeypatch.setattr(machine, "cores", lambda: 1)
    monkeypatch.setattr(machine, "free_host_memory", lambda: memory)
    monkeypatch.setattr(jax.stages.Compiled, "__call__", lambda *given: called.append(given[0]) or call(*given))
    options = {"steps": None, "observations": np.zeros(3), "runs": 32, "batch_size": None}
    found = sweep(model=MODEL.replace(transition=transition), particles=particles, **options)
    assert np.isfinite(found.log_likelihood).all()
    assert memory / 16 < max(program.memory_analysis().temp_size_in_bytes for program in called) <= memory / 2


def test_a_run_that_the_host_cannot_hold_is_refused(monkeypatch):
    monkeypatch.setattr(machine, "host_memory", lambda: 2**30)
    with pytest.raises(MemoryError, match="it needs .* GiB, and there are 1.0 GiB"):
        sweep(steps=5 * 10**7)
    with pytest.raises(MemoryError, match="it needs at least 29.8 GiB"):
        sweep(steps=2 * 10**9)


def test_sizing_compiles_only_the_programs_that_then_run(monkeypatch):
    compiled, compile_one = [], programs.Compiled.__init__

    def noted(program, jitted, *given, **options):
        compiled.append(jitted.__name__)
        compile_one(program, jitted, *given, **options)

    monkeypatch.setattr(programs.Compiled, "__init__", noted)
    sweep(steps=4)
    assert "run_in_turn" in compiled and len(compiled) == len(set(compiled))


def test_runs_beyond_a_threads_share_take_turns():
    budget, order = Budget(10, threads=2), []

    def hold(size):
        with budget.holding(size):
            order.append(size)

    with budget.holding(7):
        large = threads.start(lambda: hold(12))
        threads.start(lambda: hold(3)).result()
        order.append(7)
    large.result()
    assert order == [3, 7, 12]
