"""A proposal with parameters of its own is trained with the model, on the filter's bound."""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial

import jaxpf
from jaxpf import distributions as dist
from jaxpf import filters, models
from tests.entry.test_compiling import compilations
from tests.inference.reference import slope
from tests.support import SIGMAS, assert_mean, assert_unbiased, kalman, key, keys, linear_data


def autoregression(a, noise=1.0):
    """The model of ``linear_data``, if a is 0.9 and the noise is 1."""
    return jaxpf.Model(
        lambda a: dist.Normal(0.0, 1.0),
        lambda a, x, step: dist.Normal(a * x, 0.5**0.5),
        lambda a, x, step: dist.Normal(x, noise),
        a,
    )


def affine(w, params, x, y, step):
    return dist.Normal(w[0] * x + w[1] * y, w[2])


class Network(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, a, x, y, step):
        shift, log_scale = self.layers(jnp.stack([x, y]))
        return dist.Normal(a * x + shift, jnp.exp(log_scale))


def evidence_lower_bound(values, ys):
    """The mean of log p(x, y) - log q(x) under ``affine``, but for a constant. Where y is missing, q is p."""
    a, on_x, on_y, scale = values
    mean, variance, total = 0.0, 1.0, 0.0
    for y in ys:
        if np.isnan(y):
            mean, variance = a * mean, a**2 * variance + 0.5
            continue
        squared_move = ((on_x - a) * mean + on_y * y) ** 2 + (on_x - a) ** 2 * variance + scale**2
        mean, variance = on_x * mean + on_y * y, on_x**2 * variance + scale**2
        total += np.log(scale) - squared_move / (2 * 0.5) - ((y - mean) ** 2 + variance) / 2
    return total


@pytest.mark.slow
def test_with_one_particle_the_mean_gradient_is_that_of_the_evidence_lower_bound():
    ys, values = linear_data(6), np.array([0.7, 0.3, 0.5, 0.9])
    ys[2] = np.nan

    def bound(values, key):
        proposal = Partial(affine, values[1:])
        return jaxpf.log_likelihood(key, autoregression(values[0]), ys, 1, proposal=proposal, discount=0.0)

    gradients = jax.jit(jax.vmap(jax.grad(bound), (None, 0)))(values, keys(20_000))
    assert_mean(gradients, slope(lambda values: evidence_lower_bound(values, ys), values))


def sharp_data(generator, runs):
    """Twenty steps of ``autoregression(0.9, noise=0.3)``."""
    states = [generator.normal(size=runs)]
    for _ in range(20):
        states.append(0.9 * states[-1] + 0.5**0.5 * generator.normal(size=runs))
    return generator.normal(states[1:], 0.3).T


@pytest.mark.slow
def test_a_network_and_the_model_are_trained_on_ragged_minibatches_by_one_program():
    generator = np.random.default_rng(1)
    series = sharp_data(generator, 400)
    series[np.arange(20) >= generator.integers(12, 21, (400, 1))] = np.nan
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.03, 300)))

    def loss(trained, key, batch):
        model, guided = trained
        of_series = jax.vmap(lambda key, ys: jaxpf.log_likelihood(key, model, ys, 16, filter=guided, discount=0.0))
        return -of_series(jax.random.split(key, len(batch)), batch).mean()

    @jax.jit
    def train(trained, state, key, batch):
        updates, state = optimiser.update(jax.grad(loss)(trained, key, batch), state)
        return optax.apply_updates(trained, updates), state

    first = autoregression(np.float32(0.3), noise=0.3), filters.Guided(Network(eqx.nn.MLP(2, 2, 8, 1, key=key(0))))
    trained, state, counts = first, optimiser.init(first), []
    for each in list(keys(300)):
        with compilations() as found:
            trained, state = train(trained, state, each, series[generator.choice(400, 8)])
        counts.append(len(found))
    assert counts[0] == 1 and not any(counts[1:])
    error = np.sqrt((1 - 0.9**2) / np.isfinite(series).sum())  # of least squares on the states themselves
    assert trained[0].params == pytest.approx(0.9, abs=SIGMAS * error)

    ys, some = sharp_data(generator, 1)[0], keys(1000)
    runs = jax.jit(jax.vmap(lambda k, f: jaxpf.log_likelihood(k, trained[0], ys, 16, filter=f), (0, None)))
    before = runs(some, first[1])
    with compilations() as found:
        after = runs(some, trained[1])
    assert not found and after.var() < before.var() / 2
    assert_unbiased(after, kalman(ys, float(trained[0].params), r=0.3**2)[2])


@pytest.mark.parametrize(
    ("size", "law"),
    [((), dist.Normal(np.zeros(1), 1.0)), ((3,), dist.Normal(0.0, 1.0)), ((), {"x": dist.Normal(0.0, 1.0)})],
    ids=["longer", "would be broadcast", "another form"],
)
def test_a_proposal_of_another_shape_than_the_state_is_refused(size, law):
    model, ys = models.linear_gaussian(initial_mean=np.zeros(size)), np.zeros((2, *size))
    with pytest.raises(ValueError, match="The proposal draws the shape"):
        jax.eval_shape(lambda: jaxpf.log_likelihood(key(0), model, ys, 16, proposal=lambda *_: law))


def test_soft_resampling_refuses_to_train_a_discrete_proposal():
    model = autoregression(0.9).replace(transition=lambda a, x, step: dist.Poisson(2.0))

    def bound(rate):
        proposal = Partial(lambda rate, *_: dist.Poisson(rate), rate)
        return jaxpf.log_likelihood(key(0), model, np.ones(2), 16, proposal=proposal, filter=filters.Soft(1.0))

    with pytest.raises(ValueError, match="jumps in its proposal"):
        jax.eval_shape(jax.grad(bound), 1.0)


SCRIPT = """
import jax, jax.numpy as jnp, jaxpf
from jaxpf import distributions as dist

@jax.jit
def step(a):
    print("traced")
    model = jaxpf.Model(lambda p: dist.Normal(), lambda p, x, _: dist.Normal(p * x), lambda p, x, _: dist.Normal(x), a)
    return jaxpf.log_likelihood(jax.random.key(0), model, jnp.ones(2), 16)

step.eval_shape(0.5), step.eval_shape(0.6)
"""


@pytest.mark.slow
def test_the_first_step_of_a_script_is_traced_once():
    """Most of jaxpf is loaded during that trace, which must leave JAX's settings as they were."""
    done = subprocess.run([sys.executable, "-c", SCRIPT], stdout=subprocess.PIPE, text=True, check=True)
    assert done.stdout.split() == ["traced"]
