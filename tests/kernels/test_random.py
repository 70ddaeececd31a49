import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxpf._kernels.random import Stream
from jaxpf._kernels.threefry import box_muller, threefry
from tests.support import LEVEL, assert_counts, assert_mean

STREAM = Stream(np.array([1, 2], np.uint32), 3)


@pytest.mark.parametrize(
    ("words", "expected"),
    [  # the known answers published with Random123
        ((0, 0, 0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 4, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344, 0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_its_known_answers(words, expected):
    assert tuple(map(int, threefry(*np.array(words, np.uint32)))) == expected


def test_threefry_is_the_generator_of_jax():
    words = np.random.default_rng(0).integers(2**32, size=(3, 2), dtype=np.uint32)
    np.testing.assert_array_equal(np.ravel(threefry(*words[0], *words[1:])), threefry_2x32(words[0], words[1:].ravel()))


def test_box_muller_is_exact_to_rounding_and_reaches_far_into_the_tails():
    a, b = np.random.default_rng(0).integers(2**32, size=(2, 10_000), dtype=np.uint32)
    a[:100], b[0] = np.arange(100), 0
    radius = np.sqrt(-2 * np.log(np.float32(((a >> 1) ^ (b & 1)) + 0.5).astype(float) * 2.0**-31)) * np.where(
        a & 1, -1, 1
    )
    angle = b.view(np.int32) * np.pi * 2.0**-32
    found = jax.jit(box_muller)(a, b)
    np.testing.assert_allclose(found, [radius * np.cos(angle), radius * np.sin(angle)], atol=2e-5)
    assert found[0][0] > 6.6


@pytest.mark.parametrize("x64", [False, True])
def test_normal_draws_are_normal_in_the_tails_too_and_independent(x64):
    with jax.enable_x64(x64):
        draws = np.asarray(jax.jit(lambda: STREAM.normal(4, 2**20))())
    assert draws.dtype == (np.float64 if x64 else np.float32)
    edges = np.arange(-4.5, 4.6, 0.25)
    assert_counts(np.digitize(draws, edges), np.diff(stats.norm.cdf([-np.inf, *edges, np.inf])))
    for first, second in ((draws[0], draws[1]), (draws[0, 1:], draws[0, :-1]), (draws[0, 8:], draws[0, :-8])):
        assert_mean(first * second, 0)
        assert_mean((first**2 - 1) * (second**2 - 1), 0)


@pytest.mark.parametrize("size", [9, 48, 64])
def test_each_counter_gives_two_neighbouring_draws_in_any_batch(size):
    ticks, rows, counters = np.arange(3), np.arange(2, 4)[:, None], np.arange(size)
    normal, uniform = jax.jit(
        jax.vmap(
            lambda tick: (Stream(STREAM.key, tick).normal(2, size, 2), Stream(STREAM.key, tick).uniform(2, size, 2))
        )
    )(ticks)
    for tick in ticks:
        words = Stream(STREAM.key, tick).words(counters // 2, rows)
        np.testing.assert_array_equal(uniform[tick], (np.where(counters % 2, *words[::-1]) >> 8) / 2**24)
        np.testing.assert_allclose(normal[tick], np.where(counters % 2, *box_muller(*words)[::-1]), atol=2e-6)


def test_draws_depend_on_step_and_fork_but_not_on_padding():
    np.testing.assert_array_equal(STREAM.uniform(2, 40), STREAM.uniform(2, 1024)[:, :40])
    paths = [STREAM.fork(a).path for a in range(40)] + [
        STREAM.fork(a).fork(b).path for a in range(40) for b in range(40)
    ]
    assert len({0, *paths}) == len(paths) + 1
    streams = (STREAM, STREAM.fork(0), Stream(STREAM.key, 4))
    first, *others = (np.asarray(stream.uniform(1, 1024)[0]) for stream in streams)
    assert stats.kstest(first, "uniform").pvalue > LEVEL
    for other in others:
        assert_mean((first - 0.5) * (other - 0.5), 0)


def test_keys_for_a_users_code_work_with_poisson():
    keys = jax.random.wrap_key_data(STREAM.key_data(4096).T, impl="threefry2x32")
    assert_mean(jax.vmap(lambda key: jax.random.poisson(key, jnp.float32(3)))(keys), 3)
