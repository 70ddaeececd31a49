"""The one identity of a problem, for compiled programs and for all that is stored."""

import contextlib
import dataclasses
import functools
import importlib.metadata
import types
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf
from jaxpf import contexts, notices
from jaxpf._kernels.noise import KeyNoise, Noise
from jaxpf._kernels.random import key_words, real_dtype
from jaxpf._tracing import digests, identity, recent
from jaxpf.control import Fixed
from jaxpf.core.data import Data
from jaxpf.core.ladder import round_up
from jaxpf.core.shapes import as_state, fit_observations, probe
from jaxpf.core.spec import OPTIONAL_FIELDS, FilterSpec
from jaxpf.core.state import advance, close_block, start
from jaxpf.distributions import laws
from jaxpf.distributions.base import Composite
from jaxpf.model import Model, Step
from jaxpf.records import Record

Problem = TypeVar("Problem", FilterSpec, Model)

_ANY_COUNT = Fixed(256, draws=0)  # at which a user's stages are traced, so that all counts have one identity
_OF_ONE_PARTICLE = ("initial", "transition", "observation", "proposal", "lookahead", "expectation")
"""The fields whose functions can be tried alone. For any other code a whole step is traced, which takes longer."""
_NO_SETTINGS = frozenset({"params", "capacities"})  # data, and a choice that changes no result


class _NeedsPrevious(BaseException):
    """No ``Exception``, so that it gets past the handlers for laws that have no density."""


class _StepWithoutPrevious(Step):
    @property
    def previous(self) -> Any:  # type: ignore[override]
        raise _NeedsPrevious


def _abstract(tree: Any, rows: bool = False) -> Any:
    """Shapes and types alone; of one row, if the leaves have ``rows``."""

    def one(leaf: Any) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, True) if hasattr(leaf, "dtype") else jnp.result_type(leaf)
        return jax.ShapeDtypeStruct((1, *np.shape(leaf)[1:]) if rows else np.shape(leaf), dtype)

    return jax.tree.map(one, tree)


def _settings(record: Any) -> Any:
    """A record's class and plain static fields, and those of the records in it. None for anything else."""
    if isinstance(record, tuple | list):
        return [_settings(each) for each in record]
    if isinstance(record, set | frozenset):
        return sorted(map(str, record))
    if not dataclasses.is_dataclass(record) or (callable(record) and not isinstance(record, Record)):
        return record if isinstance(record, bool | int | float | str) else None
    traced = {getattr(path[0], "name", "") for path, _ in jax.tree.leaves_with_path(record) if len(path) == 1}
    names = sorted({field.name for field in dataclasses.fields(record)} - traced - _NO_SETTINGS)
    kind = type(record).__name__ if identity.is_own(record) else "the user's"
    return [kind, [(name, _settings(getattr(record, name))) for name in names]]


def _use(remarks: list[Any], law: Any, noise: Noise) -> tuple[Any, Any]:
    """Draw from a law, and do all else with it that some filter does. Laws of other kinds are treated otherwise."""
    law = laws.as_law(law)
    flags = [getattr(law, name, False) is True for name in ("continuous", "is_discrete")]
    package = type(law).__module__.partition(".")[0]
    remarks.append([package, type(law).__name__] if package in ("numpyro", "distrax") else None)
    remarks.append([_settings(law), flags])
    if isinstance(law, Composite):
        value = law._assemble(functools.partial(_use, remarks), noise)[0]
    else:
        value = laws.draw(law, noise)
    if not _follows_from_its_draws(law):
        for method in ("log_prob", "cdf"):
            with contextlib.suppress(Exception):  # many a law has no density, and each says so in its own way
                remarks.append(len(jax.tree.leaves(outcome := getattr(law, method)(value))))
                jax.lax.optimization_barrier(outcome)  # so that the trace shows which values they are
    return value, 0.0


def _follows_from_its_draws(law: Any) -> bool:
    """Whether it is one of jaxpf's families with plain arguments, whose density need not be traced as well."""
    plain = bool | int | float | np.ndarray | np.generic | jax.Array | None
    return identity.is_own(law) and all(isinstance(value, plain) for value in vars(law).values())


def _one_particle(problem: Any, remarks: list[Any], params: Any, data: Data, key: jax.Array) -> Any:
    model = problem if isinstance(problem, Model) else problem.model
    noise, (_, step) = KeyNoise(key), data.at(jnp.int32(0))
    step = _StepWithoutPrevious(*step) if data.observations is None else step
    first = _use(remarks, model.initial(params), noise.fork(0))[0]
    x = _use(remarks, model.transition(params, first, step), noise.fork(1))[0]
    if [leaf.dtype for leaf in jax.tree.leaves(first)] != [leaf.dtype for leaf in jax.tree.leaves(x)]:
        # A filter's states have the types that the transition gives.
        x = as_state(probe(model.replace(params=params), data), first)
        x = _use(remarks, model.transition(params, x, step), noise.fork(1))[0]
    y = _use(remarks, laws.by_coordinate(model.observation(params, x, step)), noise.fork(2))[0]
    found, seen = [first, x, y], y.astype(real_dtype())
    for owner, name, function in identity.functions_of(problem):
        if identity.is_own(owner) and name == "proposal":
            found.append(_use(remarks, function(params, x, seen, step), noise.fork(3))[0])
        elif identity.is_own(owner) and name in ("lookahead", "expectation"):
            found.append(function(x) if name == "expectation" else function(params, x, seen, step))
    return found


def _one_step(spec: FilterSpec, data: Data, key: jax.Array) -> Any:
    shapes = probe(spec.model, data)
    data = jax.tree.map(jnp.asarray, fit_observations(shapes, data))
    state, record = advance(spec, shapes, start(spec, shapes, key_words(key)), data)
    closed = None if state.window is None else close_block(spec, state, state.block_due)
    return jax.tree.leaves((state, closed)), record


def _needs_a_step(problem: Any) -> bool:
    others = any(name not in _OF_ONE_PARTICLE for _, name, _ in identity.functions_of(problem))
    return not isinstance(problem, Model) and (others or bool(identity.other_code(problem)))


@contexts.tracing()
def _trace(problem: Any, data: Data) -> digests.Trace:
    """All the user's code, in every way in which it is used."""
    try:  # few functions read step.previous, and to learn its shape takes another trace
        return _trace_on(problem, data._replace(observations=None))
    except _NeedsPrevious:
        shape = probe(problem if isinstance(problem, Model) else problem.model, data).observation.shape
        return _trace_on(problem, data._replace(observations=jax.ShapeDtypeStruct((1, *shape), real_dtype())))


def _trace_on(problem: Any, data: Data) -> digests.Trace:
    model, remarks = problem if isinstance(problem, Model) else problem.model, list[Any]()
    leaves, form = jax.tree.flatten(problem) if _needs_a_step(problem) else ([], None)
    key = jax.eval_shape(_any_key)

    def trial(params: Any, data: Data, key: jax.Array, leaves: list[Any]) -> Any:
        stepped = None if form is None else _one_step(jax.tree.unflatten(form, leaves), data, key)
        return _one_particle(problem, remarks, params, data, jax.random.clone(key)), stepped

    trace = digests.of_trace(trial, _abstract(model.params), data, key, _abstract(leaves), remarks=remarks)
    return trace._replace(structure=(trace.structure, jax.tree.structure((model.params, data))))


def _any_key() -> jax.Array:
    return jax.random.key(0, impl="threefry2x32")


def _one_row(data: Data) -> Data:
    return _abstract(Data(data.observations, inputs=data.inputs), rows=True)


def identified(problem: Problem, data: Data) -> Problem:
    """A model or a filter as its code is now. Every entry point passes its own through this before any ``jit``.

    Of ``data``, only the shapes and types of one row matter.
    """
    rows = Data(data.observations, inputs=data.inputs)
    leaves, form = jax.tree.flatten(rows)
    row_types = tuple((np.shape(leaf)[1:], getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
    return recent.pinned_again(problem, (form, row_types), functools.partial(_pinned, problem, data))


def _pinned(problem: Problem, data: Data) -> Problem:
    if identity.is_fixed(problem):
        return problem
    row = _one_row(data)
    leaves, form = jax.tree.flatten(row)
    trial = functools.partial(_trace_for, problem, row)
    return _at_the_count_of(problem, identity.pinned(_at_any_count(problem), trial, (form, tuple(leaves))))


def _trace_for(given: Any, row: Data, at_any_count: Any) -> digests.Trace:
    try:
        return _trace(at_any_count, row)
    except Exception:  # a user's stages may work only at some counts
        return _trace(_at_the_count_of(given, at_any_count), row)


def _at_the_count_of(given: Any, problem: Any) -> Any:
    """The inverse of ``_at_any_count``."""
    if isinstance(problem, Model):
        return problem
    options = given.options
    problem = problem.with_options(capacities=options.capacities, assess=options.assess, keep=options.keep)
    return problem.replace(controller=given.controller) if identity.is_fixed(given.controller) else problem


def _at_any_count(problem: Any) -> Any:
    """Without jaxpf's own controller, ladder and choice of fields, which are no part of the user's code."""
    if isinstance(problem, Model):
        return problem
    problem = problem.with_options(keep=frozenset(OPTIONAL_FIELDS))
    if not identity.is_fixed(problem.controller):
        return problem.with_options(capacities=(round_up(problem.controller.maximum),))
    return problem.replace(controller=_ANY_COUNT).with_options(capacities=(_ANY_COUNT.count,), assess=False)


def closes_over_tracers(problem: FilterSpec | Model) -> bool:
    """Whether the functions of an identified problem close over values that a caller is tracing."""
    initial = (problem if isinstance(problem, Model) else problem.model).initial  # all of them have one identity
    if isinstance(initial, types.FunctionType):  # so nothing was pinned
        return False
    found = initial.identity if isinstance(initial, identity.Pinned) else identity.identity_of(problem)
    return found.closes_over_tracers


def require_same_code(problem: FilterSpec | Model, data: Data) -> None:
    """Refuse an identified problem that traces otherwise in this process than in the one that sent it."""
    here = identified(problem, data)  # type: ignore[type-var]
    if identity.identity_of(here).digest != identity.identity_of(problem).digest:
        raise RuntimeError(
            "The model is not the same on a Dask worker as here. A worker imports a module for itself, and so misses "
            "what was changed in it since. Make such values parameters, or restart the workers; and give them the "
            "same versions of jaxpf and JAX."
        )


def code_digest(problem: FilterSpec | Model, data: Data) -> tuple[str, bool]:
    """The identity of the code for a file, and whether a callback hides part of that code.

    It covers the model and the kind and settings of the filter, but no array that the problem holds: see
    ``digests.of_values``. It is the same in every process, under the same versions of jaxpf and JAX.
    """
    trace = _trace_for(problem, _one_row(data), _at_any_count(identified(problem, data)))  # type: ignore[type-var]
    return digests.of_text(repr((trace.digest, _settings(problem)))), trace.calls_host


@functools.cache
def versions() -> dict[str, str]:
    """Of the libraries that digests of code, and random numbers, depend on."""
    return {"jaxpf": jaxpf.__version__} | {name: importlib.metadata.version(name) for name in ("jax", "jaxlib")}


def warn_of_unseen_code(store: object) -> None:
    """Say that ``store`` is being reused although the code that filled it could not be compared in full."""
    notices.warn(
        f"{store} is being reused, but the model calls Python through a callback, whose code jaxpf cannot compare. If "
        "that code or what it reads has changed, the stored results are those of the old code: start afresh."
    )
