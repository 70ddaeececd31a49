"""Starts, settings, files, clusters and Ctrl-C. All share one compiled model and a short series."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxpf
from jaxpf import models
from jaxpf.fitting.requests import Runner
from tests.support import key

FLOW = pd.Series(jaxpf.data.nile(), pd.RangeIndex(1871, 1971, name="year"), name="flow")
MODEL = models.local_level(10_000.0, 5000.0)
VALUES = np.linspace(8000, 26_000, 5)


def fit(model=MODEL, observations=FLOW, **options):
    return jaxpf.fit(key(0), model, observations, **{"passes": 12} | options)


def profile(**options):
    return jaxpf.profile(key(0), MODEL, FLOW, "observation_variance", VALUES, passes=0, **options)


@pytest.fixture(scope="module")
def fitted():
    return fit()


def first_points(fitted, name):
    return np.array([each.trace.params[name][0] for each in fitted.starts])


def test_starts_come_from_a_box_or_a_frame():
    boxed = fit(starts=6, box={"level_variance": (100, 200)}, iterations=1, passes=1)
    drawn = first_points(boxed, "level_variance")
    assert len(set(drawn)) == 6 and drawn.min() > 100 and drawn.max() < 200
    np.testing.assert_allclose(first_points(boxed, "observation_variance"), 5000, rtol=1e-6)
    listed = fit(starts=pd.DataFrame({"level_variance": [3.0, 4.0]}), iterations=1, passes=1)
    np.testing.assert_allclose(first_points(listed, "level_variance"), [3, 4], rtol=1e-6)


def test_the_walk_and_its_cooling_are_the_users():
    def moves(**options):
        path = fit(iterations=12, **options).trace.params
        return [np.abs(np.diff(np.log(path[name]))) for name in ("level_variance", "observation_variance")]

    level, noise = moves(walk={"level_variance": 0.0})
    assert level.max() < 1e-5 < noise.min()
    # A particle cannot outrun 5 deviations at each of the 101 steps of a pass.
    assert max(map(np.max, moves(walk=1e-5))) < 5 * 101 * 1e-5
    assert moves(walk=0.02, cooling=1e-6)[0][-3:].max() < moves(walk=0.02, cooling=1)[0][-3:].max()


def test_every_stage_shows_progress(capsys, monkeypatch):
    monkeypatch.setattr("tqdm.std.tqdm.update", lambda bar, _: bar.refresh())  # however quick the stage is
    fit(progress=True)
    shown = capsys.readouterr().err
    assert all(stage in shown for stage in ("compiling", "IF2", "scoring", "checking", "filters"))


def interrupt_after(filters, monkeypatch):
    attempt = Runner._attempt

    def interrupted(runner, *arguments):
        if runner.filters > filters:
            raise KeyboardInterrupt
        return attempt(runner, *arguments)

    monkeypatch.setattr(Runner, "_attempt", interrupted)


def test_ctrl_c_keeps_the_best_point_and_the_file_goes_on(tmp_path, monkeypatch, fitted):
    out = tmp_path / "search.nc"
    with monkeypatch.context() as patch, pytest.warns(jaxpf.FilterWarning, match="interrupted"):
        interrupt_after(100, patch)
        early = fit(out=out)
    at_start = jaxpf.kalman_filter(MODEL, FLOW).log_likelihood
    assert not early.converged and "interrupted" in early.message
    assert jaxpf.kalman_filter(early.model, FLOW).log_likelihood > at_start + 1
    assert not xr.load_dataset(out)["finished"].item()

    resumed, done = fit(out=out), len(early.trace.log_likelihood)
    assert resumed.converged and abs(resumed.log_likelihood - fitted.log_likelihood) < 0.5
    np.testing.assert_array_equal(resumed.trace.log_likelihood[:done], early.trace.log_likelihood)
    interrupt_after(-1, monkeypatch)  # a finished search runs no filter
    assert str(fit(out=out)) == str(resumed)


def test_a_file_goes_on_with_more_iterations_and_for_a_profile(tmp_path, monkeypatch):
    assert not fit(out=tmp_path / "fit.nc", iterations=12).converged and fit(out=tmp_path / "fit.nc").converged
    first = profile(out=tmp_path / "profile.nc")
    interrupt_after(-1, monkeypatch)
    assert profile(out=tmp_path / "profile.nc").interval == first.interval


def test_another_search_or_another_file_is_refused_and_left_alone(tmp_path, fitted):
    out = tmp_path / "search.nc"
    fit(out=out, iterations=12)
    before = out.read_bytes()
    shifted = MODEL.replace(observation=lambda p, x, step: MODEL.observation(p, x + 1, step))
    for change in ({"observations": FLOW + 0.01}, {"model": shifted}, {"starts": 2}, {"cooling": 0.5}):
        with pytest.raises(ValueError, match="another key, model, data"):
            fit(out=out, **change)
    assert out.read_bytes() == before
    jaxpf.save_result(out, fitted)
    with pytest.raises(ValueError, match="not the out of a fit"):
        fit(out=out)


def test_a_fit_and_a_profile_are_saved_and_loaded(tmp_path, fitted):
    several = fit(starts=2, iterations=12)
    for result in (fitted, several, profile()):
        jaxpf.save_result(tmp_path / "result.nc", result)
        jaxpf.save_result(tmp_path / "result.csv", result)
        loaded = jaxpf.load_result(tmp_path / "result.nc", model=MODEL)
        assert str(loaded) == str(result) and loaded.labels.index.equals(FLOW.index)
        xr.testing.assert_identical(loaded.to_xarray(), result.to_xarray())
    table = fitted.to_pandas()
    assert table.loc["level_variance", "estimate"] == fitted.params["level_variance"]
    np.testing.assert_allclose(table["standard_error"] ** 2, np.diag(fitted.to_xarray()["covariance"]))


@pytest.mark.slow
def test_dask_gives_the_same_fit(fitted):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(processes=False, protocol="tcp://", **options) as client:
        with distributed.get_task_stream(client) as tasks:
            assert str(fit(executor=client)) == str(fitted)
        assert tasks.data
