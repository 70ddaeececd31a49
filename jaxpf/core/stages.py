"""Call a filter's stages, and do for a user's stage all that is not its method.

That is the ESS threshold, a count that changes, missing observations, and the derivative of resampling.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpf._kernels.noise import map_with_noise
from jaxpf._kernels.substitutes import with_substitutes
from jaxpf.core import ancestry
from jaxpf.core.cloud import Cloud, either
from jaxpf.core.context import Now, streams_at
from jaxpf.core.filter import Filter, is_due
from jaxpf.core.hooks import NO_HOOKS, Hooks
from jaxpf.core.normalise import normalised_start
from jaxpf.core.packed import PackedCloud, weighted
from jaxpf.core.shapes import Shapes
from jaxpf.core.spec import FilterSpec


class Staged(NamedTuple):
    """The cloud after each stage of a step."""

    resample: Cloud
    propagate: Cloud
    weigh: Cloud


def first_cloud(
    spec: FilterSpec, shapes: Shapes, key: jax.Array, count: jax.Array, capacity: int, hooks: Hooks = NO_HOOKS
) -> PackedCloud:
    """``count`` draws from the initial law, as the stage ``start`` leaves them."""
    now, filter = Now(spec, shapes, streams_at(key, 0), count, None, None, hooks), spec.filter  # type: ignore[arg-type]
    particles, log_weights = map_with_noise(
        lambda _, noise: filter._draw_first(now, noise),
        now.streams.start,
        None,
        capacity,
        hooks.noise_mask(count, capacity),
        filter._lattice(),
    )
    log_weights = jnp.where(jnp.arange(capacity) < count, log_weights, -jnp.inf)
    cloud = weighted(particles, log_weights, log_weights.max(), count)
    if filter._overrides("start"):
        cloud = normalised_start(call_stage(now, Cloud._of(cloud)))
    return ancestry.with_founders(spec, cloud)


def run_stages(now: Now, before: PackedCloud) -> Staged:
    """Resample, propagate and weigh.

    If a user's stage reads the observation, the bootstrap filter's stages run beside all of the user's, and their
    cloud holds where the observation is missing. One stage may rely on another, so they stand or fall together.
    """
    filter, clouds = now.filter, [Cloud._of(before)]
    for stage in Staged._fields:
        now, given = dataclasses.replace(now, stage=stage), _entering(stage, clouds[-1])
        clouds.append(_resampled(now, before, given) if stage == "resample" else call_stage(now, given))
    if not now.uses["y"] or filter.handles_missing:
        return Staged(*clouds[1:])

    first = min(place for place, stage in enumerate(Staged._fields) if filter._is_users(stage))
    spare, missing = clouds[first], jnp.isnan(now.row).any()
    for place, stage in list(enumerate(Staged._fields))[first:]:
        spare = getattr(Filter, stage)(filter, dataclasses.replace(now, stage=stage), _entering(stage, spare))
        clouds[place + 1] = either(missing, spare, clouds[place + 1])
    return Staged(*clouds[1:])


def _entering(stage: str, cloud: Cloud) -> Cloud:
    return cloud._with(_previous=cloud._particles) if stage == "propagate" else cloud


def call_stage(now: Now, cloud: Cloud) -> Cloud:
    """The filter's stage ``now.stage``. A user's is checked, and its draws and powers get their fast forms."""
    filter, stage = now.filter, now.stage
    if not filter._is_users(stage):
        return getattr(filter, stage)(now, cloud)
    name = f"{type(filter).__name__}.{stage}"

    def checked() -> Cloud:
        try:
            found = getattr(filter, stage)(now, cloud)
        except ValueError as error:
            error.add_note(f"This happened in {name}.")
            raise
        if not isinstance(found, Cloud):
            raise TypeError(
                f"{name} must return a cloud, not {type(found).__name__}. Return cloud.replace(particles=..., "
                "log_weights=...) or cloud.take(ancestors, now.count)."
            )
        if stage in filter._relies_on and not now.uses[stage]:
            raise ValueError(
                f"{name} never calls super().{stage}, so the option or filter that it is combined with would have no "
                "effect. Call that, or leave the other out."
            )
        moved_in_place = stage == "resample" and found.resampled is False and found._particles is not cloud._particles
        if moved_in_place and now.spec.options.lag is not None:
            raise ValueError(
                f"Smoothing with a lag follows each particle's ancestors, and {name} replaces the particles without "
                "naming any. Choose them with cloud.take(ancestors, now.count), or smooth with paths."
            )
        if stage == "resample" and found.count is not now.count:  # it may keep the old count, which has to change
            return either(found.count == now.count, found, Filter.resample(filter, now, found))
        return found

    return with_substitutes(checked)()


def _resampled(now: Now, before: PackedCloud, cloud: Cloud) -> Cloud:
    """The first stage, whose outcome has ``now.count`` particles whatever the stage did."""
    filter, found = now.filter, call_stage(now, cloud)
    # A resampler that looks at y may leave a factor for a later stage to divide out, so it cannot be skipped.
    is_relied_on = now.uses["y"] and (filter._is_users("propagate") or filter._is_users("weigh"))
    if filter._is_users("resample") and not is_relied_on and (due := is_due(now, before)) is not True:
        found = either(due, found, cloud)
    if filter._resamples_evenly() or filter._differentiates_its_value:
        return found
    return found._with(_log_weights=now.hooks.reweighted(before, found._log_weights, found.ancestors, found.resampled))
