import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import control, models
from jaxpf import distributions as dist
from tests.support import key, linear_data

DRIVEN = jaxpf.Model(
    lambda p: dist.Normal(),
    lambda p, x, step: dist.Normal(0.9 * x + step.inputs + 0.01 * step.time, jnp.sqrt(step.dt)),
    lambda p, x, step: dist.Normal(x, 0.3),
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "controller", [control.Uniformity(initial=32, maximum=256, window=6), control.Auto(accuracy=0.025, maximum=256)]
)
def test_step_agrees_with_run(controller):
    times, inputs = np.random.default_rng(0).integers(1, 9, 40).cumsum() / 8, np.linspace(-1, 1, 40)
    ys = np.array(jaxpf.simulate(key(0), DRIVEN, 40, times=times, inputs=inputs)[1])
    ys[7], ys[20] = np.nan, ys[20] + 5
    whole = jaxpf.run(key(1), DRIVEN, ys, controller, times=times, inputs=inputs, capacities=[64, 256])
    state, steps = jaxpf.init(key(1), DRIVEN, controller, inputs=0.0, capacities=[64, 256]), []
    for y, time, push in zip(ys, times, inputs, strict=True):
        leaves, form = jax.tree.flatten(state)
        state, result = jaxpf.step(form.unflatten(map(np.asarray, leaves)), y, time=time, inputs=push)
        steps.append(result)
    for name in ("mean", "variance", "ess", "num_particles", "rank", "pit", "log_predictive", "p_value"):
        found = [getattr(result, name) for result in steps]
        np.testing.assert_allclose(found[:-1], getattr(whole, name)[:-1], rtol=1e-4, atol=1e-5)
    assert result.log_likelihood == pytest.approx(float(whole.log_likelihood), rel=1e-5) and result.cost == whole.cost
    assert (whole.cost > whole.num_particles.sum()) == whole.retries
    assert state.weights @ state.particles == pytest.approx(float(result.mean), abs=1e-4)
    with pytest.raises(ValueError, match="before the previous"):
        jaxpf.step(state, 0.0, time=0.0, inputs=0.0)
    with pytest.raises(ValueError, match="init was given"):
        jaxpf.step(state, 0.0)


def test_step_under_scan_does_not_drift():
    ys = linear_data(100_000)
    blind = models.linear_gaussian().replace(observation=lambda p, x, step: dist.Normal(0.0, 2.0))
    state, _ = jax.lax.scan(lambda state, y: (jaxpf.step(state, y)[0], None), jaxpf.init(key(0), blind, 16), ys)
    assert state.log_likelihood == pytest.approx(stats.norm.logpdf(ys, 0, 2).sum(), abs=0.05)
