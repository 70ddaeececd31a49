"""IF2 under the block particle filter, against least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from jaxpf import filters
from jaxpf.fitting.iterated_block import ByUnit
from jaxpf.fitting.problem import checked_series, make_problem
from tests.support import key

UNITS, STEPS = 40, 20
BLOCKS = filters.BlockParticle(1)


def regression(mean, params):
    """Independent observations with a variance of 1, half of which is the state's."""
    return jaxpf.Model(
        lambda p: dist.Normal(jnp.zeros(UNITS)),
        lambda p, x, step: dist.Normal(mean(p, step.number) + jnp.zeros(UNITS), 0.5**0.5),
        lambda p, x, step: dist.Normal(x, 0.5**0.5),
        params,
    )


@pytest.mark.slow
def test_a_small_swarm_finds_a_level_for_each_unit_and_a_shared_slope():
    """No round of scoring is allowed. A swarm that is resampled as a whole ends many standard errors off."""
    generator, wave = np.random.default_rng(0), np.cos(np.pi * np.arange(1, STEPS + 1))
    ys = generator.normal(size=UNITS) + wave[:, None] + generator.normal(size=(STEPS, UNITS))
    start = {"level": np.zeros(UNITS), "slope": 0.0}
    model = regression(lambda p, t: p["level"] + p["slope"] * jnp.cos(jnp.pi * t), start)
    found = jaxpf.fit(key(0), model, ys, 128, filter=BLOCKS, walk=0.05, passes=30, iterations=30).params
    assert np.abs(found["level"] - ys.mean(0)).max() < STEPS**-0.5  # one standard error
    assert abs(found["slope"] - (wave @ ys).mean() / STEPS) < (UNITS * STEPS) ** -0.5


@pytest.mark.slow
def test_each_kind_of_parameter_reaches_the_model_and_comes_back():
    params = {"copied": 1.0, "own": np.ones((UNITS, 2)), "stacked": 2.0, "vector": np.ones(3)}
    model = regression(
        lambda p, t: p["copied"] * p["own"].sum(1) + jnp.array([p["stacked"], 1, 1]) @ p["vector"], params
    )
    problem = make_problem(key(0), checked_series("", key(0), model, np.ones((2, UNITS)), 8, {"filter": BLOCKS}))
    layout, owners = ByUnit(problem, 3), problem.space.owners
    np.testing.assert_array_equal(layout.copies, np.where(owners == "copied", UNITS, 1))
    carried = layout.spread(jnp.zeros(len(owners))) + jnp.arange(UNITS)[:, None]
    shapes = jax.tree.map(jnp.shape, jax.eval_shape(layout.params, carried))
    assert shapes == {"copied": (UNITS,), "own": (UNITS, 2), "stacked": (), "vector": (3,)}
    back = problem.space.split(layout.gathered(carried[..., None])[:, 0])
    np.testing.assert_allclose([back["copied"], back["stacked"], *back["vector"]], [19.5, 3, 3, 3, 3], rtol=1e-6)
    np.testing.assert_array_equal(back["own"][:, 1], np.arange(UNITS))
