"""The filter with its counts given, as loops of known length that JAX can differentiate in either mode."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf.filtering.cloud import Cloud
from jaxpf.filtering.data import Data
from jaxpf.filtering.ladder import Records, rung_of
from jaxpf.filtering.move import first_cloud, move
from jaxpf.filtering.probe import Form
from jaxpf.filtering.setup import Setup
from jaxpf.filtering.summaries import summarise
from jaxpf.filtering.tangents import choose_route, refuse
from jaxpf.kernels.batching import batch_max
from jaxpf.kernels.random import Stream

_JUMPS = (
    "The gradient would be wrong: the model jumps (it compares, rounds or draws counts) as its parameters or state "
    "change, and no density accounts for the jump. Return distributions with log_prob, such as dist.Poisson or "
    "dist.Transformed(dist.Binomial(...), f), in place of a Simulator, and keep thresholds out of params. If the "
    "branches do join up, use jnp.maximum or jnp.clip, or dist.Simulator(f, continuous=True)."
)


def _route(setup: Setup, form: Form, data: Data) -> str:
    model, proposal = setup.model, setup.options.proposal
    y, step = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(data.at, jnp.int32(0)))

    def onward(params: Any, x: Any) -> Any:
        return model.transition(params, x, step)

    def guided(params: Any, x: Any) -> Any:
        return proposal(params, x, y, step)  # type: ignore[misc]

    routes = [
        choose_route(model.initial, law, lambda p, x: model.observation(p, x, step), model.params, form.state)
        for law in ([onward] if proposal is None else [onward, guided])
    ]
    return max(routes, key=["pathwise", "density", "refused"].index)


def _chunk_length(steps: int, adaptive: bool) -> int:
    """About sqrt(steps), which needs the least memory; shorter where a chunk pays for its largest count."""
    longest = min(math.isqrt(steps - 1) + 1, 25 if adaptive else steps)
    return min(range(longest, longest // 2, -1), key=lambda length: -steps % length)


def replay(setup: Setup, form: Form, key: jax.Array, data: Data, counts: jax.Array) -> Records:
    """The differentiable records of a run with these counts. Only the clouds between chunks are stored."""
    capacities, steps, route = setup.options.capacities, len(counts), _route(setup, form, data)
    wanted = (setup.options.keep & {"mean", "variance", "ess"}) | {"expectation"}
    length = _chunk_length(steps, len(capacities) > 1)
    positions = jnp.minimum(jnp.arange(-(-steps // length) * length, dtype=jnp.int32), steps - 1).reshape(-1, length)

    def one_step(cloud: Cloud, position: jax.Array) -> tuple[Cloud, Records]:
        y, step = data.at(position)
        moved = move(setup, form, Stream(key, position), cloud, counts[position], y, step, route)
        summary = {name: value for name, value in summarise(setup, moved.cloud, step).items() if name in wanted}
        return moved.cloud, summary | {"log_predictive": moved.log_predictive}

    def at_capacity(capacity: int, cloud: Cloud, positions: jax.Array) -> tuple[Cloud, Records]:
        inner, records = lax.scan(one_step, cloud.narrow(capacity), positions)
        return inner.widen(cloud), records

    def chunk(cloud: Cloud, positions: jax.Array) -> tuple[Cloud, Records]:
        rung = batch_max(rung_of(capacities, jnp.maximum(cloud.count, counts[positions].max())))
        branches = [jax.checkpoint(functools.partial(at_capacity, size), prevent_cse=False) for size in capacities]
        return lax.switch(rung, branches, cloud, positions)

    cloud = first_cloud(setup, form, key, counts[0], capacities[-1], route)
    cloud = cloud._replace(log_total=lax.stop_gradient(cloud.log_total))
    _, records = lax.scan(jax.checkpoint(chunk, prevent_cse=False) if len(capacities) > 1 else chunk, cloud, positions)
    records = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:steps], records)
    return refuse(_JUMPS, records) if route == "refused" else records
