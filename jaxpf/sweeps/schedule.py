"""The host's part in regrouping: which rung of a pool goes next, and on which core."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf._kernels.particles import select
from jaxpf._runtime.cores import SharedCores
from jaxpf.core.step import Records
from jaxpf.results.result import Result
from jaxpf.sweeps.pool import Pool, advance_rung, fill, finish
from jaxpf.sweeps.programs import Inputs, program
from jaxpf.sweeps.stopwatch import Stopwatch

_STEP_COST = 500.0  # in particles: what a step costs whatever its count, and the chance that a small count rises

_copied = program()(lambda pool: jax.tree.map(jnp.copy, pool))


@program()
def _merged(chosen: jax.Array, theirs: Records, ours: Records) -> Records:
    return jax.vmap(select)(chosen, theirs, ours)


def _to_share(pool: Pool, rungs: np.ndarray, inputs: Inputs) -> np.ndarray | None:
    """The runs on the highest rungs that hold half of the work left, if that is worth a copy of the pool."""
    capacities = inputs.spec.options.capacities
    work = (inputs.steps - np.asarray(pool.state.done)) * (np.take(capacities, rungs) + _STEP_COST)
    if np.count_nonzero(work) < 2 or work.sum() < 2 * len(rungs) * capacities[-1]:
        return None
    order, chosen = np.argsort(-rungs, kind="stable"), np.zeros(len(rungs), bool)
    chosen[order] = work[order].cumsum() - work[order] / 2 < work.sum() / 2
    return chosen


def _run_to_end(
    pool: Pool, rungs: np.ndarray, inputs: Inputs, lanes: np.ndarray, cores: SharedCores, watch: Stopwatch
) -> Records:
    """Take every run to its end."""

    def only(pool: Pool, chosen: np.ndarray) -> Callable[[], Records]:
        done = jax.device_put(np.where(chosen, pool.state.done, inputs.steps), pool.state.done.sharding)
        pool = pool._replace(state=pool.state._replace(done=done))
        return functools.partial(_run_to_end, pool, np.where(chosen, rungs, -1), inputs, lanes, cores, watch)

    compiled = {}
    while (waiting := np.bincount(rungs + 1, minlength=len(lanes) + 1)[1:]).any():
        cores.raise_if_stopped()
        if cores.has_idle and (chosen := _to_share(pool, rungs, inputs)) is not None and cores.claim_idle():
            return _merged(chosen, *cores.run_both(only(_copied(pool), chosen), only(pool, ~chosen)))
        index = int(np.argmax(waiting / lanes))
        if index not in compiled:
            compiled[index] = advance_rung.compiled(index, int(lanes[index]), pool, inputs)
        pool, rungs = watch.call(compiled[index], pool, inputs)
        rungs = np.asarray(rungs)
    return pool.records


def run_pool(inputs: Inputs, used: int, lanes: np.ndarray, cores: SharedCores, watch: Stopwatch) -> Result:
    """Filter the first ``used`` runs to the end. A core that falls idle is given half of the rest."""
    pool, rungs = watch.call(fill.compiled(inputs, np.int32(used)), inputs, np.int32(used))
    return finish(_run_to_end(pool, np.asarray(rungs), inputs, lanes, cores, watch), inputs)
