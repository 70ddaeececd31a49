"""Valid input passes all of JAX's optional checks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from jaxpf import models
from jaxpf._kernels import binomial
from jaxpf._kernels.noise import KeyNoise, map_with_noise
from jaxpf.distributions import laws
from tests.distributions.checks import STREAM, strictly
from tests.support import key

ROWS = np.array([[0.0], [1.0], [3.0], [2e4]], "f")
EDGES = [
    dist.Normal(ROWS, np.array([0.0, 1e-3, 2.0])),
    dist.StudentT(np.array([0.5, 3.0, np.inf]), ROWS),
    dist.Uniform(ROWS, ROWS + np.array([0, 1, 2])),
    dist.Poisson(ROWS * np.array([1e-20, 1, 100])),
    dist.Binomial(ROWS.astype("i"), np.array([0.0, 0.3, 1.0])),
    dist.NegativeBinomial(ROWS, np.array([0.01, 2.0, np.inf])),
    dist.EulerMultinomial(ROWS[:, 0].astype("i"), ROWS[::-1] * np.array([0.0, 1e-25, 0.1]), 0.5),
    dist.Gamma(ROWS, np.array([1e-3, 1.0, 1e3])),
    dist.LogNormal(ROWS % 7, np.array([0.0, 1e-3, 2.0])),
    dist.VonMises(ROWS, np.array([0.0, 3.0, 1e9])),
    dist.Categorical(ROWS[..., None] + np.eye(3)),
    dist.MultivariateNormal(np.zeros(3), np.outer([1.0, 0.0, 2.0], [1.0, 0.0, 2.0])),
]


@pytest.mark.slow
@pytest.mark.parametrize("law", EDGES, ids=lambda law: type(law).__name__)
def test_no_nan_is_made_at_the_edges_of_a_law(law):
    with strictly(), jax.disable_jit():  # compiled whole, a function would show only its outputs
        value = law.sample(key(0))
        slopes = jax.grad(lambda law: law.log_prob(value).sum(), allow_int=True)(law)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes) if leaf.dtype == jnp.float32)
        for point in (-1.0, 0.0, 0.5, 1e9):
            points = jnp.full(value.shape, point)
            assert not np.isnan(law.log_prob(points)).any() and (law.cdf(points) <= 1).all()


@pytest.mark.slow
def test_no_nan_is_made_inside_the_kernels_that_draw_counts():
    z, n, p = (each.ravel() for each in np.meshgrid([-6.6, 0, 6.6], [0, 1, 3, 30, 1e9], [0, 1e-30, 0.3, 0.5, 1]))
    with strictly(), jax.disable_jit():
        z, n, p = map(jnp.asarray, (z, n, p))
        assert (binomial._binomial(z, n, p, 1 - p) >= 0).all()
        assert (binomial._poisson(z, n * p) >= 0).all()
        assert (binomial._plain_bar(z, n * p / 2, p / 2, n * jnp.log1p(-p / 2)) > -np.inf).all()


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", models.__all__)
def test_built_in_models_need_no_implicit_promotion_and_reuse_no_key(name, x64):
    def one_step(model, noise):
        step = jaxpf.Step(1, jnp.ones(()), jnp.ones(()), None)
        x = laws.draw(
            model.transition(model.params, laws.draw(model.initial(model.params), noise), step), noise.fork(9)
        )
        law = model.observation(model.params, x, step)
        return law.log_prob(laws.draw(law, noise.fork(10)))

    def for_all(model):
        return map_with_noise(lambda _, noise: one_step(model, noise), STREAM, None, 16)

    with jax.enable_x64(x64), strictly():
        model = getattr(models, name)()
        assert jax.eval_shape(for_all, model).dtype == jnp.result_type(float)
        assert jax.eval_shape(lambda key: one_step(model, KeyNoise(key)), key(0)).dtype == jnp.result_type(float)


@pytest.mark.slow
def test_the_kalman_filter():
    model = models.linear_gaussian(np.eye(2), np.ones((2, 2)), np.eye(2), np.zeros((2, 2)))
    with strictly():
        assert np.isfinite(jaxpf.kalman_filter(model, np.ones((3, 2))).smoothed_mean).all()


@pytest.mark.parametrize("name", ["bearings_only", "lorenz63", "seir"])
def test_the_loops_within_a_draw_work_when_devices_have_their_own_parameters(name):
    model, step = getattr(models, name)(), jaxpf.Step(1, 1.0, 1.0, None)
    x = model.initial(model.params).sample(key(0))

    def one_step(factor):
        params = jax.tree.map(lambda leaf: leaf * factor[0], model.params)
        state = model.transition(params, x, step).sample(key(1))
        return model.observation(params, state, step).sample(key(2))[None]

    mesh, runs = jax.sharding.Mesh(jax.devices()[:1], "runs"), jax.sharding.PartitionSpec("runs")
    assert jax.eval_shape(jax.shard_map(one_step, mesh=mesh, in_specs=runs, out_specs=runs), jnp.ones(1)).shape == (1,)
