"""Operations that leave values alone and act on derivatives.

They are primitives, because JAX drops a ``custom_jvp`` rule inside a loop that it has linearised, and a second
derivative would then be silently wrong.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxpf._tracing.jumps import is_real


def _elementwise(name: str, function: Any) -> core.Primitive:
    primitive = core.Primitive(f"jaxpf_{name}")
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda value: value)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    batching.defvectorized(primitive)
    return primitive


_tangent_only = _elementwise("tangent_only", jnp.zeros_like)
ad.defjvp(_tangent_only, lambda tangent, value: tangent)


def tangent_only(value: Any) -> jax.Array:
    """Zero, with all the derivatives of ``value``, even where that is infinite."""
    return _tangent_only.bind(jnp.asarray(value))


def gated(function: Callable[[], jax.Array], passes: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """``function()``, whose derivative is 0 unless its value ``passes``, even where it would be infinite or NaN.

    The gate is put on the traced values that the function closes over. It must not be put on the objects that hold
    them: a law need not come back from ``jax.tree.map`` as it was. NumPyro's then no longer checks its support.
    """
    traced = jax.make_jaxpr(function)()

    def value_at(constants: Any) -> jax.Array:
        return jax.core.eval_jaxpr(traced.jaxpr, constants)[0]

    is_open = passes(lax.stop_gradient(value_at(traced.consts)))

    def gate(value: Any) -> Any:
        varies = isinstance(value, jax.core.Tracer) and is_real(value)
        return jnp.where(is_open, value, lax.stop_gradient(value)) if varies else value

    # A backward pass needs the gate before the function, and a forward pass the one after it.
    return gate(value_at([gate(value) for value in traced.consts]))


def _refuse_derivative(values: Any, tangents: Any, reason: str, order: int) -> Any:
    if order == 1:
        raise ValueError(reason)
    return _refused.bind(*values, reason=reason, order=order - 1), list(tangents)


_refused = core.Primitive("jaxpf_refused")
_refused.multiple_results = True
_refused.def_impl(lambda *values, **_: values)
_refused.def_abstract_eval(lambda *values, **_: values)
mlir.register_lowering(_refused, lambda context, *values, **_: values)
batching.primitive_batchers[_refused] = lambda values, axes, **params: (_refused.bind(*values, **params), axes)
ad.primitive_jvps[_refused] = _refuse_derivative


def refuse(reason: str, tree: Any, order: int = 1) -> Any:
    """``tree``, unless something differentiates it ``order`` times: that raises ``ValueError(reason)``."""
    leaves, structure = jax.tree.flatten(tree)
    places = [place for place, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer) and is_real(leaf)]
    guarded = _refused.bind(*(leaves[place] for place in places), reason=reason, order=order) if places else []
    for place, leaf in zip(places, guarded, strict=True):
        leaves[place] = leaf
    return jax.tree.unflatten(structure, leaves)


def _batch_first(values: Any, axes: Any) -> Any:
    size = next(value.shape[axis] for value, axis in zip(values, axes, strict=True) if axis is not None)
    first = (
        jnp.broadcast_to(values[0], (size, *values[0].shape))
        if axes[0] is None
        else jnp.moveaxis(values[0], axes[0], 0)
    )
    return _aligned.bind(first, *values[1:]), 0


_aligned = core.Primitive("jaxpf_aligned")
_aligned.def_impl(lambda value, *_: value)
_aligned.def_abstract_eval(lambda value, *_: value)
mlir.register_lowering(_aligned, lambda context, value, *_: [value])
batching.primitive_batchers[_aligned] = _batch_first
ad.primitive_jvps[_aligned] = lambda values, tangents: (_aligned.bind(*values), tangents[0])


def batched_with(arguments: Any, outputs: Any) -> Any:
    """``outputs``. A ``vmap`` over them, or over ``arguments``, maps them along their first axis."""
    leaves = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.core.Tracer)]
    return jax.tree.map(lambda output: _aligned.bind(output, *leaves), outputs)


_NOT_DIFFERENTIABLE = (
    "Quantiles, histories, PITs, p-values, the ESS and error bars have no consistent gradient. Differentiate "
    "log_likelihood, log_predictive, mean, variance or expectation, or wrap the value in jax.lax.stop_gradient."
)


def _refuse_transpose(cotangent: Any, _: Any) -> list[None]:
    if not isinstance(cotangent, ad.Zero):
        raise ValueError(_NOT_DIFFERENTIABLE)
    return [None]


# A linear map that gives NaN and has no transpose. A derivative rule cannot raise in its place: the rule runs for all
# of a function's outputs, whether or not they are used.
_undefined = _elementwise("undefined_tangent", lambda tangent: tangent * jnp.nan)
ad.deflinear2(_undefined, _refuse_transpose)


@jax.custom_jvp
def without_derivative(value: jax.Array, source: jax.Array) -> jax.Array:
    """``value``, whose derivative by the scalar ``source`` is NaN in forward mode and an error in reverse mode."""
    return value


@without_derivative.defjvp
def _undefined_tangent(primals: Any, tangents: Any) -> Any:
    value = primals[0]
    return value, jnp.broadcast_to(_undefined.bind(tangents[1]).astype(value.dtype), value.shape)
