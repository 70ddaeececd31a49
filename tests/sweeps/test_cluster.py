"""What is sent to Dask's workers, and what happens when they die."""

import subprocess
import sys
import types

import jax
import numpy as np
import pytest
import xarray as xr

import jaxpf
from jaxpf import control
from jaxpf import distributions as dist
from jaxpf.records import Record, static
from jaxpf.sweeps.job import Job
from tests.support import key, linear_data
from tests.sweeps.small import MODEL, sweep

cloudpickle, distributed = pytest.importorskip("cloudpickle"), pytest.importorskip("distributed")

WORKER = """
import pickle, sys, jax
for record in pickle.load(sys.stdin.buffer):
    leaves, form = jax.tree.flatten(record)
    print(leaves, jax.tree.unflatten(form, leaves).replace())
"""


def test_classes_from_a_script_keep_their_fields_in_another_process():
    class Steady(control.Controller):
        traced = ("initial",)
        initial: int = 32
        maximum: int = 128

    class Paced(Steady, kw_only=True):
        traced = ("initial", "pace")
        pace: float

    class Tuned(control.Uniformity):
        low: float = 0.1

    class Plain(Record):
        value: float
        name: str = static(default="none")

    records = [Steady(initial=64), Paced(64, 256, pace=0.5), Tuned(low=0.25, window=9), Plain(2.0, "two")]
    ran = subprocess.run([sys.executable, "-c", WORKER], input=cloudpickle.dumps(records), capture_output=True)
    assert ran.stdout.decode().splitlines() == [f"{jax.tree.leaves(each)} {each}" for each in records], ran.stderr


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(processes=False, protocol="tcp://", **options) as client:
        yield client


def die_above(width, monkeypatch):
    """Make calls of more runs end as they do once Dask has given up on them."""
    compute = Job.compute

    def deadly(job, *arguments):
        if job.width > width:
            raise distributed.KilledWorker("batch", types.SimpleNamespace(address="the worker"), 3)
        return compute(job, *arguments)

    monkeypatch.setattr(Job, "compute", deadly)


@pytest.mark.slow
def test_batches_that_kill_their_workers_are_tried_smaller(client, monkeypatch):
    expected = sweep(runs=16)
    die_above(2, monkeypatch)
    xr.testing.assert_allclose(sweep(runs=16, batch_size=8, executor=client), expected, rtol=1e-5)
    die_above(0, monkeypatch)
    with pytest.raises(RuntimeError, match="workers died each time they took run .* even alone"):
        sweep(executor=client)


def test_a_worker_gets_the_callers_contexts(client, monkeypatch):
    def compute(*arguments):
        raise LookupError(jax.default_matmul_precision.value)

    monkeypatch.setattr(Job, "compute", compute)
    with jax.default_matmul_precision("tensorfloat32"), pytest.raises(LookupError, match="tensorfloat32"):
        sweep(executor=client, steps=None, observations=[0.0])


def tasks_of(client, call):
    """What ``call`` gives, and how many batches the workers computed for it."""
    with distributed.get_task_stream(client) as stream:
        found = call()
    return found, sum("compute_on_worker" in str(task["key"]) for task in stream.data)


@pytest.mark.slow
def test_an_estimate_on_a_cluster_is_the_local_one(client):
    found, tasks = tasks_of(client, lambda: jaxpf.estimate(key(0), MODEL, linear_data(30), executor=client))
    jax.tree.map(np.testing.assert_array_equal, found, jaxpf.estimate(key(0), MODEL, linear_data(30)))
    assert tasks > 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains cannot be said")
def test_so_are_chains(client):
    pytest.importorskip("arviz")

    def sample(**options):
        options |= {"prior": {"transition_matrix": dist.Normal(0.0, 1.0)}, "particles": 16, "draws": 5, "warmup": 5}
        return jaxpf.sample_posterior(key(0), MODEL, linear_data(10), **options)["posterior"].to_dataset()

    found, tasks = tasks_of(client, lambda: sample(executor=client))
    assert found.equals(sample()) and tasks > 1


SETTINGS = {"scale": 1.0}


def observation(p, x, step):
    return dist.Normal(x, SETTINGS["scale"])


@pytest.mark.slow
def test_a_worker_whose_copy_of_a_module_differs_refuses(client, monkeypatch):
    """The function is sent by name, and the worker finds another value in its module."""
    dumps = cloudpickle.dumps
    monkeypatch.setitem(SETTINGS, "scale", 5.0)
    monkeypatch.setattr(
        cloudpickle, "dumps", lambda *given, **rest: (dumps(*given, **rest), SETTINGS.update(scale=1.0))[0]
    )
    with pytest.raises(RuntimeError, match="not the same on a Dask worker"):
        sweep(model=MODEL.replace(observation=observation), executor=client)
