"""Every kind of result prints, converts, and comes back from its file as it was."""

import copy
import dataclasses
import datetime
import json
import pathlib
import pickle
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxpf
from tests.io.test_results import INDEXES, MEANS, frame, result_for

DATA = pathlib.Path(__file__).parent.parent / "data"
DATES = pd.date_range("2024-03-30", periods=3, tz="Europe/Berlin", name="day")
MORE_INDEXES = {
    "default": pd.RangeIndex(3),
    "offset": pd.DatetimeIndex(["2024-01-01T00:00+05:30", "2024-01-02T00:00+05:30", "2024-01-05T00:00+05:30"]),
    "durations": pd.to_timedelta([1, 2, 4], unit="h"),
    "days": pd.Index([datetime.date(2024, 1, day) for day in (1, 2, 3)]),
    "intervals": pd.interval_range(0, 3),
    "dated levels": pd.MultiIndex.from_arrays([DATES, ["a", "b", "c"]]),
}


class Pose(NamedTuple):
    place: np.ndarray
    heading: np.ndarray


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Body:
    pose: Pose
    error: np.ndarray


def examples():
    labels, paths = result_for(frame(DATES)).labels, np.arange(24.0).reshape(4, 3, 2)
    state, counts, total = {"a": {"b": MEANS}, "a_b": MEANS[:, 0]}, np.int32([8, 8, 8]), np.float32(-3)
    history = jaxpf.History(paths.swapaxes(0, 1), np.log(np.full((3, 4), 0.25)), np.zeros((3, 4), np.int32))
    run = result_for(frame(DATES), history=history, ess=np.float32([4, 8, 9]), imbalance=MEANS * 0)
    smoothed = jaxpf.Smoothed(state, state, paths, counts, total)._with(labels=labels, warning="Few values.")
    chances = np.float32([0.5, 0.25, 0.125])
    ahead = jaxpf.Forecast({"x": paths}, paths, np.arange(4.0, 7.0), np.arange(1.0, 4.0), ())
    return {
        "Result": run,
        "History": run.history,
        "Blocks": run.blocks,
        "Smoothed": smoothed,
        "Forecast": ahead._with(labels=labels),
        "Comparison": jaxpf.Comparison({"b": chances, "a": 1 - chances}, {"b": run, "a": run})._with(labels=labels),
        "PanelResult": jaxpf.PanelResult({("north", 1): run, ("south", 2): result_for(frame(DATES.shift(1)))}),
    }


def assert_same(loaded, saved):
    assert type(loaded) is type(saved) and jax.tree.structure(loaded) == jax.tree.structure(saved)
    for found, expected in zip(jax.tree.leaves(loaded), jax.tree.leaves(saved), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


def again(result, folder, **options):
    jaxpf.save_result(folder / "result.nc", result)
    return jaxpf.load_result(folder / "result.nc", **options)


@pytest.mark.parametrize("kind", ["Result", "History", "Blocks", "Smoothed", "Forecast", "Comparison", "PanelResult"])
def test_each_kind_prints_converts_and_comes_back(kind, tmp_path):
    result = examples()[kind]
    assert type(result) is getattr(jaxpf, kind) and isinstance(result, jaxpf.BaseResult)
    loaded = again(result, tmp_path)
    assert_same(loaded, result)
    assert repr(loaded) == repr(result) and len(repr(result).splitlines()) < 8
    assert "day" in result.to_xarray().dims and "day" in result.to_pandas().index.names
    pd.testing.assert_frame_equal(loaded.to_pandas(), result.to_pandas())
    assert set(xr.load_dataset(tmp_path / "result.nc").data_vars) == set(result.to_xarray().data_vars)
    jaxpf.save_result(tmp_path / "result.csv", result)
    assert len(pd.read_csv(tmp_path / "result.csv")) == len(result.to_pandas())


@pytest.mark.parametrize("index", (INDEXES | MORE_INDEXES).values(), ids=INDEXES | MORE_INDEXES)
def test_any_index_comes_back(index, tmp_path):
    loaded = again(result_for(frame(index, columns=[("a", 1), ("b", 2)])), tmp_path)
    pd.testing.assert_index_equal(loaded.labels.index, index, exact=True)
    assert getattr(loaded.labels.index, "freq", None) == getattr(index, "freq", None)
    assert loaded.labels.columns == (("a", 1), ("b", 2))


def test_a_verdict_is_saved_with_its_run_or_alone(tmp_path):
    result = examples()["Result"]
    assert again(result, tmp_path).verdict[:2] == result.verdict[:2]
    loaded = again(result.verdict, tmp_path)
    assert type(loaded) is jaxpf.Verdict and str(loaded) == str(result.verdict)


def test_a_state_of_the_users_own_class_keeps_its_names_and_types(tmp_path):
    state = Body(Pose(MEANS.astype(jax.numpy.bfloat16), [MEANS[:, 0] > 0.2, None]), MEANS[:, 1].astype(np.float64))
    loaded = again(result_for(mean=state, variance=state, mean_error=MEANS), tmp_path)
    assert jax.tree.structure(loaded.mean) == jax.tree.structure(loaded.variance)
    for name in ("pose.place", "error"):
        found, expected = loaded.mean, state
        for part in name.split("."):
            found, expected = getattr(found, part), getattr(expected, part)
        assert found.dtype == expected.dtype and (found == expected).all()
    assert loaded.mean.pose.heading[0].tolist() == [False, True, True] and loaded.mean.pose.heading[1] is None
    assert {"mean_error", "mean_error_"} <= set(loaded.to_xarray())


def test_tuples_keep_their_length_and_their_labels():
    found = examples()
    lengths = {"History": 3, "Blocks": 3, "Smoothed": 5, "Forecast": 5, "Comparison": 2}
    assert {kind: len(found[kind]) for kind in lengths} == lengths
    smoothed = found["Smoothed"]
    batch = jax.vmap(lambda shift: smoothed._replace(log_likelihood=shift))(np.arange(2.0))
    assert "num_particles=int32[2, 3]" in repr(batch)
    with pytest.raises(ValueError, match="needs one run"):
        batch.to_pandas()
    picked = jax.jit(lambda batch: jax.tree.map(lambda leaf: leaf[1], batch))(batch)
    for each in (picked, copy.deepcopy(smoothed), pickle.loads(pickle.dumps(smoothed))):
        assert type(each) is jaxpf.Smoothed and each.to_pandas().index.equals(DATES)


def test_a_panel_lines_up_by_its_labels_or_else_by_step():
    early, late, repeated = (result_for(frame(index)) for index in (DATES, DATES.shift(2), DATES[[0, 0, 1]]))
    by_day = jaxpf.PanelResult({"early": early, "late": late}).to_xarray()
    np.testing.assert_array_equal(by_day["mean_size"], [[7, 8, 9, np.nan, np.nan], [np.nan, np.nan, 7, 8, 9]])
    by_step = jaxpf.PanelResult({"early": early, "repeated": repeated}).to_xarray()
    assert by_step["mean_size"].dims == by_step["day"].dims == ("series", "step")
    assert by_step["day"][1, 1] == by_step["day"][0, 0]


def test_sweeps_and_posteriors_come_back_as_xarray(tmp_path):
    costs = (("run", "step"), np.ones((2, 3)))
    sweep = xr.Dataset({"cost": ("run", [1.0, 2.0]), "ess": costs}, {"step": [1, 2, 3], "day": ("step", DATES)})
    loaded = again(sweep, tmp_path)
    xr.testing.assert_equal(loaded, sweep)
    assert loaded["day"].to_index().tz == DATES.tz
    tree = xr.DataTree.from_dict({"posterior": xr.Dataset({"rho": (("chain", "draw"), MEANS)})})
    xr.testing.assert_equal(again(tree, tmp_path), tree)
    jaxpf.save_result(tmp_path / "draws.csv", tree)
    assert pd.read_csv(tmp_path / "draws.csv").shape == (6, 4)


@pytest.mark.parametrize("name", ["version_1/result.nc", "release_0_4/run.nc", "release_0_4/estimate.nc"])
def test_the_runs_of_earlier_releases_load(name):
    result = jaxpf.load_result(DATA / name)
    assert type(result) is jaxpf.Result and result.verdict.label == "too little data to say"
    xr.testing.assert_equal(result.to_xarray(), xr.load_dataset(DATA / name))


def test_so_do_their_other_files():
    for name in ("version_1/sweep.nc", "release_0_4/sweep.nc", "release_0_4/cli_fit.nc"):
        xr.testing.assert_identical(jaxpf.load_result(DATA / name), xr.load_dataset(DATA / name))
    assert jaxpf.load_result(DATA / "release_0_4/posterior.nc")["posterior"].sizes["draw"] == 70


def test_a_dataset_alone_gives_back_its_run(tmp_path):
    errors = {"place": MEANS / 9, "size": MEANS[:, 0]}
    of_estimate = {"converged": False, "log_likelihood_error": 0.5, "filters": 4, "guides": ("proposal",)}
    result = result_for(frame(INDEXES["dates"]), mean_error=errors, **of_estimate)
    loaded = again(result.to_xarray(), tmp_path)
    xr.testing.assert_identical(loaded.to_xarray(), result.to_xarray())
    assert loaded.mean.keys() == loaded.mean_error.keys() == {"place", "size"} and "not converged" in repr(loaded)


@pytest.mark.parametrize("node", [["jaxpf", "enable_cache", {}], ["jaxpf", "os.system", {}], ["call", "print"]])
def test_a_file_can_name_only_result_types(node, tmp_path):
    text = np.frombuffer(json.dumps(node).encode(), np.uint8)
    group = xr.Dataset({"description": ("a", text), "arrays": ("b", text)})
    xr.DataTree.from_dict({"/": xr.Dataset(attrs={"format_version": 1}), "jaxpf": group}).to_netcdf(tmp_path / "r.nc")
    with pytest.raises(ValueError, match="something unknown"):
        jaxpf.load_result(tmp_path / "r.nc")


def test_other_files_are_refused_with_the_reason(tmp_path):
    jaxpf.save_result(tmp_path / "whole.nc", result_for())
    (tmp_path / "cut.nc").write_bytes((tmp_path / "whole.nc").read_bytes()[:3000])
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    xr.Dataset(attrs={"format_version": 99}).to_netcdf(tmp_path / "later.nc", engine="h5netcdf")
    reasons = {"cut.nc": "damaged", "foreign.nc": "not written by", "later.nc": "Upgrade", "r.csv": "CSV", "": "folder"}
    for name, reason in reasons.items():
        with pytest.raises(ValueError, match=reason):
            jaxpf.load_result(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        jaxpf.load_result(tmp_path / "absent.nc")
