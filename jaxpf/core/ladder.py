"""The ladder: the few capacities at which the step is compiled, so that a small count does not pay for a large one."""

import jax
import jax.numpy as jnp

from jaxpf._kernels.sums import WIDTH


def round_up(count: int) -> int:
    """The smallest capacity that holds ``count``."""
    return -(-count // WIDTH) * WIDTH


def ladder(minimum: int, maximum: int, ratio: int, floor: int) -> tuple[int, ...]:
    """Capacities from ``maximum`` down by ``ratio``, as far as ``floor`` or ``minimum``."""
    rungs = [round_up(maximum)]
    while (lower := round_up(-(-rungs[0] // ratio))) >= max(minimum, floor) and lower < rungs[0]:
        rungs.insert(0, lower)
    return tuple(rungs)


def rung_of(capacities: tuple[int, ...], needed: jax.Array) -> jax.Array:
    """The index of the smallest capacity that holds ``needed`` particles."""
    return sum(((needed > capacity).astype(jnp.int32) for capacity in capacities[:-1]), jnp.zeros_like(needed))
