"""What a sweep keeps of each run, reduced on the device."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxpf import angles, contexts
from jaxpf._tracing import digests, identity
from jaxpf.core.spec import KEPT_WITH_ESS, OPTIONAL_FIELDS
from jaxpf.records import Record, static
from jaxpf.results.names import PER_RUN, PER_STEP, variables
from jaxpf.results.result import Result

_NAMES = (*PER_RUN, "mse", *PER_STEP, "states", "observations")
SECONDS = "seconds"
"""Kept by name as well, but measured on the host."""


def _names_observations(reduce: Callable[..., Any]) -> bool:
    try:
        names = list(inspect.signature(reduce).parameters)
    except ValueError:  # some compiled functions have no signature
        return False
    return "observations" in names[2:]


@contexts.tracing()
def _mean_squared_error(result: Result, states: Any) -> Any:
    errors = jax.tree.map(
        lambda error: (error**2).sum() / len(error), angles.difference(result.circular, result.mean, states)
    )
    return sum(jax.tree.leaves(errors))


class _Functions(Record):
    reducers: tuple[tuple[str, Callable[..., Any]], ...] = static()


@dataclasses.dataclass(frozen=True)
class Outputs:
    """Fields by name, and a user's functions of ``(result, states)``."""

    names: tuple[str, ...]
    reducers: tuple[tuple[str, Callable[..., Any]], ...]

    def __call__(self, result: Result, states: Any, observations: Any) -> dict[str, tuple[tuple[str, ...], Any]]:
        fields = vars(result) | {"states": states, "observations": observations}
        if states is not None and jax.tree.map(jnp.shape, states) == jax.tree.map(jnp.shape, result.mean):
            fields["mse"] = _mean_squared_error(result, states)
        values = {name: fields.get(name) for name in (*PER_RUN, "mse", *self.names)}
        for name, reduce in self.reducers:
            extra = {"observations": observations} if _names_observations(reduce) else {}
            values[name] = jax.tree.map(jnp.asarray, reduce(result, states, **extra))
        return {name: entry for field, value in values.items() for name, entry in variables(field, value).items()}

    def with_seconds(self) -> "Outputs":
        """These and the time of each run, unless a user's function has that name."""
        names = self.names if SECONDS in dict(self.reducers) else tuple(sorted({*self.names, SECONDS}))
        return Outputs(names, self.reducers)

    def arrays(self, result: Result, states: Any, observations: Any) -> dict[str, Any]:
        """The values alone."""
        return {name: value for name, (_, value) in self(result, states, observations).items()}

    def trace(self, *run: Any) -> digests.Trace:
        """What the outputs trace to, given an abstract result, states and observations."""
        return digests.of_trace(contexts.tracing()(self.arrays), *run)

    def identified(self, *run: Any) -> "Outputs":
        """With the user's functions as they are now, for runs like this abstract one."""
        if not self.reducers:
            return self
        leaves, form = jax.tree.flatten(run)
        given = _Functions(self.reducers)
        pinned = identity.pinned(given, lambda own: Outputs(self.names, own.reducers).trace(*run), (form, *leaves))
        return Outputs(self.names, pinned.reducers)

    def fields_read(self, result: Result, states: Any, observations: Any) -> frozenset[str]:
        """The optional fields that the outputs depend on, given an abstract result with all of them."""
        jaxpr = jax.make_jaxpr(self.arrays)(result, states, observations).jaxpr
        used = {id(variable) for part in (jaxpr.outvars, *(step.invars for step in jaxpr.eqns)) for variable in part}
        paths = [path for path, _ in jax.tree.leaves_with_path(result)]
        read = {path[0].name for path, variable in zip(paths, jaxpr.invars, strict=False) if id(variable) in used}
        read |= {"ess"} if read & KEPT_WITH_ESS else set()
        return frozenset(read.intersection(OPTIONAL_FIELDS))


def checked_outputs(keep: Iterable[Any] | Mapping[str, Any] | None) -> Outputs:
    """Read ``keep``: names, a dict of functions, or a list that mixes names and such dicts."""
    entries = [] if keep is None else [keep] if isinstance(keep, str | Mapping) else list(keep)
    names = [entry for entry in entries if not isinstance(entry, Mapping)]
    reducers = {name: reduce for entry in entries if isinstance(entry, Mapping) for name, reduce in entry.items()}
    for name in names:
        if name not in (*_NAMES, SECONDS):
            raise ValueError(
                f"keep has {name!r}. Choose from {', '.join((*_NAMES, SECONDS))}, or pass {{name: function}}."
            )
    for name, reduce in reducers.items():
        if not callable(reduce):
            raise TypeError(f'keep["{name}"] must be a function of (result, states).')
        if name in (*names, *_NAMES, "run", "step", "row", "cell") or not str(name).isidentifier():
            raise ValueError(f"keep cannot call a function's value {name!r}. Choose an identifier that is not taken.")
    return Outputs(tuple(sorted(set(names))), tuple(sorted(reducers.items())))
