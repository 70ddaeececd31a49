"""Check that a filter's stages keep to the rules of a padded cloud."""

import dataclasses
import difflib
import functools
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf import checks, contexts
from jaxpf._kernels.random import key_words
from jaxpf.core.cloud import Cloud
from jaxpf.core.context import STAGES, Now, streams_at
from jaxpf.core.data import Data
from jaxpf.core.filter import Filter
from jaxpf.core.packed import weighted
from jaxpf.core.shapes import Shapes
from jaxpf.core.spec import FilterSpec
from jaxpf.core.stages import Staged, call_stage, first_cloud
from jaxpf.inference.arguments import configure, shapes_and_data
from jaxpf.inference.series import prepare
from jaxpf.inference.simulate import simulate
from jaxpf.model import Model
from jaxpf.models import linear_gaussian
from jaxpf.panel import Series

_OLD_COUNT, _NEW_COUNT = 24, 40  # a step that changes the count
_CAPACITIES = 48, 192
_TRIALS = 64
_SIGMAS = 6.0  # a right filter fails a statistical check about once in a million times
_ROUNDING = 1e-3

_MASK = (
    "Slots from cloud.count on hold no particles. Weigh every sum by cloud.weights, which are 0 there, or mask it with "
    "jnp.arange(cloud.capacity) < cloud.count."
)


class _Unclipped(Cloud):
    """A cloud that lets an ancestor in the padding through, so that it shows."""

    def _within_range(self, ancestors: jax.Array) -> jax.Array:
        return jnp.clip(ancestors, 0, self.capacity - 1)


def check_filter(filter: Filter, model: Model | None = None, observations: Series | None = None, **series: Any) -> None:
    """Raise an error if a stage of ``filter`` gives a wrong shape, gives NaN, or lets padding into its result.

    It takes the first step on small clouds, with a count that changes. Each stage of yours is run on two clouds that
    differ only in their padding, and at two capacities. That does not show that the method is right: for that, compare
    it with ``kalman_filter``.

    Args:
        filter: the filter to check.
        model: one that the filter can serve. By default a linear Gaussian model with one coordinate.
        observations: a series for it with shape ``(steps, ...)``, whose first row is used. By default one is
            simulated.
        **series: the series' ``times`` and ``inputs``, each with a row for each step, and its ``start_time``.

    Raises:
        ValueError: with the stage, the fault and a remedy.
        TypeError: if a stage does not return a cloud.

    >>> check_filter(Filter())
    """
    model = linear_gaussian() if model is None else model
    if observations is None:
        steps = len(jax.tree.leaves((series.get("times"), series.get("inputs"), [[0]]), is_leaf=_is_list)[0])
        observations = simulate(jax.random.key(0), model, steps, **series)[1]
    spec = configure(model, _NEW_COUNT, filter=filter)
    shapes, data = shapes_and_data(spec, prepare(spec.model, observations, **series), 1)
    if checks.is_traced((spec, data)):
        raise TypeError("check_filter cannot run under jit, vmap or grad.")
    if np.isnan(data.observations[0]).any():
        raise ValueError("The first row of observations has missing values, and would check little. Pass another.")
    _check_names(spec.filter)
    keys = jax.random.split(jax.random.key(1), _TRIALS)

    @functools.partial(jax.jit, static_argnums=2)
    def trials(spec: FilterSpec, data: Data, capacity: int) -> dict[str, Any]:
        return jax.vmap(lambda key: _trial(spec, shapes, data, key, capacity))(keys)

    name = type(spec.filter).__name__
    with contexts.marks_allowed():
        small, large = (jax.device_get(trials(spec, data, capacity)) for capacity in _CAPACITIES)
        for stage in Staged._fields:
            _check_stage(f"{name}.{stage}", *small[stage])
            _check_capacities(f"{name}.{stage}", small[stage][0], large[stage][0])
        _check_sums(name, *(_log_totals(small[stage][0]) for stage in ("resample", "weigh")))
        if spec.filter.handles_missing:
            gap = jax.device_get(trials(spec, data._replace(observations=np.nan * data.observations), _CAPACITIES[0]))
            if np.isnan(gap["weigh"][0]["log-weights"]).any():
                raise ValueError(f"{name} sets handles_missing, but gives NaN if y is missing. Leave that out.")


def _check_names(filter: Filter) -> None:
    """A stage under a misspelt name would never be called."""
    for kind in type(filter).__mro__:
        for name, method in vars(kind).items():
            close = [stage for stage in difflib.get_close_matches(name, STAGES, 1, 0.8) if not filter._overrides(stage)]
            if close and name not in STAGES and inspect.isfunction(method) and filter.is_built_in:
                raise ValueError(f"{kind.__name__}.{name} is no stage, and is never called. Call it {close[0]}.")


def _is_list(node: Any) -> bool:
    return isinstance(node, list) and all(map(np.isscalar, node))


@contexts.tracing()
def _trial(spec: FilterSpec, shapes: Shapes, data: Data, key: jax.Array, capacity: int) -> dict[str, Any]:
    """What each stage gives, and what it gives if the padding holds other numbers."""
    words, count = key_words(key), jnp.int32(_OLD_COUNT)
    first = first_cloud(spec, shapes, words, count, capacity)
    uneven = first.log_normalised + jnp.sin(jnp.arange(capacity))
    cloud: Cloud = _Unclipped._of(weighted(first.particles, uneven, uneven.max(), count))
    found = {}
    for stage in Staged._fields:

        def after(cloud: Cloud, stage: str = stage) -> Cloud:
            now = Now(spec, shapes, streams_at(words, 0), jnp.int32(_NEW_COUNT), *data.at(jnp.int32(0)), stage=stage)
            return call_stage(now, cloud)

        if stage == "propagate":
            cloud = cloud._with(_previous=cloud._particles)
        cloud, other = after(cloud), after(_with_other_padding(cloud))
        found[stage] = _in_use(cloud), _in_use(other)
    return found


def _with_other_padding(cloud: Cloud) -> Cloud:
    def other(leaf: jax.Array) -> jax.Array:
        changed = ~leaf if leaf.dtype == bool else (3 * leaf + 100).astype(leaf.dtype)
        return jnp.where(cloud._live, leaf, changed)

    particles, previous = jax.tree.map(other, (cloud._particles, cloud._previous))
    return dataclasses.replace(cloud, _particles=particles, _previous=previous)


def _in_use(cloud: Cloud) -> dict[str, Any]:
    particles = jax.tree.map(lambda leaf: jnp.where(cloud._live, leaf, 0), cloud._particles)
    return {
        "particles": particles,
        "log-weights": cloud._log_weights,
        "count": cloud.count,
        "ancestors": jnp.where(cloud._live, cloud.ancestors, 0),
    }


def _check_stage(name: str, found: dict[str, Any], other: dict[str, Any]) -> None:
    if np.isnan(found["log-weights"]).any() or (found["log-weights"] == np.inf).any():
        raise ValueError(
            f"{name} gives NaN or infinity for particles that are in use. Padding has a log-weight of minus infinity, "
            "so a difference of log-weights is NaN there: keep that out of sums, with jnp.where."
        )
    for part in found:
        pairs = zip(jax.tree.leaves(found[part]), jax.tree.leaves(other[part]), strict=True)
        if not all(np.allclose(ours, theirs, rtol=1e-4, atol=1e-6) for ours, theirs in pairs):
            raise ValueError(f"{name} lets padding into its result: its {part} change with what is there. {_MASK}")


def _log_totals(found: dict[str, Any]) -> np.ndarray:
    return np.logaddexp.reduce(found["log-weights"].astype(float), axis=-1)


def _check_capacities(name: str, small: dict[str, Any], large: dict[str, Any]) -> None:
    """The random numbers may differ between capacities, so averages over the trials are compared."""
    measures = {
        "the log of its weights' sum": _log_totals,
        "the mean slot of its ancestors": lambda found: found["ancestors"].sum(-1) / found["count"],
    }
    for what, measure in measures.items():
        values = np.array([measure(small), measure(large)])
        changes = np.diff(values[:, np.isfinite(values).all(axis=0)], axis=0)[0]
        if (
            len(changes) > _TRIALS / 2
            and abs(changes.mean()) > _SIGMAS * changes.std() / len(changes) ** 0.5 + _ROUNDING
        ):
            raise ValueError(
                f"{name} counts padding as particles: {what} changes by {changes.mean():.2g} with four times the "
                "slots. The arrays' length is the capacity; the number of particles is cloud.count, or now.count."
            )


def _check_sums(name: str, resampled: np.ndarray, weighed: np.ndarray) -> None:
    """The last of these logs of the weights' sums is the step's log-likelihood."""
    if np.allclose(resampled, np.log(_NEW_COUNT), rtol=0, atol=_ROUNDING):
        raise ValueError(f"{name}.resample gives each particle the weight 1. Give it 1 / count, as cloud.take does.")
    if np.allclose(weighed, 0, atol=_ROUNDING):
        raise ValueError(
            f"After {name}.weigh the weights sum to 1, but their sum is to be the step's likelihood. Multiply them by "
            "the observation's density, and do not normalise them."
        )
