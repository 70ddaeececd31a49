"""Forecasts, smoothers and comparisons warn where their filter cannot be trusted, and only there."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxpf
from jaxpf import distributions as dist
from jaxpf import models
from jaxpf.inference.backward import effective_particles
from tests.support import SIGMAS, kalman, key, keys

NILE = jaxpf.data.nile()


def monthly_dummies():
    """A level, a slope and 11 seasons, seen through a sharp sensor."""

    def transition(p, x, step):
        mean = jnp.concatenate([jnp.stack([x[0] + x[1], x[1], -x[2:].sum()]), x[2:-1]])
        return dist.Normal(mean, jnp.array([0.05, 0.005, 0.05] + [0.0] * 10))

    return jaxpf.Model(
        lambda p: dist.Normal(jnp.zeros(13), 3.0), transition, lambda p, x, step: dist.Normal(x[0] + x[2], 0.1)
    )


@pytest.mark.slow
def test_a_forecast_from_a_lost_filter_warns():
    ys = 0.1 * np.arange(60) + 2 * np.sin(np.pi * np.arange(60) / 6)
    with pytest.warns(jaxpf.FilterWarning, match="The forecast may be wrong, as .* Raise particles"):
        ahead = jaxpf.forecast(key(0), monthly_dummies(), ys, steps=12)
    assert "may be wrong" in repr(ahead)


@pytest.mark.slow
@pytest.mark.parametrize(("variances", "steps"), [((0.5, 1e-4), 1), ((1e-10, 0.01), 20)], ids=["weights", "values"])
def test_so_does_one_from_a_stream_that_has_few_left(variances, steps):
    state = jaxpf.init(key(1), models.local_level(*variances, 0.0, 1.0), 256)
    for _ in range(steps):
        state, _ = jaxpf.step(state, 1.0)
    with pytest.warns(jaxpf.FilterWarning, match="worth only about"):
        jaxpf.forecast(key(0), state, steps=3, paths=16)


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_ample_particles_give_no_warning():
    model = models.local_level()
    assert jaxpf.forecast(key(0), model, NILE, steps=3).warning == ""
    assert jaxpf.smooth(key(0), model, NILE, 4096, paths=64).warning == ""
    assert jaxpf.smooth(key(0), model, NILE, 4096, lag=10).warning == ""


@pytest.mark.slow
def test_smoothing_warns_of_its_filter_and_of_degenerate_paths():
    with pytest.warns(jaxpf.FilterWarning, match="smoothed states may be wrong, as the weights collapsed"):
        jaxpf.smooth(key(0), models.local_level(1469.0, 1.0), NILE, 256, paths=8, filter=jaxpf.Filter())
    with pytest.warns(jaxpf.FilterWarning, match=r"leave only about \d particles for step 1. Lower lag"):
        jaxpf.smooth(key(0), models.local_level(), NILE, 512, lag=99)


@pytest.mark.slow
def test_backward_sampling_warns_where_it_can_only_follow_the_ancestors():
    def transition(p, x, step):  # the second coordinate has no noise, so only the ancestor can have led to a state
        return dist.Normal(jnp.stack([0.9 * x[0], x[0]]), jnp.array([1.0, 0.0]))

    model = jaxpf.Model(lambda p: dist.Normal(jnp.zeros(2), 1.0), transition, lambda p, x, step: dist.Normal(x[0], 2.0))
    ys = jaxpf.simulate(key(1), model, 200)[1]
    with pytest.warns(jaxpf.FilterWarning, match=r"leave only about \d particles for steps 1, "):
        smoothed = jaxpf.smooth(key(0), model, ys, 256, paths=64)
    assert len(np.unique(smoothed.paths[:, 0, 0])) < 10


def test_the_effective_number_of_particles_is_that_of_their_weights():
    weights = np.arange(1, 13) / 78
    shared = 1 / effective_particles(np.random.default_rng(0).choice(12, (32, 2000), p=weights))
    assert abs(shared.mean() - weights @ weights) < SIGMAS * shared.std() / np.sqrt(2000)


@pytest.mark.slow
def test_the_error_of_the_niles_probabilities_is_as_large_as_it_is_said_to_be():
    variances = {"calm": (1469.0, 15099.0), "restless": (4000.0, 12000.0)}
    candidates = {name: models.local_level(q, r, 1100.0, 1e5) for name, (q, r) in variances.items()}
    calm, restless = (kalman(NILE, 1, q, 1, r, 1100.0, 1e5)[2] for q, r in variances.values())
    batch = jax.device_get(jax.vmap(lambda key: jaxpf.compare_models(key, candidates, NILE, 2000))(keys(100)))
    runs = [jax.tree.map(lambda leaf, run=run: leaf[run], batch) for run in range(100)]
    squares = (batch.probability["calm"][:, -1] - special.expit(calm - restless)) ** 2
    stated = np.array([run.probability_error["calm"][-1] for run in runs])
    assert abs(np.mean(squares - stated**2)) < SIGMAS * np.std(squares - stated**2) / 10 < np.mean(squares)

    with pytest.warns(jaxpf.FilterWarning, match=r"Monte Carlo error at the last step is about 0\.\d\d"):
        found = jaxpf.compare_models(key(0), candidates, NILE, 2000)
    assert f"± {found.probability_error['calm'][-1]:.3f}" in repr(found)
    with warnings.catch_warnings(action="error"):
        jaxpf.compare_models(key(0), candidates, NILE, 50000)
    lost = candidates | {"restless": models.local_level(30000.0, 1.0, 1100.0, 1e5)}
    with pytest.warns(jaxpf.FilterWarning, match="for the model 'restless' the weights collapsed"):
        jaxpf.compare_models(key(0), lost, NILE, 2000)


@pytest.mark.parametrize(
    ("function", "sizes"),
    [
        (jaxpf.forecast, {"steps": 10**9}),
        (jaxpf.forecast, {"steps": 5, "paths": 10**12}),
        (jaxpf.smooth, {"particles": 16, "paths": 10**9}),
        (jaxpf.smooth, {"particles": 16, "lag": 10**9}),
    ],
)
def test_a_size_that_cannot_fit_is_refused_at_once(function, sizes):
    with pytest.raises(ValueError, match="GiB of memory.*Lower"):
        function(key(0), models.local_level(), np.zeros(10**6 if "lag" in sizes else 10**4), **sizes)


@pytest.mark.slow
def test_a_gap_beyond_max_duration_is_named():
    def transition(p, x, step):
        return dist.Substeps.over(x, lambda x, elapsed, dt: dist.Normal(x, dt**0.5), step.dt, 1.0, max_duration=2.0)

    model = jaxpf.Model(lambda p: dist.Normal(), transition, lambda p, x, step: dist.Normal(x))
    with pytest.warns(jaxpf.FilterWarning) as caught:
        result = jaxpf.run(key(0), model, np.zeros(4), 256, times=[1, 2, 9, 10])
        jaxpf.forecast(key(0), model, steps=2, paths=8, future_times=[1, 8])
    assert len(caught) == 2
    for text in (*(str(warning.message) for warning in caught), repr(result)):
        assert "The gap of 7 " in text and "Raise max_duration" in text and "logs" not in text
