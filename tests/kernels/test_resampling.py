import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxpf._kernels import resampling, sums
from jaxpf._kernels.cpu import sums as cpu
from jaxpf._kernels.random import Stream
from jaxpf._kernels.resampling import SCHEMES, draw_ancestors
from tests.support import assert_counts, assert_mean

KEY, CAPACITY, REPEATS = np.array([5, 6], np.uint32), 64, 4000


@functools.partial(jax.jit, static_argnums=0)
def ancestors_of(scheme, weights, count):
    return jax.vmap(lambda tick: draw_ancestors(scheme, Stream(KEY, tick), weights, weights.sum(), count))(
        jnp.arange(REPEATS)
    )


def offspring(scheme, weights, count):
    ancestors = np.asarray(ancestors_of(scheme, np.pad(weights, (0, CAPACITY - len(weights))).astype("f"), count))
    assert (np.diff(ancestors) >= 0).all() and ancestors.max() < len(weights)
    assert (weights[ancestors] > 0).all()  # in padded slots too
    return (ancestors[:, :count, None] == np.arange(len(weights))).sum(1)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_offspring_are_unbiased_from_any_count_to_any_other(scheme):
    generator = np.random.default_rng(0)
    for old, new in ((1, 1), (1, 64), (64, 1), (7, 50), (50, 7), (64, 64), (33, 33)):
        weights = (generator.exponential(size=old) + 0.2) * (generator.random(old) < 0.7)
        weights[generator.integers(old)] = 1
        expected, found = new * weights / weights.sum(), offspring(scheme, weights, new)
        multinomial_error = np.sqrt(expected * (1 - expected / new) / REPEATS)  # no scheme varies more
        assert (np.abs(found.mean(0) - expected) <= 4.5 * multinomial_error + 1e-6).all()
        if scheme in ("systematic", "residual"):
            assert (found >= np.floor(expected - 1e-4)).all()
        if scheme in ("systematic", "stratified"):
            assert (np.abs(found - expected) < (1 if scheme == "systematic" else 2) + 1e-4).all()


def test_multinomial_offspring_are_multinomial():
    weights = np.array([0.01, 0.02, 0.3, 0.0, 0.17, 0.5])
    found = offspring("multinomial", weights, 20)
    for particle in (1, 2, 5):
        assert_counts(found[:, particle], stats.binom.pmf(np.arange(21), 20, weights[particle]))
    assert_mean((found[:, 2] - 6) * (found[:, 5] - 10), -20 * 0.3 * 0.5)


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "residual"])
def test_equal_weights_keep_every_particle(scheme):
    for count in (3, 41, 64):
        assert (offspring(scheme, np.ones(count), count) == 1).mean() > 0.9999


@pytest.mark.parametrize("kernel", [cpu.prefix_sum, sums.prefix_sum.__wrapped__])
def test_the_cpu_and_accelerator_prefix_sums_are_exact(kernel):
    values = np.random.default_rng(0).integers(2**24, size=(3, 5, 48), dtype=np.int32)  # the whole batch overflows
    np.testing.assert_array_equal(jax.jit(kernel)(values[0, 0]), values[0, 0].cumsum())
    np.testing.assert_array_equal(jax.jit(jax.vmap(jax.vmap(kernel)))(values), values.cumsum(-1))


@pytest.mark.parametrize("kernel", [cpu.owners, resampling.owners.__wrapped__])
def test_the_cpu_and_accelerator_find_the_owners_that_a_search_does(kernel):
    ends = np.sort(np.random.default_rng(0).integers(-20, 70, size=(3, 5, 48), dtype=np.int32)).clip(0)
    ends[0, 1], ends[0, 2, :-1] = 48, 0  # the first particle owns every slot, and then the last
    ends[ends >= 48] = ends[..., -1] = 2**31 - 1
    expected = np.apply_along_axis(lambda row: np.searchsorted(row, np.arange(48), side="right"), -1, ends)
    np.testing.assert_array_equal(jax.jit(kernel)(ends[0, 0]), expected[0, 0])
    np.testing.assert_array_equal(jax.jit(jax.vmap(jax.vmap(kernel)))(ends), expected)


@pytest.mark.parametrize("kernel", [cpu.prefix_sum, cpu.owners])
def test_each_cpu_loop_is_one_kernel_that_copies_no_array(kernel):
    text = jax.jit(kernel).lower(np.zeros(4096, np.int32)).compile().as_text()
    loops = re.findall(r"while\(.*body=(%[\w.-]+)", text)
    bodies = [part for part in text.split("\n\n") if part.strip().startswith(tuple(f"{name} " for name in loops))]
    assert len(bodies) == len(loops) == text.count("xla_cpu_small_call") > 0
    assert not any(re.search(r"\[\d[\d,]+\]\S* copy\(", body) for body in bodies)


def test_nothing_stalls_or_picks_a_zero_weight_past_2_to_the_24():
    size, live = 2**25, 2**25 - 1000
    weights = ((np.arange(size) % 8 != 0) & (np.arange(size) < live)).astype("f")
    ancestors = np.asarray(
        jax.jit(lambda w: draw_ancestors("systematic", Stream(KEY, 0), w, w.sum(), jnp.int32(live)))(weights)
    )
    assert weights[ancestors].all()
    np.testing.assert_allclose(ancestors[: live : 2**20], np.arange(live)[:: 2**20], atol=16)


def test_many_tiny_weights_keep_their_joint_mass():
    weights = np.full(2**20, 2e-10, "f")
    weights[0] = 1
    units = np.asarray(sums.fixed_point(weights, weights.sum(dtype=float).astype("f")))
    np.testing.assert_allclose(units[1:].sum() / units[0], 2e-10 * 2**20, rtol=1e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_run_with_garbage_leaves_its_neighbours_in_a_batch_alone(scheme):
    weights, counts = np.random.default_rng(0).random((5, 32)).astype("f"), np.array([32, 64, 20, 32, 9], np.int32)
    batch = jax.jit(jax.vmap(lambda w, count: draw_ancestors(scheme, Stream(KEY, 0), w, w.sum(), count)))
    clean = batch(weights, counts.clip(0, 32))
    weights[3] = np.nan
    np.testing.assert_array_equal(batch(weights, counts)[::2], clean[::2])
