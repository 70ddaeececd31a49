"""``dist.sample`` and ``dist.log_prob`` take whatever a model's function may return."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxpf import distributions as dist


def mixed_law():
    numpyro, distrax = pytest.importorskip("numpyro.distributions"), pytest.importorskip("distrax")
    return {
        "own": dist.Normal(jnp.array([1.0, 2.0]), 0.5),
        "others": (numpyro.Categorical(jnp.array([0.2, 0.8])), distrax.Laplace(3.0, 2.0)),
    }


def test_the_density_of_a_tree_of_laws_is_one_number():
    exact = stats.norm([1, 2], 0.5).logpdf([0.5, 2.5]).sum() + np.log(0.8) + stats.laplace(3, 2).logpdf(1)
    density = jax.jit(lambda kind: dist.log_prob(mixed_law(), {"own": jnp.array([0.5, 2.5]), "others": (kind, 1)}))
    assert density(1.0).shape == ()
    np.testing.assert_allclose(density(1.0), exact, rtol=1e-6)
    assert density(0.5) == -np.inf
    assert np.isnan(density(np.nan))


def test_the_parts_of_a_tree_are_drawn_independently():
    count = 4000
    drawn = jax.jit(jax.vmap(lambda key: dist.sample(key, mixed_law())))(jax.random.split(jax.random.key(0), count))
    columns = np.column_stack([drawn["own"], *drawn["others"]])
    standard = (columns - [1, 2, 0.8, 3]) / [0.5, 0.5, 0.4, 8**0.5]
    assert np.abs(standard.mean(0)).max() < 4 / count**0.5
    assert np.abs(np.corrcoef(standard.T) - np.eye(4)).max() < 4 / count**0.5


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="must be a JAX key"):
        dist.sample(dist.Normal(), jax.random.key(0))
    with pytest.raises(TypeError, match="Simulator has no log_prob"):
        dist.log_prob({"a": dist.Simulator(jax.random.normal)}, {"a": 0.0})
