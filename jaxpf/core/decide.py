"""Decide: ask the controller for the next count, and hold its answers to their types and bounds."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpf.control import Block, Controller, Decision, Evidence, Order
from jaxpf.core.assess import Assessed, controller_gets_pit
from jaxpf.core.context import Now
from jaxpf.core.normalise import Weighed


def first_control(controller: Controller) -> Any:
    """The controller's own state before the first step."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), controller.init())


def decide(
    now: Now, control: Any, attempt: jax.Array, weighed: Weighed, seen: Assessed, summary: dict[str, Any]
) -> tuple[Any, Order]:
    """The controller's state and order after a step. One that acts only on blocks keeps the count."""
    controller = now.spec.controller
    if controller.watch is None:
        return control, Order(now.count)
    evidence = Evidence(
        number=now.step.number,
        count=now.count,
        attempt=attempt,
        observation=now.row.ravel(),
        fictitious=None if seen.fictitious is None else seen.fictitious.reshape(now.row.size, -1),
        rank=None if seen.rank is None else seen.rank.ravel(),
        pit=seen.pit.ravel() if controller_gets_pit(now.spec, now.shapes) else None,
        log_predictive=weighed.log_predictive,
        ess=summary["ess"],
        particles=now.filter._centres(weighed.cloud.particles),
        weights=weighed.cloud.normalised,
        variance=summary["variance"],
        mean_error=summary.get("mean_error"),
        diversity=summary["diversity"],
        inheritance=summary["inheritance"],
    )
    new, order = controller.watch(control, evidence)
    count = _bounded(order.count, controller.minimum, controller.maximum, now.count)
    return _like(new, control), order._replace(count=count)


def decide_on_block(controller: Controller, control: Any, block: Block, length: jax.Array) -> tuple[Any, Decision]:
    """The controller's state and decision after a block that was meant to be ``length`` long."""
    new, decision = controller.update(control, block)
    count = _bounded(decision.count, controller.minimum, controller.maximum, block.count)
    if decision.window is not None:
        length = _bounded(decision.window, 1, controller.max_window, length)
    return _like(new, control), Decision(count, length, decision.p_value)


def _like(new: Any, old: Any) -> Any:
    if len({jax.tree.structure(new), jax.tree.structure(old)}) > 1:
        raise TypeError("A controller must return a state of the same structure as its init() gives.")
    if any(jnp.result_type(a, b).kind != b.dtype.kind for a, b in zip(*map(jax.tree.leaves, (new, old)), strict=True)):
        raise TypeError("A controller's state turns from integers into floats. Start it as a float in init().")
    return jax.tree.map(lambda a, b: jnp.asarray(a).astype(b.dtype), new, old)


def _bounded(value: Any, low: Any, high: Any, otherwise: jax.Array) -> jax.Array:
    value = jnp.asarray(value)
    if jnp.issubdtype(value.dtype, jnp.floating):
        value = jnp.where(jnp.isnan(value), otherwise, jnp.round(jnp.minimum(value, 2.0**30)))
    return jnp.clip(value.astype(jnp.int32), low, high).astype(jnp.int32)
