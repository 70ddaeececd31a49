"""A model is its code as it is now: an edit gives the new answer, and code that traces alike shares its programs."""

import gc
import sys
import types
import warnings
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpf
from jaxpf import control
from jaxpf import distributions as dist
from jaxpf._runtime import programs
from jaxpf._runtime.problems import identified
from jaxpf.core.data import Data
from tests.entry.test_compiling import compilations
from tests.support import key

YS = np.array([0.5, -1.0, 2.0])
SCALE = 1.0
THIS = sys.modules[__name__]


def seen_with(scale):
    """The state is always 0, so every filter gives the exact likelihood."""
    return jaxpf.Model(
        lambda p: dist.Normal(0.0, 0.0),
        lambda p, x, step: dist.Normal(x, 0.0),
        lambda p, x, step: dist.Normal(x + p, scale()),
        0.0,
    )


def exact(scale):
    return pytest.approx(stats.norm.logpdf(YS, 0, scale).sum(), rel=1e-5)


def filtered(model):
    return jaxpf.run(key(0), model, YS, 8).log_likelihood


def scaled(total, _):
    return total * SCALE, None


class Settings:
    shared = 1.0

    def __init__(self):
        self.own = 1.0

    @property
    def scale(self):
        return self.own * self.shared


def places_to_edit(monkeypatch, folder):
    """Pairs of a function that reads a value, and one that changes it."""
    settings, module, path = Settings(), types.ModuleType("settings"), folder / "scale.txt"
    module.scale, entries, frame = 1.0, {"scale": [1.0]}, pd.DataFrame({"scale": [1.0, 1.0]})
    narrow, wide, jitted = np.ones(2, np.float32), np.ones(2), jax.jit(lambda: SCALE * jnp.ones(()))
    path.write_text("1")

    def set_global(value):
        monkeypatch.setattr(THIS, "SCALE", value)

    return {
        "global": (lambda: SCALE, set_global),
        "body of a loop": (lambda: jax.lax.scan(scaled, 1.0, length=1)[0], set_global),
        "under jit": (jitted, set_global),
        "attribute": (lambda: settings.scale, lambda value: setattr(settings, "own", value)),
        "class": (lambda: settings.scale, lambda value: monkeypatch.setattr(Settings, "shared", value)),
        "module": (lambda: module.scale, lambda value: setattr(module, "scale", value)),
        "list": (lambda: entries["scale"][0], lambda value: entries["scale"].insert(0, value)),
        "float32 array": (lambda: jnp.asarray(narrow).mean(), narrow.fill),
        "float64 array": (lambda: jnp.asarray(wide).mean(), wide.fill),
        "frame": (lambda: jnp.mean(frame["scale"].values), lambda value: frame.update({"scale": [value, value]})),
        "file": (lambda: float(path.read_text()), lambda value: path.write_text(str(value))),
    }


PLACES = ["global", "body of a loop", "under jit", "attribute", "class", "module", "list", "frame", "file"]


@pytest.mark.parametrize("place", [*PLACES, "float32 array", "float64 array"])
def test_an_edit_is_seen_wherever_it_is_made_and_so_is_its_undoing(place, monkeypatch, tmp_path):
    read, edit = places_to_edit(monkeypatch, tmp_path)[place]
    model = seen_with(read)

    def noise(model):  # the cheapest entry point to compile
        return jaxpf.simulate(key(0), model, 3)[1]

    at_first = noise(model)
    for scale in (5.0, 1.0):
        edit(scale)
        np.testing.assert_allclose(noise(model), scale * at_first, rtol=1e-6)


def streamed(model):
    state = jaxpf.init(key(0), model, 8)
    for y in YS:
        state, _ = jaxpf.step(state, y)
    return state.log_likelihood


def mapped(model):
    return jax.vmap(lambda key: jaxpf.log_likelihood(key, model, YS, 8))(key(0)[None])[0]


ENTRY_POINTS = {
    "run": filtered,
    "stream": streamed,
    "log_likelihood": lambda model: jaxpf.log_likelihood(key(0), model, YS, 8),
    "vmap": mapped,
    "grad": lambda model: jax.value_and_grad(lambda model: jaxpf.log_likelihood(key(0), model, YS, 8))(model)[0],
    "estimate": lambda model: jaxpf.estimate(key(0), model, YS).log_likelihood,
    "smooth": lambda model: jaxpf.smooth(key(0), model, YS, 8, lag=1).log_likelihood,
    "compare_models": lambda model: (
        jaxpf.compare_models(key(0), {"a": model, "b": model}, YS, 16).results["a"].log_likelihood
    ),
    "kalman_filter": lambda model: jaxpf.kalman_filter(model, YS).log_likelihood,
    "sweep": lambda model: jaxpf.sweep(key(0), model, 8, runs=1, observations=YS).log_likelihood.item(),
}


@pytest.mark.filterwarnings("ignore::jaxpf.FilterWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "run")) for name in ENTRY_POINTS]
)
def test_every_entry_point_sees_an_edit(name, monkeypatch):
    model = seen_with(lambda: SCALE)
    assert ENTRY_POINTS[name](model) == exact(1)
    monkeypatch.setattr(THIS, "SCALE", 5.0)
    assert ENTRY_POINTS[name](model) == exact(5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpf.FilterWarning")
def test_so_does_a_forecast(monkeypatch):
    model = seen_with(lambda: SCALE)
    at_first = jaxpf.forecast(key(0), model, YS, steps=2, particles=8).observations
    monkeypatch.setattr(THIS, "SCALE", 5.0)
    np.testing.assert_allclose(
        jaxpf.forecast(key(0), model, YS, steps=2, particles=8).observations, 5 * at_first, rtol=1e-5
    )


class Growing(control.Controller):
    initial: int = 8
    maximum: int = 16

    def watch(self, state, evidence):
        return state, control.Order(8 + SCALE)


class Shifted(jaxpf.Filter):
    def weigh(self, now, cloud):
        weighed = super().weigh(now, cloud)
        return weighed.replace(log_weights=weighed.log_weights + SCALE)


@pytest.mark.slow
def test_so_does_a_users_filter_alone_and_combined(monkeypatch):
    model = seen_with(lambda: 1.0)
    for scale in (1.0, 5.0):
        monkeypatch.setattr(THIS, "SCALE", scale)
        for options in ({}, {"resampling": "stratified"}):
            assert jaxpf.run(key(0), model, YS, 8, filter=Shifted(), **options).log_likelihood - 3 * scale == exact(1)


@pytest.mark.slow
def test_so_do_controllers_expectations_proposals_and_kept_functions(monkeypatch):
    model = jaxpf.models.linear_gaussian()
    options = {"expectation": lambda x: SCALE + 0 * x, "proposal": lambda p, x, y, step: dist.Normal(SCALE, 1e-3)}
    keep = {"scale": lambda result, states: SCALE}
    for scale in (1.0, 5.0):
        monkeypatch.setattr(THIS, "SCALE", scale)
        result = jaxpf.run(key(0), model, YS, 8, **options)
        np.testing.assert_allclose([result.expectation, result.mean], scale, atol=0.01)
        with compilations() as found:
            jaxpf.run(key(0), model, YS, 8, **options | {"proposal": lambda p, x, y, step: dist.Normal(SCALE, 0.001)})
        assert not found
        assert jaxpf.run(key(0), model, YS, Growing()).num_particles[-1] == 8 + scale
        assert jaxpf.sweep(key(0), model, 8, runs=1, observations=YS, keep=keep).scale == scale


def test_a_call_with_unedited_code_traces_nothing(monkeypatch):
    model = seen_with(lambda: jnp.asarray(YS)[2] * SCALE)
    jaxpf.simulate(key(0), model, 3)
    monkeypatch.setattr("jaxpf._tracing.digests.of_trace", None)
    with compilations() as found:
        jaxpf.simulate(key(0), seen_with(lambda: jnp.asarray(YS)[2] * SCALE), 3)
    assert not found


def test_fresh_lambdas_compile_nothing_and_are_not_kept():
    filtered(seen_with(lambda: 1.0))
    with compilations() as found:
        model = seen_with(lambda: 2 - 1.0)
        assert filtered(model) == exact(1) and not found
    function, model = weakref.ref(model.observation), None
    gc.collect()
    assert function() is None


def test_a_shared_program_is_not_traced_again_from_code_that_was_edited():
    settings = Settings()
    settings.own = 3.0
    at_first = jaxpf.simulate(key(0), seen_with(lambda: settings.scale), 3)[1]
    settings.own = 7.0
    np.testing.assert_array_equal(jaxpf.simulate(key(0), seen_with(lambda: 3.0), 4)[1][:3], at_first)


def test_an_edit_is_seen_in_a_density_that_reads_the_last_observation(monkeypatch):
    class Drifting:
        def __init__(self, step):
            self.step = step

        def sample(self, key):
            return jnp.zeros(2)

        def log_prob(self, value):
            return value + SCALE * self.step.previous[1]

    model = seen_with(lambda: 1.0).replace(observation=lambda p, x, step: Drifting(step))
    before = identified(model, Data(np.zeros((3, 2))))
    assert identified(model, Data(None)).observation == before.observation
    monkeypatch.setattr(THIS, "SCALE", 5.0)
    assert identified(model, Data(np.zeros((3, 2)))).observation != before.observation


def test_the_cache_drops_what_was_used_longest_ago(monkeypatch):
    monkeypatch.setattr(programs, "_entries", type(programs._entries)())
    calls = []
    noted = programs.cached(calls.append, places=programs._MOST_KEPT // 2)
    for argument in "abacab":
        noted(argument)
    assert calls == list("abcb")


def test_callbacks_that_trace_alike_are_told_apart():
    def noise(scale):
        model = seen_with(lambda: jax.pure_callback(lambda: np.float32(scale), jnp.ones((), np.float32)))
        return jaxpf.simulate(key(0), model, 3)[1]

    np.testing.assert_allclose(noise(5), 5 * noise(1), rtol=1e-6)


def test_derivative_rules_that_trace_alike_are_told_apart():
    def slope(factor):
        same = jax.custom_jvp(lambda x: x)
        same.defjvps(lambda change, *_: factor * change)
        model = seen_with(lambda: 1.0).replace(observation=lambda p, x, step: dist.Normal(same(p), 1.0))
        return jax.grad(lambda model: jaxpf.simulate(key(0), model, 1)[1][0])(model).params

    assert (slope(2.0), slope(3.0)) == (2, 3)


@pytest.mark.slow
def test_an_attribute_may_hold_a_value_that_is_being_differentiated():
    settings = Settings()
    model = seen_with(lambda: settings.scale)

    def log_likelihood(scale):
        settings.own = scale
        return jaxpf.log_likelihood(key(0), model, YS, 8)

    for scale in (1.0, 2.0):
        assert jax.grad(log_likelihood)(scale) == pytest.approx((YS**2).sum() / scale**3 - 3 / scale, rel=1e-5)


@pytest.mark.slow
def test_a_stream_that_meets_an_edit_says_so_and_spoils_no_other(monkeypatch):
    model = seen_with(lambda: 2 * SCALE)
    state = jaxpf.init(key(0), model, 8)
    monkeypatch.setattr(THIS, "SCALE", 5.0)
    with pytest.warns(jaxpf.FilterWarning, match="edited since jaxpf.init"):
        assert jaxpf.step(state, 0.0)[1].log_likelihood == pytest.approx(stats.norm.logpdf(0, 0, 10), rel=1e-5)
    monkeypatch.setattr(THIS, "SCALE", 1.0)
    assert streamed(model) == exact(2)


@pytest.mark.slow
def test_a_stream_that_is_forecast_or_saved_after_an_edit_says_so(monkeypatch, tmp_path):
    model, path = seen_with(lambda: 2 * SCALE), tmp_path / "state.npz"
    state = jaxpf.step(jaxpf.init(key(0), model, 256), 0.0)[0]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*edited since")
        jaxpf.forecast(key(0), state, steps=1, paths=8)
        jaxpf.save_state(path, state)
    monkeypatch.setattr(THIS, "SCALE", 5.0)
    with pytest.warns(jaxpf.FilterWarning, match="edited since jaxpf.init. The forecast runs the edited code"):
        jaxpf.forecast(key(0), state, steps=1, paths=8)
    with pytest.warns(jaxpf.FilterWarning, match="edited since jaxpf.init. The file belongs to the earlier code"):
        jaxpf.save_state(path, state)
    with pytest.raises(ValueError, match="holds another model"):
        jaxpf.load_state(path, jaxpf.init(key(0), model, 256))
    monkeypatch.setattr(THIS, "SCALE", 1.0)
    assert jaxpf.load_state(path, jaxpf.init(key(0), model, 256)).log_likelihood == state.log_likelihood
