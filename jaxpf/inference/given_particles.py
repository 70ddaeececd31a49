"""Put a user's particles into a running filter."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpf import checks, contexts
from jaxpf.core import ancestry, retries
from jaxpf.core.cloud import Cloud
from jaxpf.core.normalise import normalised_start
from jaxpf.core.spec import FilterSpec
from jaxpf.core.state import RunState
from jaxpf.filters import Laplace
from jaxpf.filters.start_from import checked_particles


def with_given_particles(spec: FilterSpec, run: RunState, particles: Any, log_weights: Any) -> RunState:
    """``run`` with these particles. No retry goes back to a cloud from before them."""
    if not spec.filter._has_whole_states:
        raise ValueError(
            "The particles of a Rao-Blackwellised filter hold Kalman filters, and states cannot replace them."
        )
    redraws_start = isinstance(spec.filter, Laplace) and spec.filter._may_redraw_start
    if redraws_start and not checks.is_traced(run.done) and run.done == 0:
        raise ValueError(
            "The Laplace proposal draws x_0 again in its first step, and would ignore these particles. Pass init "
            "filter=jaxpf.filters.Laplace(guide_start=False)."
        )
    weights_given, old = log_weights is not None, run.current
    particles, log_weights = checked_particles(particles, log_weights)
    size = len(log_weights)
    if size > old.capacity:
        raise ValueError(
            f"There are {size:,} particles, and this filter has {old.capacity:,} slots. Pass fewer, or give init a "
            "larger count."
        )
    if size < old.capacity:
        count = jnp.int32(size)
    else:
        count = size - jnp.argmax(log_weights[::-1] > -jnp.inf).astype(jnp.int32) if weights_given else old.count

    def padded(leaf: Any) -> jax.Array:
        return jnp.pad(leaf, [(0, old.capacity - size)] + [(0, 0)] * (leaf.ndim - 1), mode="edge")

    with contexts.marks_allowed(), contexts.tracing():
        blank = Cloud._of(old)._with(count=count, _log_weights=jnp.zeros_like(old.slots.weights))
        cloud = blank.replace(particles=jax.tree.map(padded, particles), log_weights=padded(log_weights))
        new = ancestry.with_founders(spec, normalised_start(cloud))
    if run.retries is None:
        return run._replace(cloud=new)
    return run._replace(cloud=retries.restarted_ring(new, spec.controller.depth, run.done))
