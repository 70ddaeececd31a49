"""The warning about rounding, against the exact likelihood of a walk whose states are rounded."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf import models
from tests.support import key

ROUNDING = "noise is smaller than float32 can hold"
DEVIATION, SENSOR = 0.6, 2.0
WALK = jaxpf.Model(
    lambda p: dist.Normal(p["level"], 2.0),
    lambda p, x, step: dist.Normal(x + p["drift"], DEVIATION),
    lambda p, x, step: dist.Normal(x, SENSOR),
)


def walks(steps, drift=0.0, runs=1):
    generator = np.random.default_rng(0)
    levels = np.cumsum(generator.normal(drift, DEVIATION, (runs, steps)), axis=1)
    return levels + generator.normal(0, SENSOR, (runs, steps))


def change_by_rounding(level, steps, drift):
    """The root mean square, over series, of the log-likelihood with rounded states less that without, in float64."""
    spacing, ys = float(np.spacing(np.float32(level))), walks(steps, drift, runs=20)
    grid, jumps = spacing * np.arange(-int(12 / spacing), int(12 / spacing) + 1), np.round(drift / spacing) * spacing
    moves = np.diff(stats.norm.cdf(np.append(grid, grid[-1] + spacing) - spacing / 2, grid[:, None] + jumps, DEVIATION))
    chances, centres = np.tile(stats.norm.pdf(grid, 0, 2) * spacing, (len(ys), 1)), np.zeros(len(ys))
    mean, variance, change = np.zeros(len(ys)), 4.0, 0.0
    for y in ys.T:
        mean, variance = mean + drift, variance + DEVIATION**2
        joint = chances @ moves * stats.norm.pdf(y[:, None], centres[:, None] + grid, SENSOR)
        change += np.log(joint.sum(1)) - stats.norm.logpdf(y, mean, (variance + SENSOR**2) ** 0.5)
        gain = variance / (variance + SENSOR**2)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        shifts = np.round((mean - centres) / spacing).astype(int)  # the grid follows the walk
        chances = np.array([np.roll(row / row.sum(), -shift) for row, shift in zip(joint, shifts, strict=True)])
        centres = centres + shifts * spacing
    return np.sqrt(np.mean(change**2))


def stated_changes(call):
    """What the warnings of a call say that rounding does to the log-likelihood."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return [
        float(re.search(r"by roughly (\S+),", str(each.message))[1]) for each in caught if ROUNDING in str(each.message)
    ]


@pytest.mark.parametrize(
    ("level", "steps", "drift", "matters"),
    [
        (5.4e6, 100, 0.0, True),
        (2.2e6, 100, 0.2, True),
        (1e6, 100, 0.1, True),
        (1e6, 100, 0.0, False),
        (1e6, 100, 0.125, False),
        (1e4, 100, 0.1, False),
        pytest.param(2.2e6, 20, 0.0, False, marks=pytest.mark.slow),
        pytest.param(2.2e6, 2000, 0.0, True, marks=pytest.mark.slow),
    ],
)
def test_it_warns_where_rounding_matters_and_says_by_how_much(level, steps, drift, matters):
    model, ys = WALK.replace(params={"level": level, "drift": drift}), level + walks(steps, drift)[0]
    stated = stated_changes(lambda: jaxpf.run(key(0), model, ys, 256))
    if not matters:
        assert not stated and (level < 1e5 or change_by_rounding(level, steps, drift) < 0.05)
    else:
        exact = change_by_rounding(level, steps, drift)
        assert exact > 0.05 and exact / 2 < stated[0] < 3 * exact


FAR, YS = models.local_level(0.36, 4.0, 5.4e6, 4.0), 5.4e6 + walks(100)[0]


def stream():
    state = jaxpf.init(key(0), FAR, 64)
    for y in YS:
        state, _ = jaxpf.step(state, y)


CALLS = {
    "estimate": lambda: jaxpf.estimate(key(0), FAR, YS),
    "log_likelihood": lambda: jaxpf.log_likelihood(key(0), FAR, YS, 64),
    "simulate": lambda: jaxpf.simulate(key(0), FAR, 100),
    "smooth": lambda: jaxpf.smooth(key(0), FAR, YS, 64, lag=2),
    "stream": stream,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_every_entry_point_warns(name):
    assert stated_changes(CALLS[name])


@pytest.mark.slow
def test_noise_that_a_function_adds_is_found():
    def transition(p, x, step):
        return dist.Transformed(
            dist.StudentT(5.0), lambda shock: {"level": x["level"] + 0.6 * shock, "day": x["day"] + 1}
        )

    model = jaxpf.Model(
        lambda p: {"level": dist.Normal(5.4e6, 2.0), "day": dist.Dirac(0)},
        transition,
        lambda p, x, step: dist.Normal(x["level"] - 5.4e6, 2.0),
    )
    assert stated_changes(lambda: jaxpf.run(key(0), model, YS - 5.4e6, 64))


@pytest.mark.slow
def test_ordinary_models_with_large_values_raise_no_alarm():
    pressure = jaxpf.Model(
        lambda p: dist.Normal(101_300.0, 2.0),
        lambda p, x, step: dist.Normal(101_300 + 0.8 * (x - 101_300), 1.0),
        lambda p, x, step: dist.Normal(x, 1.0),
    )
    steady = models.local_level(
        1e-8, 1.0, 1000.0, 1.0
    )  # its noise is two steps of rounding, and far too small to matter
    through_the_host = jaxpf.Model(
        lambda p: {"x": dist.Normal(), "constant": dist.Dirac(1e8)},
        lambda p, x, step: dist.Transformed(
            dist.Normal(),
            lambda shock: x | {"x": jax.pure_callback(np.tanh, jnp.zeros(()), shock, vmap_method="expand_dims")},
        ),
        lambda p, x, step: dist.Normal(x["x"], 1.0),
    )
    for model in (pressure, steady, through_the_host):
        assert not stated_changes(
            lambda model=model: jaxpf.run(key(0), model, jaxpf.simulate(key(1), model, 500)[1], 256)
        )
