"""The CPU's forms of JAX's own operations."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpf._kernels.particles import each

power = jax.jit(each(jnp.power))


def test_powers_are_right_to_rounding():
    generator = np.random.default_rng(0)
    x, y = np.exp(generator.uniform(-80, 80, 4096)), generator.uniform(-1, 1, 4096)
    x[:2048], y[:2048] = generator.uniform(0, 10, 2048), generator.uniform(-4, 4, 2048)
    x, y = x.astype(np.float32), y.astype(np.float32)
    np.testing.assert_allclose(power(x, y), x.astype(float) ** y.astype(float), rtol=5 * np.finfo(np.float32).eps)
    assert "stablehlo.power" not in power.lower(x, y).as_text()


def test_powers_keep_their_special_cases_and_derivatives():
    values = [0.0, -0.0, 1.0, -1.0, 2.0, -2.0, 3.0, -3.0, 0.5, -0.5, 1e30, -1e30, 300.0, np.inf, -np.inf, np.nan]
    x, y = np.array(list(itertools.product(values, repeat=2)), np.float32).T
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(power(x, y), x**y, rtol=1e-6)
    x, y = np.linspace(0.1, 3, 32), np.linspace(-2, 2, 32)
    np.testing.assert_allclose(jax.grad(lambda y: power(x, y).sum())(y), x**y * np.log(x), rtol=1e-5, atol=1e-6)


def test_a_complex_power_stays_that_of_jax():
    z = np.linspace(-2, 2, 32) + 0.5j
    np.testing.assert_allclose(jax.jit(each(lambda z: z**1.5))(z), z**1.5, rtol=1e-5)


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_a_simulator_draws_the_very_numbers_of_jax(generator):
    def draws(number):
        keys = jax.random.split(jax.random.fold_in(jax.random.key(3, impl=generator), number), 3)
        return jax.lax.map(lambda key: jax.random.bits(key, (2, 5)), keys)

    numbers = jnp.arange(32)
    np.testing.assert_array_equal(jax.jit(each(draws))(numbers), jax.vmap(draws, out_axes=-1)(numbers))
    assert jax.export.export(jax.jit(each(draws)), platforms=["tpu"])(numbers).out_avals[0].shape == (3, 2, 5, 32)
