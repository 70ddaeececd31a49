"""The passes of iterated filtering: how far the parameters walk, and how the walk cools."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxpf._kernels.random import real_dtype
from jaxpf.fitting.if2 import Reach, one_pass
from jaxpf.fitting.requests import Request, Task
from jaxpf.fitting.scales import measure_scales
from jaxpf.fitting.surface import Surface

PASSES, COOLING = 60, 0.25
COUNT = 2048
_WALK = 0.5  # at first: in conditional standard errors for each step, and at most in a log over a whole pass
_LOOK_EVERY = 10  # passes. After only 4, a swarm from a poor start can still be below that start


class Walk(NamedTuple):
    """The user's settings."""

    deviations: np.ndarray
    """For each coordinate, as pomp's ``rw.sd``. NaN where it is to be measured."""
    cooling: float
    """The share of them that is left after 50 passes."""
    passes: int
    may_stop: bool
    """Whether to leave out the other passes if the first few end below the start."""

    def needs_scales(self, surface: Surface) -> bool:
        """Whether any deviation is left to be measured."""
        return bool(np.isnan(self.deviations[surface.used]).any())


def _deviations(surface: Surface, reach: Reach, walk: Walk, point: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Of the walk before each series' first state and at each of its steps, with axes (2, series, coordinate).

    Where a coordinate has little effect its scale is large. It still walks no further in a pass than half its size.
    """
    lengths, used = surface.problem.series.lengths, surface.used
    steps = np.maximum((reach.steps * lengths[:, None]).sum(0), 1)[used]
    once = reach.initial_only.any(0)[used]
    scales = scales * reach.copies[used] ** 0.5  # each unit's copy of a shared number sees only that unit's data
    per_pass = _WALK * np.minimum(
        scales * np.where(once, surface.steps, steps) ** 0.5, np.maximum(surface.sizes(point), 1)
    )
    deviations = np.where(np.isnan(walk.deviations), surface.whole(per_pass / steps**0.5), walk.deviations * used)
    return np.stack([deviations * (reach.initial_only | reach.steps), deviations * reach.steps])


def iterate(
    surface: Surface,
    reach: Reach,
    walk: Walk,
    count: int,
    point: np.ndarray,
    scales: np.ndarray,
    passes: range,
    note: Callable[[np.ndarray, float], None],
    look: Callable[[np.ndarray], Task[bool]],
) -> Task[np.ndarray]:
    """The swarm's mean over the last quarter of these ``passes``, which scatters less than that of any one.

    Each pass goes to ``note``, with the mean before it. Now and then the mean goes to ``look``, which may keep it,
    and tells whether it is clearly below the start. The start is then nearer to a maximum than so wide a walk can stay,
    and more passes would only let the parameters that the data hardly determine drift off.
    """
    capacity = surface.problem.with_count(count).capacity
    swarm = np.repeat(surface.whole(point)[:, None], capacity, axis=1).astype(real_dtype())
    means, caution = [point], 1.0
    deviations = _deviations(surface, reach, walk, point, scales)
    for done, number in enumerate(passes):
        if done and done % _LOOK_EVERY == 0:
            is_below_start = yield from look(means[-1])
            if is_below_start and walk.may_stop:
                return means[-1]
        if done == _LOOK_EVERY and walk.needs_scales(surface):  # those at a poor start do not hold for long
            scales = yield from measure_scales(surface, means[-1], scales)
            deviations = _deviations(surface, reach, walk, means[-1], scales)
        cooled = (deviations * caution * walk.cooling ** (number / 50)).astype(real_dtype())
        row = np.array([surface.number, number], np.int32), surface.space, swarm, *cooled
        failed = swarm * np.nan, real_dtype().type(-np.inf)
        swarms, values = yield Request(one_pass, count, jax.tree.map(lambda leaf: np.asarray(leaf)[None], row), failed)
        note(means[-1], float(values[0]))
        if np.isfinite(swarms[0, :, :count]).all():
            swarm = swarms[0]
        else:  # the model raised an error for some particle
            caution /= 2
        means.append(np.clip(swarm[surface.used, :count].mean(-1, float), *surface.extent))
    return np.mean(means[-max(len(passes) // 4, 1) :], axis=0)
