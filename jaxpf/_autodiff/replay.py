"""The filter with its counts given, as loops of known length that JAX can differentiate in either mode."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf import contexts
from jaxpf._autodiff.terms import GradientTerms
from jaxpf._kernels.lockstep import largest_in_batch, on_each_device
from jaxpf.control import Fixed
from jaxpf.core.context import Now, streams_at
from jaxpf.core.data import Data
from jaxpf.core.hooks import CHOSEN
from jaxpf.core.ladder import rung_of
from jaxpf.core.packed import PackedCloud
from jaxpf.core.shapes import Shapes
from jaxpf.core.spec import FilterSpec
from jaxpf.core.stages import first_cloud
from jaxpf.core.step import Records, filter_step

_PACK_FROM = 2**25  # slots in all steps
_KEEP_UP_TO = (
    2**17
)  # Judgement: coordinates of all particles in all steps, about 2 MB with their noise, weights and ancestors


def _unassessed(spec: FilterSpec) -> FilterSpec:
    """The same filter, with no controller and no record that has no gradient."""
    spec = spec.with_options(assess=False, quantiles=(), history=False, error_bars=False)
    return spec.replace(controller=Fixed(spec.controller.maximum, draws=0))


def _plausible(observations: jax.Array) -> jax.Array:
    """The most complete row, and in its gaps each coordinate's first value."""
    missing = jnp.isnan(observations)
    row = observations[jnp.argmin(missing.reshape(len(missing), -1).sum(1))]
    first = jnp.take_along_axis(observations, jnp.argmin(missing, 0)[None], 0)[0]
    return jnp.where(jnp.isnan(row), jnp.where(jnp.isnan(first), 0.5, first), row)


def _chunk_length(steps: int, adaptive: bool) -> int:
    """About sqrt(steps), which needs the least memory; shorter where a chunk pays for its largest count."""
    longest = min(math.isqrt(steps - 1) + 1, 25 if adaptive else steps)
    return min(range(longest, longest // 2, -1), key=lambda length: -steps % length)


@contexts.tracing()
def replay(
    spec: FilterSpec, shapes: Shapes, key: jax.Array, data: Data, counts: jax.Array, by_density: bool
) -> Records:
    """The differentiable records of a run with these counts.

    A backward pass is given the clouds between chunks of steps and every step's choices, and computes the rest again.
    A small job, as in training, keeps every step's cloud instead, which spares it one pass.
    """
    fixed = spec.controller.count if type(spec.controller) is Fixed else None
    spec, capacities, steps = _unassessed(spec), spec.options.capacities, len(counts)
    length = _chunk_length(steps, len(capacities) > 1)
    positions = jnp.minimum(jnp.arange(-(-steps // length) * length, dtype=jnp.int32), steps - 1).reshape(-1, length)
    discount, observations = lax.stop_gradient((spec.discount, data.observations))
    padded = fixed != capacities[-1]
    pack = steps * capacities[-1] >= _PACK_FROM
    terms = GradientTerms(by_density, discount, _plausible(observations), padded, pack)

    def keeping(*names: str) -> functools.partial:
        policy = jax.checkpoint_policies.save_only_these_names(*names)
        return functools.partial(jax.checkpoint, prevent_cse=False, policy=policy)

    @keeping(CHOSEN, "drawn")  # within a chunk the noise is kept too: that is cheaper than drawing it again
    def one_step(cloud: PackedCloud, position: jax.Array) -> tuple[PackedCloud, Records]:
        count = counts[position] if fixed is None else jnp.int32(fixed)
        now = Now(spec, shapes, streams_at(key, position), count, *data.at(position), terms)
        stepped = filter_step(now, cloud, None, jnp.int32(0))
        return stepped.cloud, stepped.record

    def at_capacity(capacity: int, cloud: PackedCloud, positions: jax.Array) -> tuple[PackedCloud, Records]:
        inner, records = lax.scan(one_step, cloud.narrow(capacity), positions)
        return inner.widen(cloud), records

    def chunk(cloud: PackedCloud, positions: jax.Array) -> tuple[PackedCloud, Records]:
        rung = largest_in_batch(rung_of(capacities, jnp.maximum(cloud.count, counts[positions].max())))
        branches = [keeping(CHOSEN)(functools.partial(at_capacity, size)) for size in capacities]
        return lax.switch(rung, branches, cloud, positions)

    cloud = first_cloud(spec, shapes, key, counts[0], capacities[-1], terms)
    cloud = on_each_device(cloud._replace(log_total=lax.stop_gradient(cloud.log_total)), (spec, key, data, counts))
    if (
        len(capacities) == 1
        and steps * sum(leaf.size for leaf in jax.tree.leaves(cloud.slots.particles)) <= _KEEP_UP_TO
    ):
        return lax.scan(one_step, cloud, jnp.arange(steps, dtype=jnp.int32))[1]
    _, records = lax.scan(keeping(CHOSEN)(chunk) if len(capacities) > 1 else chunk, cloud, positions)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:steps], records)
