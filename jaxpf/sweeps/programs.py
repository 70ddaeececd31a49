"""The compiled programs of a sweep, and what they are given."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf._runtime.programs import Compiled, compiled, over_runs
from jaxpf.core.data import Data
from jaxpf.core.spec import FilterSpec
from jaxpf.inference.run import filter_series
from jaxpf.inference.simulate import simulate_series
from jaxpf.model import Model
from jaxpf.records import Record, static
from jaxpf.results.result import Result
from jaxpf.sweeps.outputs import Outputs


class Program:
    """A function of a group of runs, compiled for the device that its arguments are on.

    A ``wide`` one uses a CPU's widest vectors. One for ``one_thread`` takes just ``Inputs``, and is compiled in the
    form that is fastest there. Other options are those of ``jax.jit``.
    """

    def __init__(
        self, function: Callable[..., Any], wide: bool = False, one_thread: bool = False, **options: Any
    ) -> None:
        self._jitted, self._fixed = jax.jit(function, **options), len(options.get("static_argnums", ()))
        self._wide, self._one_thread = wide, one_thread

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)(*arguments[self._fixed :])

    def compiled(self, *arguments: Any) -> Compiled:
        """The program for arguments like these, which may be abstract. It takes those that are not static."""
        fixed, given = arguments[: self._fixed], arguments[self._fixed :]
        (device,) = next(leaf.sharding for leaf in jax.tree.leaves(given) if hasattr(leaf, "sharding")).device_set
        crowded = any(isinstance(each, Inputs) and each.crowded for each in given)
        capacity = given[0].spec.options.capacities[-1] if self._one_thread else 0
        return compiled(self._jitted, given, device, capacity=capacity, wide=self._wide, crowded=crowded, fixed=fixed)


def program(**options: Any) -> Callable[[Callable[..., Any]], Program]:
    """Make a function a ``Program``, with these options of its own and of ``jax.jit``."""
    return functools.partial(Program, **options)


class Inputs(Record):
    """A group of runs, on one device."""

    spec: FilterSpec
    """The leaves marked in ``varies`` have a row for each run."""
    data: Data
    keys: jax.Array
    simulated: Any
    """Observations with a row for each run, or None where ``data`` has those of all."""
    varies: tuple[bool, ...] = static()
    steps: int = static()
    first_capacity: int = static()
    platform: str = static()
    crowded: bool = static()
    """Whether every core has runs of its own, so that sharing a kernel between cores would only cost time."""

    def of(self, run: Any) -> tuple[FilterSpec, Data]:
        """One run's filter and data."""
        leaves, form = jax.tree.flatten(self.spec)
        spec = jax.tree.unflatten(
            form, [leaf[run] if varies else leaf for leaf, varies in zip(leaves, self.varies, strict=True)]
        )
        return spec, self.data if self.simulated is None else self.data._replace(observations=self.simulated[run])


def key_of(keys: jax.Array, run: jax.Array) -> jax.Array:
    """One run's key. Its simulation and its filter both use it, by design, and draw different numbers from it."""
    return jax.random.clone(keys)[run]


def _each_path(function: Callable[[jax.Array], Any], runs: int, platform: str) -> Any:
    """A CPU goes one path at a time, and so rounds exactly as ``simulate`` does: chaos would magnify any difference."""
    return lax.map(function, jnp.arange(runs)) if platform == "cpu" else jax.vmap(function)(jnp.arange(runs))


@program(static_argnums=(0,))
def run_keys(generator: Any, words: jax.Array, runs: jax.Array, series: jax.Array | None) -> jax.Array:
    """Each run's key, or its key for one series of a panel."""

    def one(run: jax.Array) -> jax.Array:
        key = jax.random.fold_in(jax.random.wrap_key_data(words, impl=generator), run)
        return key if series is None else jax.random.fold_in(key, series)

    return lax.map(one, runs)  # one at a time, as some generators draw differently under vmap


@program(static_argnums=(0, 1))
def simulate_shared(steps: int, platform: str, keys: jax.Array, truth: Model, data: Data) -> tuple[Any, jax.Array]:
    """States and observations from one model."""
    return _each_path(lambda run: simulate_series(key_of(keys, run), truth, data, steps), len(keys), platform)


@program()
def simulate_own(inputs: Inputs) -> tuple[Any, jax.Array]:
    """States and observations from each run's own model."""

    def one(run: jax.Array) -> Any:
        return simulate_series(key_of(inputs.keys, run), inputs.of(run)[0].model, inputs.data, inputs.steps)

    return _each_path(one, len(inputs.keys), inputs.platform)


@program(wide=True, static_argnums=(0,))
def run_together(outputs: Outputs, inputs: Inputs, states: Any) -> dict[str, Any]:
    """Filter runs that share one capacity, and reduce their results."""

    def one(run: jax.Array) -> dict[str, Any]:
        spec, data = inputs.of(run)
        result = filter_series(spec, key_of(inputs.keys, run), data)
        return outputs.arrays(result, jax.tree.map(lambda leaf: leaf[run], states), data.observations)

    return over_runs(one, jnp.arange(len(inputs.keys)))


@program(one_thread=True)
def run_in_turn(inputs: Inputs) -> Result:
    """Filter runs one after another, each on its own ladder."""

    def one(run: jax.Array) -> Result:
        spec, data = inputs.of(run)
        return filter_series(spec, key_of(inputs.keys, run), data)

    return lax.map(one, jnp.arange(len(inputs.keys)))


@program(static_argnums=(0,))
def reduce_results(outputs: Outputs, results: Result, inputs: Inputs, states: Any) -> dict[str, Any]:
    """Reduce the results of a pool, or of runs taken in turn."""

    def one(result: Result, states: Any, run: jax.Array) -> dict[str, Any]:
        return outputs.arrays(result, states, inputs.of(run)[1].observations)

    return jax.vmap(one)(results, states, jnp.arange(len(inputs.keys)))
