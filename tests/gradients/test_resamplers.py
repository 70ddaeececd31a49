"""Gradients that are the derivative of the value, and the map of optimal transport."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy.special import logsumexp, softmax

import jaxpf
from jaxpf import distributions as dist
from jaxpf import filters
from tests.gradients.test_training import affine, autoregression
from tests.support import key, linear_data


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"discount": 0.0},
        {"filter": filters.Soft(0.5), "ess_threshold": 0.7},
        {"filter": filters.OptimalTransport(0.1), "ess_threshold": 0.7},
    ],
    ids=["no discount", "soft", "transport"],
)
def test_the_gradient_by_model_and_proposal_is_that_of_finite_differences(options):
    """With a missing step, padding and a backward pass. The difference is too small to change an ancestor."""
    ys, values = linear_data(12), np.array([0.7, 0.3, 0.5, 0.9, 1.2])
    ys[4] = np.nan

    @jax.jit
    @jax.value_and_grad
    def both(values):
        model = autoregression(values[::4]).replace(
            transition=lambda p, x, step: dist.Normal(p[0] * x, 0.7),
            observation=lambda p, x, step: dist.Normal(x, p[1]),
        )
        return jaxpf.log_likelihood(key(0), model, ys, 10, proposal=Partial(affine, values[1:4]), **options)

    with jax.enable_x64(True):
        differences = [(both(values + step)[0] - both(values - step)[0]) / 2e-7 for step in 1e-7 * np.eye(5)]
        np.testing.assert_allclose(both(values)[1], differences, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_transport_has_a_gradient_when_all_particles_coincide():
    """The state is known exactly, so the log-likelihood is -(2 - a)² / 2 - (3 - a²)² / 2 and a constant."""
    model = jaxpf.Model(
        lambda a: dist.Dirac(1.0), lambda a, x, step: dist.Dirac(a * x), lambda a, x, step: dist.Normal(x, 1.0), 0.5
    )
    ys, transport = np.array([2.0, 3.0]), filters.OptimalTransport()
    gradient = jax.grad(lambda model: jaxpf.log_likelihood(key(0), model, ys, 16, filter=transport))(model)
    assert gradient.params == pytest.approx((2 - 0.5) + 2 * 0.5 * (3 - 0.5**2), rel=1e-5)


@pytest.mark.parametrize(("y", "noise"), [(0.5, 1.0), (2.0, 0.3), (5.0, 0.05)], ids=["mild", "sharp", "one survivor"])
@pytest.mark.parametrize("epsilon", [0.02, 0.25])
def test_the_plan_is_the_one_that_plain_sinkhorn_converges_to(y, noise, epsilon):
    x = np.random.default_rng(0).normal(size=24)
    costs, even = (x[:, None] - x) ** 2, np.full(24, -np.log(24))
    log_weights = -(((x - y) / noise) ** 2) / 2
    log_weights -= logsumexp(log_weights)
    scaling = np.zeros(24)
    for _ in range(1500):
        of_rows = even - np.logaddexp.reduce(scaling - costs / epsilon, axis=1)
        scaling = log_weights - np.logaddexp.reduce(of_rows[:, None] - costs / epsilon, axis=0)

    plan = _plan(filters.OptimalTransport(epsilon, 1500), *map(jnp.asarray, (costs, even, log_weights)))
    np.testing.assert_allclose(plan @ x, softmax(scaling - costs / epsilon, axis=1) @ x, atol=1e-3)


_plan = jax.jit(filters.OptimalTransport._plan)
