"""A filter's records, with the right derivatives or a refusal."""

import functools
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxpf import contexts
from jaxpf._autodiff.forward import jvp
from jaxpf._autodiff.methods import DATA_NAMES, captured_tracers, choose_method, parameter_names
from jaxpf._autodiff.primitives import batched_with, is_real, refuse, without_derivative
from jaxpf._autodiff.replay import replay
from jaxpf._tracing.jumps import CLOSED_OVER
from jaxpf.control import Fixed
from jaxpf.core.data import Data
from jaxpf.core.loop import filter_whole
from jaxpf.core.shapes import Shapes
from jaxpf.core.spec import FilterSpec
from jaxpf.core.step import Records
from jaxpf.filters.optimal_transport import OptimalTransport

RETRIES_BIAS = (
    "This controller retries steps after seeing their outcome. That has no gradient, and except under Alive it "
    "biases the likelihood. Use a fixed count, a block controller, or control.Auto(retries=False)."
)
_RULE_LOST = (
    "JAX has dropped the filter's derivative rule, as it does inside a loop that it has already differentiated by "
    "something else. Differentiate by all the inputs at once, or call the filter outside that loop."
)
_DIFFERENTIABLE = ("log_predictive", "mean", "variance", "expectation")


def differentiable_records(spec: FilterSpec, shapes: Shapes, key: jax.Array, data: Data) -> Records:
    """What ``filter_whole`` gives. Only a call that is differentiated pays for more."""
    captured = captured_tracers(spec, shapes, data)

    def refused(reason: str, spec: FilterSpec, key: jax.Array, data: Data) -> Records:
        # Tied to the arguments too: where the model only jumps, no derivative would reach the records.
        return refuse(reason, (filter_whole(spec, shapes, key, data), spec.model, data, captured))[0]

    if spec.controller.depth:
        return refused(RETRIES_BIAS, spec, key, data)
    if spec.filter._no_gradient:
        return refused(spec.filter._no_gradient, spec, key, data)
    if not captured:
        filtered = jax.custom_jvp(lambda *arguments: _batched_alike(arguments, refused(_RULE_LOST, *arguments)))
        filtered.defjvp(functools.partial(_derivative, shapes), symbolic_zeros=True)
        return filtered(spec, key, data)

    # A derivative rule could not reach what is closed over. Without one, all parameters are taken to vary.
    sources = [
        CLOSED_OVER,
        *jax.tree.leaves((parameter_names(spec.model.params), parameter_names(spec.filter, "filter"))),
    ]
    method = choose_method(spec, shapes, data, sources)
    if reason := method.objection(sources, 1):
        return refused(reason, spec, key, data)
    data = Data(*(_guarded(method.objection([name], 1), rows) for name, rows in zip(DATA_NAMES, data, strict=True)))
    given = _without_gradients(spec, shapes, key, data)
    records = _joined(given, replay(spec, shapes, key, data, given["num_particles"], method.by_density))
    return _guarded(method.objection(sources, 2), records, order=2)


def _known_counts(spec: FilterSpec, data: Data) -> Records:
    if type(spec.controller) is not Fixed:
        return {}
    return {"num_particles": jnp.full(len(data.observations), spec.controller.count, jnp.int32)}


def _batched_alike(arguments: tuple[FilterSpec, jax.Array, Data], records: Records) -> Records:
    """The filter and its derivative rule must put a batch on the same axes. JAX assumes so, and does not check."""
    records = records | _known_counts(arguments[0], arguments[2])
    return {name: batched_with(arguments if name in _DIFFERENTIABLE else (), rows) for name, rows in records.items()}


def _guarded(reason: str | None, tree: Any, order: int = 1) -> Any:
    return tree if reason is None else refuse(reason, tree, order)


@contexts.tracing()
def _without_gradients(spec: FilterSpec, shapes: Shapes, key: jax.Array, data: Data) -> Records:
    """Whatever ``replay`` cannot give, such as adapted counts, comes from a pass of its own."""
    options, records = spec.options, {}
    if options.assess or options.quantiles or options.history or options.error_bars:
        records = lax.stop_gradient(filter_whole(lax.stop_gradient(spec), shapes, key, lax.stop_gradient(data)))
    return records | _known_counts(spec, data)


def _joined(given: Records, replayed: Records) -> Records:
    records = given | replayed
    source = records["log_predictive"].sum()

    def flagged(leaf: jax.Array) -> jax.Array:
        return without_derivative(leaf, source) if is_real(leaf) else leaf

    return {name: rows if name in _DIFFERENTIABLE else jax.tree.map(flagged, rows) for name, rows in records.items()}


def _names(spec: FilterSpec, data: Data) -> list[str]:
    """A name for each leaf of ``(spec, key, data)``: empty for those that the model does not see."""
    blank = jax.tree.map(lambda _: "", spec)
    named = blank.replace(
        model=spec.model.replace(params=parameter_names(spec.model.params)),
        filter=parameter_names(spec.filter, "filter"),
    )
    rows = [[name] * len(jax.tree.leaves(field)) for name, field in zip(DATA_NAMES, data, strict=True)]
    return jax.tree.leaves((named, "", rows))


def _derivative(shapes: Shapes, primals: Any, tangents: Any) -> Any:
    """Differentiate by just the arguments that vary: others may be thresholds, or sit where a slope is infinite."""
    (leaves, structure), directions, (spec, _, data) = jax.tree.flatten(primals), jax.tree.leaves(tangents), primals
    varies = [is_real(leaf) and not isinstance(d, SymbolicZero) for leaf, d in zip(leaves, directions, strict=True)]
    names = _names(spec, data)
    sources = set(compress(names, varies))
    method = choose_method(spec, shapes, data, sources)
    if reason := method.objection(sources, 1):
        raise ValueError(reason)
    # Whatever differentiates these in turn takes a second derivative.
    leaves = [_guarded(method.objection([name], 2), leaf) for name, leaf in zip(names, leaves, strict=True)]

    given = _without_gradients(spec, shapes, primals[1], data)

    def of_varied(*values: Any) -> Records:
        rest = iter(values)
        spec, key, data = jax.tree.unflatten(
            structure, [next(rest) if flag else leaf for flag, leaf in zip(varies, leaves, strict=True)]
        )
        return replay(spec, shapes, key, data, given["num_particles"], method.by_density)

    # Sinkhorn's matrices cost more to carry forward, once for each parameter, than to compute again.
    differentiate: Any = jax.jvp if isinstance(spec.filter, OptimalTransport) else jvp
    replayed, changes = differentiate(of_varied, list(compress(leaves, varies)), list(compress(directions, varies)))
    records, changes = jax.jvp(functools.partial(_joined, given), [replayed], [changes])
    return _batched_alike(primals, records), changes
