import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from tests.support import key

CENTRES = jnp.array([0.0, np.pi - 0.02])


def compass(circular):
    """A speed, and a heading that straddles the cut at every step."""

    def law(*_):
        return dist.Transformed(dist.Normal(CENTRES, 0.2), lambda z: {"pose": jnp.stack([z[0], _wrapped(z[1])])})

    return jaxpf.Model(law, law, lambda p, x, step: dist.VonMises(x["pose"][1], 1.0), circular=circular)


def _wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def off_course(headings):
    return np.abs(_wrapped(np.asarray(headings) - CENTRES[1]))


YS = np.full(8, np.pi)


@pytest.mark.slow
def test_the_mean_the_spread_and_the_picture_go_round_the_circle():
    result = jaxpf.run(key(0), compass("pose.1"), YS, 64, history=True, quantiles=[0.05, 0.95])
    particles, weights = np.asarray(result.history.particles["pose"], float), np.exp(result.history.log_weights)
    direction = np.angle((weights * np.exp(1j * particles[..., 1])).sum(1))
    assert (
        np.abs(_wrapped(result.mean["pose"][:, 1] - direction)).max() < 1e-5 and direction.min() < 0 < direction.max()
    )
    np.testing.assert_allclose(result.mean["pose"][:, 0], (weights * particles[..., 0]).sum(1), atol=1e-5)
    squares = _wrapped(particles[..., 1] - direction[:, None]) ** 2
    np.testing.assert_allclose(result.variance["pose"][:, 1], (weights * squares).sum(1), rtol=1e-3)
    assert np.diff(result.quantiles["pose"][..., 1]).max() < 1
    assert np.ptp(jaxpf.plots.estimate(result, figure=Figure()).axes[1].get_ylim()) < 2


@pytest.mark.slow
def test_so_do_smoothing_estimates_sweeps_and_forecasts():
    model = compass(["pose.1"])
    assert off_course(jaxpf.smooth(key(0), model, YS, 256, lag=2).mean["pose"][:, 1]).max() < 0.1
    pooled = jaxpf.estimate(key(0), model, YS)
    assert pooled.converged and off_course(pooled.mean["pose"][:, 1]).max() < 0.02
    assert jaxpf.sweep(key(0), model, 64, runs=8, steps=50).mse.mean() == pytest.approx(0.08, rel=0.2)
    low, high = jaxpf.forecast(key(0), model, steps=2, paths=4000).state_band(0.9)
    np.testing.assert_allclose((high["pose"] - low["pose"]), 0.4 * stats.norm.ppf(0.95), rtol=0.1)
    walk = jaxpf.Model(
        lambda p: dist.VonMises(np.pi, 100.0),
        lambda p, x, step: dist.VonMises(x, 1000.0),
        lambda p, x, step: dist.VonMises(x, 10.0),
        circular=True,
    )
    smoothed = jaxpf.smooth(key(0), walk, YS, 256)
    assert off_course(smoothed.mean).max() < 0.1 and smoothed.variance.max() < 0.02


def test_a_name_that_is_not_in_the_state_is_refused():
    with pytest.raises(ValueError, match="circular names 'heading'.* 'pose.1'"):
        jaxpf.run(key(0), compass("heading"), YS, 64)
