"""The order and the noise of quasi-Monte Carlo."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxpf._kernels import ordering
from jaxpf._kernels.lattice import Lattice
from jaxpf._kernels.random import Stream
from tests.support import LEVEL, assert_mean


def test_the_counting_sort_is_a_stable_sort_in_a_batch_too():
    buckets = np.random.default_rng(0).integers(48, size=(5, 48), dtype=np.int32)
    buckets[:2] = np.zeros(48), np.full(48, 47)
    expected = np.argsort(buckets, kind="stable")
    np.testing.assert_array_equal(jax.jit(jax.vmap(ordering.stable_order))(buckets), expected)
    program = jax.jit(ordering.stable_order).lower(jnp.zeros(4096, jnp.int32)).compile().as_text()
    assert not any("[4096]{0} copy(" in body for body in program.split("\n\n") if "region" in body.partition("\n")[0])


@pytest.mark.parametrize("size", [2, 3, 4])
def test_the_curve_goes_from_each_cell_to_a_neighbour(size):
    cells = np.array(list(itertools.product(range(8), repeat=size)))
    places = jax.jit(ordering._hilbert)(list((cells.T + 0.5) / 8))
    assert (np.abs(np.diff(cells[np.argsort(places)], axis=0)).sum(1) == 1).all()


def test_padding_comes_last_whatever_it_holds():
    scores = np.append(np.linspace(2, -2, 20), np.tile([np.nan, -9.0, np.inf], 4)).astype(np.float32)
    order = np.asarray(jax.jit(ordering.order_along_curve)([scores], jnp.int32(20)))
    assert order[20:].tolist() == list(range(20, 32)) and np.abs(order[:20] - np.arange(20)[::-1]).max() <= 2


@pytest.mark.parametrize("x64", [False, True])
def test_each_particle_has_independent_normal_noise_and_all_are_spread_evenly(x64):
    def draws(tick):
        return Lattice().normal(Stream(jnp.array([1, 2], jnp.uint32), tick), 3, 256)

    with jax.enable_x64(x64):
        noise = np.asarray(jax.jit(jax.vmap(draws))(jnp.arange(4000)))
    one = noise[:, :, 77]
    assert min(stats.kstest(row, "norm").pvalue for row in one.T) > LEVEL
    assert_mean(one * np.roll(one, 1, axis=1), 0)
    assert (noise.mean(-1).var(0) < 0.1 / 256).all()
