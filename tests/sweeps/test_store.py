"""Disturbed sweeps give the results of an undisturbed one."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys

import filelock
import pytest
import xarray as xr

import jaxpf
from jaxpf import distributions as dist
from jaxpf.sweeps.job import Job
from tests.sweeps import user_script
from tests.sweeps.user_script import sweep


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("sweep") / "store"


@pytest.fixture(scope="module")
def undisturbed(store):
    return sweep(out=store)


@pytest.fixture
def computed(monkeypatch):
    """The runs that are computed in this process."""
    runs, compute = [], Job.compute
    monkeypatch.setattr(Job, "compute", lambda job, batch, *rest: runs.extend(batch.runs) or compute(job, batch, *rest))
    return runs


def script(mode, out):
    return subprocess.run([sys.executable, user_script.__file__, mode, out], timeout=400).returncode


@pytest.mark.slow
def test_xarray_alone_reads_the_store(store, undisturbed):
    xr.testing.assert_identical(xr.load_dataset(store / "results.nc"), undisturbed)
    assert undisturbed.format_version == 1 and "jax" in json.loads(undisturbed.versions)
    batch = xr.load_dataset(min(store.glob("batches/*.nc")))
    assert (batch.a == 0.9).all() and (batch.mse.values == undisturbed.mse[0, :4].values).all()


@pytest.mark.slow
def test_killed_and_resumed(tmp_path, undisturbed, computed):
    assert script("kill", tmp_path) == -signal.SIGKILL
    assert jaxpf.open_sweep(tmp_path).finished.sum() == 12
    xr.testing.assert_identical(sweep(out=tmp_path), undisturbed)
    assert len(computed) == 48 - 12


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["devices", "dask"])
def test_on_several_devices_and_on_a_cluster_that_loses_a_worker(mode, tmp_path, undisturbed):
    if mode == "dask":
        pytest.importorskip("distributed")
    assert script(mode, tmp_path) == 0
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "results.nc"), undisturbed)


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_full_disk_or_ctrl_c_loses_no_finished_batch(error, tmp_path, undisturbed, monkeypatch):
    def fsync(descriptor):
        if len(list(tmp_path.glob("batches/[!.]*.nc"))) == 5:
            raise error

    with monkeypatch.context() as patch, pytest.raises(type(error)):
        patch.setattr(os, "fsync", fsync)
        sweep(out=tmp_path)
    assert jaxpf.open_sweep(tmp_path).finished.sum() == 20
    xr.testing.assert_identical(sweep(out=tmp_path), undisturbed)


def test_runs_can_be_added_and_fewer_asked_for(store, tmp_path, undisturbed, computed):
    copy = shutil.copytree(store, tmp_path / "copy")
    xr.testing.assert_identical(sweep(out=copy, runs=28).isel(run=slice(24)), undisturbed)
    assert sorted(computed) == [24, 24, 25, 25, 26, 26, 27, 27]
    xr.testing.assert_identical(sweep(out=copy, runs=5), undisturbed.isel(run=slice(5)))
    assert xr.load_dataset(copy / "results.nc").sizes["run"] == 28


@pytest.mark.slow
def test_other_batches_change_nothing_but_rounding(undisturbed):
    xr.testing.assert_allclose(sweep(batch_size=7, capacities=[128]), undisturbed, rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steps": 41}, "its steps is 40"),
        ({"grid": {"a": [0.9, 0.6]}}, "its grid"),
        ({"times": range(40)}, "its data"),
        ({"ess_threshold": 0.5}, "its ess_threshold"),
        (
            {"model": user_script.model.replace(observation=lambda p, x, step: dist.Normal(x, 0.51))},
            "its code of the model",
        ),
    ],
)
def test_another_sweeps_store_is_refused_and_left_alone(changes, message, store, undisturbed):
    def contents():
        return {path: path.read_bytes() for path in store.rglob("[!.]*.*")}

    before = contents()
    with pytest.raises(ValueError, match=message):
        sweep(out=store, **changes)
    assert contents() == before


def test_foreign_locked_damaged_and_newer_stores(store, tmp_path, undisturbed):
    copy = shutil.copytree(store, tmp_path / "copy")
    with pytest.raises(ValueError, match="not a sweep's store"):
        sweep(out=tmp_path)
    with filelock.FileLock(copy / ".lock"), pytest.raises(ValueError, match="Another sweep"):
        sweep(out=copy)
    min(copy.glob("batches/*.nc")).write_bytes(b"torn")
    with pytest.raises(ValueError, match="is damaged. Delete it"):
        jaxpf.open_sweep(copy)
    (copy / "sweep.json").write_text('{"format_version": 2}')
    with pytest.raises(ValueError, match="Upgrade jaxpf"):
        jaxpf.open_sweep(copy)
