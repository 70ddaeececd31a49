"""What a call from Python compiles, and that it gives what the same call gives under jit."""

import contextlib

import chex
import jax
import numpy as np
import pytest

import jaxpf
from jaxpf import control, models
from jaxpf._runtime import chunks
from tests.support import key

GROWTH = models.stochastic_growth(2.0, 0.1)
YS = np.array(jaxpf.simulate(key(0), GROWTH, 150)[1])
YS[[3, 11, 12]], YS[70] = np.nan, 200  # far beyond what any particle explains, so Auto retries


@contextlib.contextmanager
def compilations():
    found = []

    def note(event, seconds, **_):
        found.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def test_other_lengths_and_nearby_counts_compile_nothing():
    first = key(0)
    with compilations() as found:
        jaxpf.run(first, GROWTH, YS, 1000, keep=["mean"])
        assert found
        found.clear()
        for ys, count in ((YS[:-3], 1000), (YS[:1], 1024), (np.tile(YS, 30), 900)):
            result = jaxpf.run(first, GROWTH, ys, count, keep=["mean"])
            assert result.mean.shape == ys.shape and (np.asarray(result.num_particles) == count).all()
    assert not found


@pytest.mark.parametrize(
    "controller",
    [control.Uniformity(initial=32, maximum=256, window=7), control.Auto(accuracy=1 / 16, maximum=4096)],
    ids=["blocks", "retries"],
)
@pytest.mark.slow
def test_short_chunks_and_a_ladder_that_takes_over_change_nothing(controller, monkeypatch, capsys):
    whole = jax.jit(lambda key: jaxpf.run(key, GROWTH, YS, controller))(key(1))
    assert len(set(whole.num_particles.tolist())) > 1 and (whole.cost > whole.num_particles.sum()) == whole.retries

    compile_steps, ladders = chunks.Plan._compile_steps, set()

    def compile_and_wait(plan, spec, *arguments):
        compile_steps(plan, spec, *arguments)
        assert plan._programs[spec.options.capacities].executable
        ladders.add(spec.options.capacities)

    monkeypatch.setattr(chunks.Plan, "_compile_steps", compile_and_wait)
    monkeypatch.setattr(chunks, "_MOST_ROWS", 5)
    monkeypatch.setattr(chunks, "_WORTH_COMPILING", 0)
    in_parts = jaxpf.run(key(1), GROWTH, YS, controller, progress=True)
    chex.assert_trees_all_close(in_parts, whole, rtol=1e-3, atol=1e-4)
    assert len(ladders) == 2 and "compiling" in capsys.readouterr().err


@pytest.mark.slow
def test_a_state_that_was_kept_stays_valid_and_can_enter_a_scan():
    controller = control.Schedule({1: 20, 3: 300, 5: 20}, draws=0)
    states = [jaxpf.init(key(0), GROWTH, controller, capacities=[32, 304])]
    for y in YS[:6]:
        states.append(jaxpf.step(states[-1], y)[0])
    assert {state.particles.shape for state in states} == {(304,)} and states[-1]._held.run.cloud.capacity == 32
    assert jaxpf.step(states[1], YS[1])[0].log_likelihood == states[2].log_likelihood
    scanned, _ = jax.lax.scan(jaxpf.step, states[1], YS[1:6])
    assert scanned.log_likelihood == pytest.approx(float(states[-1].log_likelihood), rel=1e-5)


@pytest.mark.slow
def test_one_kernel_and_the_ordinary_form_draw_the_same_particles():
    model = GROWTH.replace(transition=lambda p, x, step: jaxpf.distributions.Normal(abs(x) ** p["phi"], 1.0))

    def particles(key):
        return jaxpf.run(key, model, YS[:5], 4096, history=True).history.particles

    np.testing.assert_array_equal(particles(key(0)), jax.jit(particles)(key(0)))
