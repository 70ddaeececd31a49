"""A likelihood as a function of unbounded coordinates."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf import checks
from jaxpf._kernels.random import key_words
from jaxpf._runtime.counts import for_nearby_counts
from jaxpf.control import Fixed
from jaxpf.core.filter import Filter
from jaxpf.core.ladder import round_up
from jaxpf.fitting.coordinates import Space, with_values
from jaxpf.fitting.ranges import find_ranges
from jaxpf.inference.arguments import require_model, shapes_and_data
from jaxpf.inference.likelihood import filters_of, unbiased_filter
from jaxpf.inference.precision import remark_on_precision
from jaxpf.inference.stacked import Stacked, differs, stacked
from jaxpf.model import Model
from jaxpf.panel import Panel
from jaxpf.records import Record


class Problem(Record):
    """Series, the parameters that are free in them, and the source of all the random numbers."""

    series: Stacked
    space: Space
    words: jax.Array
    """Of the user's key."""

    @property
    def capacity(self) -> int:
        """The most particles that a filter has."""
        return self.series.spec.options.capacities[-1]

    @property
    def steps(self) -> int:
        """Of all the series."""
        return int(np.sum(self.series.lengths))

    @property
    def seed(self) -> np.ndarray:
        """For the choices that NumPy makes."""
        return np.asarray(self.words)

    def params(self, point: jax.Array) -> Any:
        """The model's parameters at a point."""
        return self.space.params(self.space.split(point), self.series.spec.model.params)

    def key_for(self, *numbers: Any) -> jax.Array:
        """A key of its own for each sequence of numbers."""
        key = jax.random.wrap_key_data(self.words, impl="threefry2x32")
        for number in numbers:
            key = jax.random.fold_in(key, jnp.asarray(number).astype(jnp.uint32))
        return key

    def log_likelihood(self, point: jax.Array, key: jax.Array, together: bool = False) -> jax.Array:
        """One filter's estimate."""
        value = self.series.log_likelihood(self.params(point), key, together)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def with_filter(self, filter: Filter) -> "Problem":
        """The same with another filter."""
        return self.replace(series=self.series.replace(spec=self.series.spec.replace(filter=filter)))

    def with_count(self, count: int, exactly: bool = False) -> "Problem":
        """The same with a fixed count. Nearby counts share their programs, unless it is to be ``exactly`` fixed."""
        spec = self.series.spec
        spec = spec.with_options(assess=False, capacities=(round_up(count),)).replace(controller=Fixed(count, draws=0))
        return self.replace(series=self.series.replace(spec=spec if exactly else for_nearby_counts(spec)))


def params_at(problem: Problem, points: np.ndarray) -> Any:
    """The parameters at many points, in NumPy."""
    params = problem.series.spec.model.params
    rows = with_values(params, problem.space.values(np.asarray(points, float)))
    return jax.tree.map(
        lambda row, own: np.broadcast_to(row, (len(points), *own.shape)).astype(own.dtype), rows, params
    )


def checked_series(what: str, key: Any, model: Model, observations: Any, particles: Any, options: Any) -> Stacked:
    """Check the arguments that ``fit`` and its kin share with ``log_likelihood``."""
    if checks.is_traced((key, model, observations)):
        raise TypeError(f"{what} decides when to stop, so it cannot run under jit, vmap or grad.")
    particles = 1 if particles is None else particles
    if isinstance(observations, Panel):
        filters, names = filters_of(key, model, observations, particles=particles, **options), tuple(observations)
        if differs(filters):
            raise ValueError("The series differ in their columns, times, inputs or options. Give all the same kinds.")
    else:
        filters, names = [unbiased_filter(model, observations, particles, options)], None
    shapes_and_data(*filters[0], len(filters[0][1].observations))
    remark_on_precision(filters[0][0].model, filters[0][1])
    if all(np.isnan(data.observations).all() for _, data in filters):
        raise ValueError("Every observation is missing, so there is nothing to fit to.")
    return stacked(require_model(model).params, filters, names)


def make_problem(
    key: Any,
    series: Stacked,
    free: Any = None,
    fixed: Any = (),
    positive: Any = (),
    bounds: Mapping[str, Any] | None = None,
) -> Problem:
    """A sampler's problem: the free parameters and their ranges are chosen as ``fit`` documents."""
    space = find_ranges(series, free, fixed, positive, bounds, for_sampler=True).space
    return Problem(series, space, key_words(checks.random_key(key)))
