"""Find where the stages of a user's filter jump, as the values that are being differentiated change."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpf._kernels.sums import WIDTH
from jaxpf._tracing.jumps import RANDOM, UNMARKED, Break, Mark, detached, is_real, marker
from jaxpf.core.cloud import Cloud
from jaxpf.core.context import STAGES, Now, streams_at
from jaxpf.core.hooks import Hooks
from jaxpf.core.shapes import Shapes
from jaxpf.core.spec import FilterSpec
from jaxpf.core.stages import first_cloud


class _StandIns(Hooks):
    """For jaxpf's own stages, whose gradient is known: the same dependence on the inputs, with no jump."""

    def __init__(self, by_density: bool) -> None:
        self.by_density = by_density

    def built_in(self, stage: Callable[[Any], Any], name: str, now: Now, cloud: Cloud) -> Cloud:
        inputs = (now.params, now.filter, now.row, now.step, cloud._particles)
        anything = sum(jnp.sum(leaf, dtype=float) for leaf in jax.tree.leaves(inputs) if is_real(jnp.asarray(leaf)))
        if name == "resample":
            cloud = cloud.take(cloud.ancestors, now.count)
        elif name == "propagate" and self.by_density:
            cloud = cloud._with(_particles=detached(lambda: cloud._particles))
        elif name == "propagate":
            moved = jax.tree.map(lambda leaf: leaf + anything if is_real(leaf) else leaf, cloud._particles)
            cloud = cloud._with(_particles=moved)
        return cloud._with(_log_weights=cloud._log_weights + anything)


def stage_breaks(
    spec: FilterSpec, shapes: Shapes, row: Any, marks: tuple[Any, Any, Any], by_density: bool
) -> dict[Break, str]:
    """The jumps and kinks in each stage of a user's. ``marks`` are those of the params, the filter and the ``row``.

    ``by_density`` the model itself jumps with its state. Then so does any particle that a stage moves smoothly.
    """
    found: dict[Break, str] = {}
    key, count = jnp.zeros(2, jnp.uint32), jnp.int32(WIDTH)
    everything, noise = _joined(marks), frozenset([RANDOM])
    like = jax.eval_shape(lambda spec: first_cloud(spec, shapes, key, count, WIDTH).slots.particles, spec)
    of_particles = jax.tree.map(
        lambda leaf: noise | (UNMARKED if by_density or not is_real(leaf) else everything), like
    )

    for stage in filter(spec.filter._is_users, STAGES):

        def call(params: Any, filter: Any, row: Any, particles: Any, weights: Any, key: Any, stage: str = stage) -> Any:
            own = spec.replace(model=spec.model.replace(params=params), filter=filter)
            now = Now(own, shapes, streams_at(key, 0), count, row[0], row[1], _StandIns(by_density), stage)
            cloud = Cloud(particles, weights, count, jnp.arange(WIDTH, dtype=jnp.int32), False, particles)
            cloud = getattr(filter, stage)(now, cloud)
            # The derivative of the weights that a resampler leaves is replaced by the right one.
            return cloud._particles, None if stage == "resample" and cloud.resampled is True else cloud._log_weights

        arguments = spec.model.params, spec.filter, row, like, jnp.zeros(WIDTH), key
        particles, weights = marker(call, *arguments, trust_densities=True)(
            *marks, of_particles, everything | noise, noise
        )
        reached: Mark = _joined((particles, weights))
        if by_density:
            reached |= {Break(1, entry, "") for entry in _joined(particles) if isinstance(entry, str)}
        found |= {entry: f"{type(spec.filter).__name__}.{stage}" for entry in reached if isinstance(entry, Break)}
    return found


def _joined(marks: Any) -> Mark:
    return UNMARKED.union(*jax.tree.leaves(marks))
