"""The parts of the accelerator benchmark that need neither compiler."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from benchmarks.accelerators import baseline, counting, table
from benchmarks.peers.equations import simulate
from tests.support import assert_unbiased, kalman, keys


@pytest.mark.slow
def test_the_baseline_is_a_right_filter():
    ys = simulate("tracker", 4)
    estimates = jax.jit(jax.vmap(lambda key: baseline.log_likelihood("tracker", key, ys, 500)))(keys(400))
    moves, noise = np.eye(4) + np.eye(4, k=2), np.diag([0.25, 0.25, 0.04, 0.04])
    assert_unbiased(estimates, kalman(ys, moves, noise, np.eye(2, 4), np.eye(2), np.zeros(4), np.eye(4))[2])


def test_loops_and_conditionals_are_counted():
    def figures(step):
        program = jax.jit(lambda x: lax.fori_loop(0, 10, lambda _, x: step(x), x))
        return counting.figures(program.lower(jnp.ones(5000)).compile().as_text(), 10)

    def steered(x):
        return lax.while_loop(lambda x: x[0] < 2, lambda x: lax.cond(x[1] > 0, jnp.exp, jnp.sort, x), x)

    nested, branching = figures(lambda x: lax.fori_loop(0, 20, lambda _, x: jnp.sin(x), x)), figures(steered)
    assert (nested["conditionals"], nested["open_loops"]) == (0, 0) and 20 <= nested["kernels"] < 100
    assert (branching["conditionals"], branching["open_loops"]) == (1, 1)


def test_figures_beyond_their_bounds_are_listed():
    plain, fixed = {"cycles": 2000, "temporaries": 10}, {"cycles": 3200, "temporaries": 30, "conditionals": 0}
    sweep = {"planned": 5, "compiled": 6, "guessed_width": 1, "width": 1}
    results = {
        "tpu": {"sir/plain": plain, "sir/fixed": fixed, "sweep/auto": sweep, "ring/twisted": {"conditionals": 1}}
    }
    assert [miss.partition(":")[0] for miss in table.misses(results)] == [
        "sir/fixed on the TPU",
        "sweep/auto on the TPU",
        "ring/twisted on the TPU",
    ]
    assert "3 (×1.60)" in table.markdown(results)
