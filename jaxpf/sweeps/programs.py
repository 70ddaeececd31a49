"""The compiled programs of a sweep, and what they are given."""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf import contexts
from jaxpf._kernels.programs import lower_for_one_thread
from jaxpf.core.data import Data
from jaxpf.core.spec import FilterSpec
from jaxpf.inference.run import filter_series
from jaxpf.inference.simulate import simulate_series
from jaxpf.model import Model
from jaxpf.records import Record, static
from jaxpf.results.result import Result
from jaxpf.sweeps import thread_contexts
from jaxpf.sweeps.outputs import Outputs

_WIDE = ("xla_cpu_prefer_vector_width", 512)  # XLA stops at 256 bits unless asked, and filters gain from all there are
_ONE_THREAD = ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")


@functools.cache
def _is_known(name: str, value: Any, where: Any) -> bool:
    """Whether this XLA takes a compiler option. No program needs one, and any release may drop them."""
    try:
        jax.jit(lambda: 0, out_shardings=where).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


class Compiled(NamedTuple):
    """A program for one device, which takes the arguments that are not static."""

    executable: jax.stages.Compiled
    outputs: Any
    """Their shapes and types."""
    total_bytes: int
    """What a call holds: its arguments, outputs and temporaries."""
    temporary_bytes: int

    def __call__(self, *arguments: Any) -> Any:
        with contexts.marks_allowed():
            return self.executable(*arguments)


def abstract(tree: Any, where: jax.sharding.Sharding) -> Any:
    """The shapes and types that the arrays of ``tree`` have on a device."""

    def one(leaf: Any) -> jax.ShapeDtypeStruct:
        like = leaf if hasattr(leaf, "weak_type") else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(like.shape, like.dtype, weak_type=like.weak_type, sharding=where)

    return jax.tree.map(one, tree)


class Program:
    """``jax.jit`` for threads: one that needs a program which another is compiling waits, and does not repeat that.

    A ``wide`` one uses a CPU's widest vectors, which can change the order of sums. One for ``one_thread`` takes
    just ``Inputs``, and is compiled in the form that is fastest there.
    """

    def __init__(
        self, function: Callable[..., Any], wide: bool = False, one_thread: bool = False, **options: Any
    ) -> None:
        self._jitted, self._fixed = jax.jit(function, **options), len(options.get("static_argnums", ()))
        self._wide, self._one_thread, self._lookup = wide, one_thread, threading.Lock()
        self._slot: Any = functools.lru_cache(maxsize=256)(lambda *signature: (threading.Lock(), []))

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)(*arguments[self._fixed :])

    def compiled(self, *arguments: Any) -> Compiled:
        """The program for arguments like these, which may be abstract, under this thread's JAX settings."""
        fixed, (leaves, form) = arguments[: self._fixed], jax.tree.flatten(arguments[self._fixed :])
        where = next(leaf.sharding for leaf in leaves if hasattr(leaf, "sharding"))
        shapes = tuple((leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)) for leaf in leaves)
        with self._lookup:
            lock, compiled = self._slot(fixed, form, shapes, where, thread_contexts.cache_key())
        with lock:
            if not compiled:
                compiled.append(self._compile(fixed, abstract(arguments[self._fixed :], where), where))
        return compiled[0]

    def _compile(self, fixed: tuple[Any, ...], arguments: tuple[Any, ...], where: Any) -> Compiled:
        crowded = any(isinstance(given, Inputs) and given.crowded for given in arguments)
        on_cpu = all(device.platform == "cpu" for device in where.device_set)
        wishes: list[Any] = [_WIDE] * self._wide + [_ONE_THREAD] * crowded if on_cpu else []
        traced = self._jitted.trace(*fixed, *arguments)
        capacity = arguments[0].spec.options.capacities[-1] if self._one_thread else 0
        if capacity and (lowered := lower_for_one_thread(self._jitted, arguments, capacity, *where.device_set)):
            executable = lowered.compile()
        else:
            executable = traced.lower().compile(dict(wish for wish in wishes if _is_known(*wish, where)))
        outputs = jax.tree.unflatten(executable.out_tree, abstract(list(traced.jaxpr.out_avals), where))
        sizes: Any = executable.memory_analysis()
        if sizes is None:  # a platform that gives no figures still backs off when it runs out
            return Compiled(executable, outputs, 0, 0)
        held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
        return Compiled(executable, outputs, held + sizes.temp_size_in_bytes, sizes.temp_size_in_bytes)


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


def over_runs(function: Callable[..., Any], *arguments: Any) -> Any:
    """``vmap``, except that one run is called plainly, which is faster than a batch of one."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], arguments)))


def _each_path(function: Callable[[jax.Array], Any], runs: int, platform: str) -> Any:
    """A CPU goes one path at a time, and so rounds exactly as ``simulate`` does: chaos would magnify any difference."""
    return lax.map(function, jnp.arange(runs)) if platform == "cpu" else jax.vmap(function)(jnp.arange(runs))


@program(static_argnums=(0,))
def run_keys(generator: Any, words: jax.Array, runs: jax.Array) -> jax.Array:
    """Each run's key. One at a time, as some generators draw differently under ``vmap``."""
    key = jax.random.wrap_key_data(words, impl=generator)
    return lax.map(lambda run: jax.random.fold_in(key, run), runs)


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
