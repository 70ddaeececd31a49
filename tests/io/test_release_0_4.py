"""Files that jaxpf 0.4.0 wrote open whole, and its chains and streams go on as they would have."""

import json
import pathlib
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxpf
from jaxpf import control, models
from jaxpf import distributions as dist

FOLDER = pathlib.Path(__file__).parents[1] / "data" / "release_0_4"
RECORDED = json.loads((FOLDER / "expected.json").read_text())
FLOW = np.array(RECORDED["flow"], float)
SAME_JAX = RECORDED["made_with"]["jax"] == jax.__version__


def assert_all_recorded(found, recorded, rtol=1e-6):
    for name, values in recorded.items():
        np.testing.assert_allclose(np.ravel(found[name]).astype(float), np.ravel(np.array(values, float)), rtol, 0)


@pytest.mark.parametrize("name", RECORDED["files"])
def test_a_result_file(name):
    found = (pd.read_csv if name.endswith(".csv") else xr.load_dataset)(FOLDER / name)
    assert_all_recorded(found, RECORDED["files"][name])


def test_a_report():
    assert RECORDED["pages"]["run.html"] in (FOLDER / "run.html").read_text(encoding="utf-8").lower()


def test_a_finished_sweep_and_half_of_one():
    whole, half = jaxpf.open_sweep(FOLDER / "sweep_finished"), jaxpf.open_sweep(FOLDER / "sweep_half")
    assert_all_recorded(whole, RECORDED["sweep"])
    assert half["finished"].values.ravel().tolist() == RECORDED["half_finished"]
    xr.testing.assert_equal(half.isel(level_variance=0), whole.isel(level_variance=0))


def with_regimes():
    def transition(p, x, step):
        def moved(noises):
            is_wild = jnp.where(noises[0] < p["switch"], 1 - x["wild"], x["wild"])
            return {"wild": is_wild, "level": x["level"] + jnp.where(is_wild == 1, 120.0, 30.0) * noises[1]}

        return dist.Transformed((dist.Uniform(), dist.Normal()), moved)

    first = {"wild": dist.Binomial(1, 0.5), "level": dist.Normal(1100.0, 100.0)}
    return jaxpf.Model(lambda p: first, transition, lambda p, x, step: dist.Normal(x["level"], 120.0), {"switch": 0.1})


STREAMS = {
    "count": (64, {}),
    "uniformity": (control.Uniformity(initial=32, maximum=64, window=5), {}),
    "auto": (control.Auto(accuracy=0.125, maximum=256), {}),
    "marginalise": (64, {"marginalise": "level"}),
    "quasi": (64, {"quasi": True}),
    "laplace": (64, {"proposal": "laplace", "lookahead": "laplace"}),
    "float64": (control.Fixed(64), {}),
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "count")) for name in STREAMS])
def test_a_saved_filter_goes_on(name):
    (particles, options), recorded = STREAMS[name], RECORDED["streams"][name]
    with jax.enable_x64(name == "float64"):
        model = with_regimes() if name == "marginalise" else models.local_level()
        like = jaxpf.init(jax.random.key(1), model, particles, **options)
        state = jaxpf.load_state(FOLDER / f"stream_{name}.npz", like)
        np.testing.assert_allclose(state.weights, recorded["weights"], rtol=1e-5)
        _, result = jaxpf.step(state, FLOW[RECORDED["saved_after"]])
    # Under another JAX, rounding may choose other ancestors: then 4 standard errors of a step's term at 32 particles.
    allowed = 1e-3 if SAME_JAX else 4 / np.sqrt(32)
    assert abs(result.log_likelihood - recorded["later"][0][1]) < allowed


def test_a_saved_filter_is_doubted_under_another_model():
    model = models.local_level().replace(observation=lambda p, x, step: dist.Normal(x, 50.0))
    if not SAME_JAX:
        pytest.skip("another JAX may draw other numbers")
    with pytest.warns(jaxpf.FilterWarning, match="may hold another model"):
        jaxpf.load_state(FOLDER / "stream_count.npz", jaxpf.init(jax.random.key(1), model, 64))


def test_a_finished_posterior():
    with xr.open_datatree(FOLDER / "posterior.nc") as tree:
        for group, recorded in RECORDED["posterior"]["groups"].items():
            assert_all_recorded(tree[group], recorded)


@pytest.mark.slow
@pytest.mark.skipif(not SAME_JAX, reason="another JAX may draw other numbers")
@pytest.mark.filterwarnings("ignore:The chains cannot be said")
def test_half_a_posterior_goes_on_for_its_own_problem_alone(tmp_path):
    pytest.importorskip("arviz")
    path, recorded = shutil.copy(FOLDER / "posterior_half.nc", tmp_path), RECORDED["posterior"]
    prior = {"level_variance": dist.LogNormal(7.0, 1.0), "observation_variance": dist.LogNormal(9.0, 1.0)}

    def sample(flow=FLOW, **changes):
        settings = {"prior": prior, "particles": 32, "draws": recorded["draws"], "warmup": 50, "chains": 2, "out": path}
        return jaxpf.sample_posterior(jax.random.key(5), models.local_level(), flow, **settings | changes)

    for changes, words in (({"flow": FLOW + 5}, "other likelihoods"), ({"chains": 3}, "chains was 2")):
        with pytest.raises(ValueError, match=words):
            sample(**changes)
    assert_all_recorded(sample()["posterior"], {name: recorded["groups"]["posterior"][name] for name in prior}, 1e-4)
