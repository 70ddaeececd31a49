import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from tests.inference.reference import errors_off, likelihood_weighted, slope
from tests.support import key, keys

distrax, numpyro = pytest.importorskip("distrax"), pytest.importorskip("numpyro.distributions")


@pytest.mark.slow
def test_a_support_that_moves_with_the_state():
    model = jaxpf.Model(
        lambda p: dist.Dirac(0.0),
        lambda p, x, step: dist.Normal(p[0], 1.0),
        lambda p, x, step: distrax.Transformed(distrax.Uniform(-1.0, 1.0), distrax.Shift(x)),
    )
    ys, theta = np.array([0.4, 1.5, 1.0]), np.array([0.1])

    def exact(theta):
        return np.log((stats.norm.cdf(ys + 1, theta[0]) - stats.norm.cdf(ys - 1, theta[0])) / 2).sum()

    value = jax.value_and_grad(lambda p, key: jaxpf.log_likelihood(key, model.replace(params=p), ys, 100))
    found = jax.jit(jax.vmap(value, (None, 0)))(theta, keys(500))
    assert errors_off(likelihood_weighted(*found, exact(theta)), slope(exact, theta)).max() < 3.5


@pytest.mark.slow
def test_any_point_mass_beside_a_jump_passes_its_gradient_on():
    def gradient(point):
        model = jaxpf.Model(
            lambda p: (dist.Normal(), point(p)),
            lambda p, x, step: (dist.Normal(p * jnp.sign(x[0]), 1.0), point(0.9 * x[1] + p)),
            lambda p, x, step: dist.Normal(x[0] + x[1], 1.0),
        )
        return jax.grad(lambda p: jaxpf.log_likelihood(key(0), model.replace(params=p), np.arange(4.0), 64))(0.3)

    expected = float(gradient(dist.Dirac))
    for point in (numpyro.Delta, distrax.Deterministic):
        assert gradient(point) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_a_singular_covariance_beside_a_jump_gives_no_number():
    def transition(p, x, step):
        return dist.MultivariateNormal(jnp.stack([jnp.sign(x[0]), p]), np.diag([1.0, 0.0]))

    model = jaxpf.Model(lambda p: dist.Normal(jnp.full(2, p)), transition, lambda p, x, step: dist.Normal(x[1]))
    assert np.isnan(jax.grad(lambda p: jaxpf.log_likelihood(key(0), model.replace(params=p), np.ones(2), 16))(0.3))
