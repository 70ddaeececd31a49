"""JAX's own checks find nothing wrong with jaxpf."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import control, models
from jaxpf import distributions as dist
from tests.support import key, linear_data

YS = np.where(np.arange(12) == 3, np.nan, linear_data(12))


@contextlib.contextmanager
def every_check():
    strict = jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise")
    with jax.debug_nans(True), jax.debug_key_reuse(True), strict[0], strict[1]:
        yield


def score(a):
    return jax.grad(lambda a: jaxpf.log_likelihood(key(0), models.linear_gaussian(a), YS, 20))(a)


def streamed(model):
    state = jaxpf.init(key(0), model, control.Fixed(20))
    return [jaxpf.step(state, y)[1].mean for y in (1.0, np.nan)]


CALLS = {
    "run": lambda model: jaxpf.run(key(0), model, YS, control.Auto(maximum=256), quantiles=[0.5]).mean,
    "jit": lambda model: jax.jit(lambda key: jaxpf.run(key, model, YS, control.Fixed(20)).mean)(key(0)),
    "grad": lambda model: score(0.5),
    "step": streamed,
    "simulate": lambda model: jaxpf.simulate(key(0), model, 5),
    "smooth": lambda model: jaxpf.smooth(key(0), model, YS, 20, paths=4).mean,
    "kalman": lambda model: jaxpf.kalman_filter(model, YS).mean,
    "fit": lambda model: jaxpf.fit(key(0), model, YS, 20, iterations=3).log_likelihood,
    "sweep": lambda model: jaxpf.sweep(key(0), model, control.Uniformity(maximum=128), runs=2, steps=5).mse.values,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name if name == "run" else pytest.param(name, marks=pytest.mark.slow) for name in CALLS]
)
def test_an_entry_point_works_under_every_check(name):
    model = models.linear_gaussian()
    with every_check():
        found = CALLS[name](model)
    assert np.isfinite(np.asarray(found)).all()


def test_debug_nans_still_stops_at_a_nan_from_the_model():
    model = models.linear_gaussian().replace(transition=lambda p, x, step: dist.Normal(jnp.log(x)))
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="NaN or infinity at step 1"):
        jaxpf.run(key(0), model, YS, 16)
