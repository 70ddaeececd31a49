"""One series or a panel as one set of arrays, so that a single compiled filter serves them all."""

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf import checks
from jaxpf.core.data import Data
from jaxpf.core.spec import FilterSpec
from jaxpf.inference.run import filter_series
from jaxpf.panel import is_panel
from jaxpf.records import Record, static


class Stacked(Record):
    """A filter, and its series along a leading axis. The model's ``params`` may hold a ``Panel`` of values."""

    spec: FilterSpec
    data: Data
    """Each is padded to the longest with missing observations."""
    lengths: Any
    names: tuple[Hashable, ...] | None = static()
    """None for one series that is no panel."""

    def own(self, params: Any, number: Any) -> Any:
        """The parameters as series ``number`` sees them."""

        def picked(node: Any) -> Any:
            if not is_panel(node):
                return node
            return jax.tree.map(lambda *each: jnp.stack(each)[number], *(node[name] for name in self.names or ()))

        return jax.tree.map(picked, params, is_leaf=is_panel)

    def series(self, params: Any, number: Any) -> tuple[FilterSpec, Data]:
        """The filter and the data of series ``number``."""
        model = self.spec.model.replace(params=self.own(params, number))
        return self.spec.replace(model=model), jax.tree.map(lambda rows: jnp.asarray(rows)[number], self.data)

    def log_predictive(self, params: Any, key: jax.Array) -> jax.Array:
        """Each step's log-density, with axes (series, step) and 0 in the padding. The series are filtered in turn."""
        if self.names is None:
            return self._terms(params, 0, key)[None]
        numbers = jnp.arange(len(self.names))
        return lax.map(lambda number: self._terms(params, number, jax.random.fold_in(key, number)), numbers)

    def _terms(self, params: Any, number: Any, key: jax.Array) -> jax.Array:
        spec, data = self.series(params, number)
        terms = filter_series(spec, key, data).log_predictive
        return jnp.where(jnp.arange(len(terms)) < jnp.asarray(self.lengths)[number], terms, 0)

    def log_likelihood(self, params: Any, key: jax.Array, together: bool = True) -> jax.Array:
        """Summed over the series, which are filtered ``together`` as a batch, or else in turn."""

        def one(number: Any, key: jax.Array) -> jax.Array:
            return self._terms(params, number, key).sum()

        if self.names is None:
            spec, data = self.series(params, 0)
            return filter_series(spec, key, data).log_likelihood
        numbers = jnp.arange(len(self.names))
        rows = numbers, lax.map(lambda number: jax.random.fold_in(key, number), numbers)
        return (jax.vmap(one)(*rows) if together else lax.map(lambda row: one(*row), rows)).sum()


def differs(filters: list[tuple[FilterSpec, Data]]) -> bool:
    """Whether the series differ in more than their parameters' values, their data and their lengths."""

    def form(spec: FilterSpec, data: Data) -> Any:
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(spec)] + [row.shape[1:] for row in jax.tree.leaves(data)]
        return jax.tree.structure((spec, data)), shapes

    def settings(spec: FilterSpec) -> list[Any]:
        return jax.tree.leaves(spec.replace(model=None))

    first = filters[0][0]
    return any(
        form(spec, data) != form(*filters[0])
        or any(
            a is not b and (checks.is_traced((a, b)) or a != b)
            for a, b in zip(settings(spec), settings(first), strict=True)
        )
        for spec, data in filters
    )


def stacked(params: Any, filters: list[tuple[FilterSpec, Data]], names: tuple[Hashable, ...] | None) -> Stacked:
    """The checked ``filters`` of the series. Padding repeats the last time and inputs, at which the model works."""
    xp: Any = jnp if checks.is_traced([data for _, data in filters]) else np
    lengths = np.array([len(data.observations) for _, data in filters], np.int32)

    def pad(rows: Any, **how: Any) -> Any:
        return xp.pad(rows, [(0, lengths.max() - len(rows))] + [(0, 0)] * (rows.ndim - 1), **how)

    def padded(data: Data) -> Data:
        rest = jax.tree.map(lambda rows: pad(rows, mode="edge"), data._replace(observations=None))
        return rest._replace(observations=pad(data.observations, constant_values=np.nan))

    spec = filters[0][0]
    spec = spec.replace(model=spec.model.replace(params=jax.tree.map(lambda a: checks.array("params", a), params)))
    return Stacked(
        spec, jax.tree.map(lambda *rows: xp.stack(rows), *(padded(data) for _, data in filters)), lengths, names
    )
