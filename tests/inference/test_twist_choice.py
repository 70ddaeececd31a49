"""When a fit, a smoother or a sampler may turn to the twisted filter."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from jaxpf import filters, models
from jaxpf.fitting.problem import checked_series
from jaxpf.inference import twist_choice
from tests.filtering.methods import LINEAR, SIMULATED, YS, scalar
from tests.support import key

SHARP = models.linear_gaussian(1.0, 1.0, 1.0, 1e-4)


def choice(model, ys, options=None, **known):
    return twist_choice.twist_if_it_pays(key(0), checked_series("", key(0), model, ys, 64, options or {}), 64, **known)


@pytest.mark.parametrize(
    ("model", "options", "known"),
    [
        (SHARP, {"proposal": "laplace"}, {}),
        (SHARP, {}, {"variance": 0.5}),
        (SHARP, {}, {"variance": 4.0, "runs": 100}),
        (SIMULATED, {}, {}),
        (models.stochastic_growth(), {}, {}),
    ],
    ids=["the user's choice", "accurate", "cheap to make accurate", "a simulator", "nonlinear"],
)
def test_no_filter_runs_where_the_answer_is_plain(model, options, known, monkeypatch):
    monkeypatch.delattr(twist_choice, "run_replicates")
    assert choice(model, YS, options, **known) is None


@pytest.mark.slow
def test_it_is_chosen_for_a_sharp_sensor_on_a_panel_and_not_for_a_blunt_one():
    assert isinstance(choice(SHARP, jaxpf.Panel({"a": YS, "b": YS[:20]})), filters.Twisted)
    assert choice(LINEAR, YS[:5]) is None


@pytest.mark.slow
def test_it_is_not_chosen_where_there_are_two_modes():
    folded = scalar(lambda p, x, step: dist.Normal(x, 1.0), lambda p, x, step: dist.Normal(jnp.abs(x), 1e-2))
    assert choice(folded, np.abs(YS)) is None
