"""Estimates, fits, smoothing and gradients under the methods that need fewer particles."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from jaxpf import models
from tests.filtering.methods import (
    ALL,
    LAPLACE,
    QUASI,
    SHORT,
    STAY,
    SWITCHING,
    YS,
    enumerated,
    scalar,
)
from tests.inference.reference import slope
from tests.support import assert_mean, kalman, key, keys, linear_data


@pytest.mark.slow
@pytest.mark.parametrize("options", [LAPLACE, QUASI, {"marginalise": "level"}], ids=str)
def test_gradients(options):
    """The gradient of the likelihood, unlike that of its log, is unbiased at any count."""
    if "marginalise" in options:
        at, ys, exact = STAY, SHORT, lambda stay: enumerated(stay[0])[0]
    else:
        at, ys, exact = 0.6, YS[:10], lambda a: kalman(YS[:10], a[0])[2]

    def value(parameter, key):
        switching = SWITCHING.replace(params=SWITCHING.params | {"stay": parameter})
        return jaxpf.log_likelihood(
            key, switching if ys is SHORT else models.linear_gaussian(parameter), ys, 64, **options
        )

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value), (None, 0)))(at, keys(400))
    assert_mean(np.exp(values - exact([at])) * slopes, slope(exact, np.array([at]))[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "advice", "options"),
    [
        (SWITCHING, "marginalise='level'", {"marginalise": "level"}),
        (
            scalar(lambda p, x, step: dist.Normal(jnp.sin(x), 1.0), lambda p, x, step: dist.Normal(x, 0.02)),
            '"laplace"',
            LAPLACE,
        ),
        (models.stochastic_volatility(), "quasi=True", QUASI),
    ],
)
def test_estimate_names_the_method_that_would_help(model, advice, options):
    ys = jaxpf.simulate(key(0), model, 100)[1]
    settings = {"tolerance": 0.02, "budget": 2e6, "guide": False}
    with pytest.warns(jaxpf.FilterWarning, match=advice):
        plain = jaxpf.estimate(key(0), model, ys, **settings)
    helped = jaxpf.estimate(key(0), model, ys, tolerance=0.02, **options)
    assert helped.converged and 3 * helped.unit_deviation_count < plain.unit_deviation_count


@pytest.mark.slow
@pytest.mark.parametrize("options", [LAPLACE | QUASI, ALL], ids=str)
def test_fit_takes_them(options):
    flow = jaxpf.data.nile()
    fitted = jaxpf.fit(key(0), models.local_level(500.0, 30_000.0), flow, 256, **options)
    best, found = (jaxpf.kalman_filter(model, flow).log_likelihood for model in (models.local_level(), fitted.model))
    assert fitted.converged and found > best - 0.15


@pytest.mark.slow
def test_smoothing_with_them():
    ys = linear_data(6)
    covariance = 0.9 ** abs(np.subtract.outer(*2 * [np.arange(6)])) * 0.5 / 0.19
    model, exact = (
        models.linear_gaussian(initial_covariance=0.5 / 0.19),
        covariance @ np.linalg.solve(covariance + np.eye(6), ys),
    )
    for options in (LAPLACE | {"lag": 5}, QUASI | {"paths": 64}):
        found = jax.jit(
            jax.vmap(functools.partial(jaxpf.smooth, model=model, observations=ys, particles=512, **options))
        )(keys(60))
        assert_mean(np.exp(found.log_likelihood - found.log_likelihood.mean())[:, None] * (found.mean - exact), 0)
