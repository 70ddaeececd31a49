"""Draws in turn, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf._kernels.noise import KeyNoise, PathNoise, map_with_noise
from jaxpf._kernels.random import Stream
from jaxpf.distributions import laws
from tests.distributions.checks import SIZE, STREAM, assert_drawn_from, for_particles
from tests.inference.reference import condition, likelihood_weighted, series, slope
from tests.support import assert_mean, key, keys


def walk(start, count):
    return dist.Substeps(start, lambda x, _: dist.Normal(x, 1.0), count)


@pytest.mark.parametrize("source", ["particles", "key", "path"])
def test_every_turn_of_nested_and_sibling_loops_has_new_noise(source):
    def record(x, row):
        return dist.Substeps(x, lambda x, k: dist.Transformed(dist.Normal(), lambda z: x.at[row, k].set(z)), 3)

    law = dist.Joint((dist.Substeps(jnp.zeros((3, 3)), record, 3), walk(0, 1), walk(0, 1)))
    if source == "particles":
        draws = [np.moveaxis(leaf, -1, 0) for leaf in for_particles(law)]
    else:
        noise = KeyNoise if source == "key" else lambda key: PathNoise(Stream(jax.random.key_data(key), 0))
        draws = jax.jit(jax.vmap(lambda key: laws.draw(law, noise(key))))(keys(8192))
    z = np.column_stack([np.reshape(leaf, (len(leaf), -1)) for leaf in draws])
    first, second = np.triu_indices(11, 1)
    assert_mean(z[:, first] * z[:, second], 0)
    assert_drawn_from(z.ravel(), stats.norm())


def test_an_accumulator_and_the_index():
    def day(x, index):
        def books(deaths):
            return {"alive": x["alive"] - deaths, "dead": x["dead"] + deaths, "time": x["time"] + index / 2}

        return dist.Transformed(dist.Binomial(x["alive"], 0.1), books)

    end = for_particles(dist.Substeps({"alive": 200, "dead": 0, "time": 0}, day, 7))
    assert_drawn_from(end["dead"], stats.binom(200, 1 - 0.9**7))
    assert (end["alive"] + end["dead"] == 200).all() and (end["time"] == 10.5).all()


def test_uneven_gaps_take_the_fewest_steps_that_are_short_enough():
    def advance(x, elapsed, dt):
        return {
            "walk": dist.Normal(x["walk"], jnp.sqrt(dt)),
            "turns": dist.Dirac(x["turns"] + 1),
            "at": dist.Dirac(elapsed),
        }

    @jax.jit
    def after(gap):
        law = dist.Substeps.over({"walk": 0, "turns": 0, "at": 0}, advance, gap, max_step=0.1, max_duration=0.7)
        return map_with_noise(lambda _, noise: laws.draw(law, noise), STREAM, None, SIZE)

    for gap, turns in ((0.01, 1), (0.3, 3), (0.31, 4), (0.7, 7)):
        end = after(gap)
        assert end["turns"][0] == turns and np.isclose(end["at"][0], gap - gap / turns)
        assert_drawn_from(end["walk"], stats.norm(0, gap**0.5))
    assert not any(leaf.any() for leaf in after(0.0).values())
    assert all(laws.is_invalid(leaf).all() for gap in (0.71, -0.01) for leaf in after(gap).values())


def test_a_later_turn_cannot_hide_an_invalid_draw():
    law = dist.Substeps(0, lambda x, index: dist.Poisson(index - 0.5), 2)
    assert laws.is_invalid(jax.jit(lambda: law.sample(key(0)))())


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="Substeps.over"):
        jax.eval_shape(lambda count: walk(0.0, count).sample(key(0)), 3)
    with pytest.raises(TypeError, match="whole number"):
        walk(0.0, 2.5)
    with pytest.raises(ValueError, match="accumulator must be in start"):
        dist.Substeps({"a": 0}, lambda x, _: dist.Dirac(x | {"cases": 1}), 2).sample(key(0))
    with pytest.raises(ValueError, match="Raise max_duration"):
        dist.Substeps.over(0.0, lambda x, elapsed, dt: dist.Normal(x), 3.0, 0.5, 2.0)


@pytest.mark.slow
def test_a_gap_beyond_max_duration_is_named():
    def transition(p, x, step):
        return dist.Substeps.over(x, lambda x, elapsed, dt: dist.Normal(x, jnp.sqrt(dt)), step.dt, 0.5, 2.0)

    model = jaxpf.Model(lambda p: dist.Normal(), transition, lambda p, x, step: dist.Normal(x))
    with pytest.warns(Warning, match=r"gap of 7 .*max_duration") as caught:
        jaxpf.run(key(0), model, np.zeros(3), 16, times=np.array([1.0, 2.0, 9.0]))
    assert not any("roots" in str(each.message) for each in caught)


def scores(model, ys, exact_value, particles=64, runs=1000):
    def one(key):
        return jax.value_and_grad(lambda p: jaxpf.log_likelihood(key, model.replace(params=p), ys, particles))(
            model.params
        )

    return likelihood_weighted(*jax.jit(jax.vmap(one))(keys(runs)), exact_value)


def assert_score(model, ys, exact):
    theta = np.asarray(model.params, float)
    found, score = scores(model, ys, exact(theta)), slope(exact, theta)
    assert_mean(found, score)
    assert (found.std(0) / len(found) ** 0.5 < 0.1 * np.abs(score)).all()


@pytest.mark.slow
def test_the_gradient_along_paths_is_kalmans():
    ys = series(6, missing=())
    model = jaxpf.Model(
        lambda p: dist.Normal(),
        lambda p, x, step: dist.Substeps.over(x, lambda x, _, dt: dist.Normal(p[0] * x, p[1]), step.dt, 0.4, 2.0),
        lambda p, x, step: dist.Normal(x),
        jnp.array([0.9, 0.7]),
    )
    assert_score(model, ys, lambda p: condition(ys, p[0] ** 3, p[1] ** 2 * (1 + p[0] ** 2 + p[0] ** 4), 1, 1, 0, 1)[0])


@pytest.mark.slow
def test_the_gradient_by_density_is_that_of_a_markov_chain():
    def advance(p, alive):
        return dist.Transformed(dist.EulerMultinomial(alive, p, 0.25), lambda left: alive - left.sum())

    ys, sizes = np.array([14.0, 9.0, 8.0]), np.arange(21)
    model = jaxpf.Model(
        lambda p: dist.Dirac(20),
        lambda p, x, step: dist.Substeps(x, lambda alive, _: advance(p, alive), 4),
        lambda p, x, step: dist.NegativeBinomial(x, 30.0),
        jnp.array([0.4, 0.2]),
    )

    def exact(p):
        belief, chain = sizes == 20, stats.binom.pmf(sizes, sizes[:, None], np.exp(-p.sum()))
        for y in ys:
            belief = belief @ chain * stats.nbinom.pmf(y, 30, 30 / (30 + sizes))
        return np.log(belief.sum())

    assert_score(model, ys, exact)
