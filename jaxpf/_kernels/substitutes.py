"""Give a few of JAX's own operations a form for CPUs, wherever a model applies them to all particles."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jaxpf._kernels import arithmetic
from jaxpf._kernels.dispatch import as_kernel
from jaxpf._kernels.sums import WIDTH

_RANDOM: dict[core.Primitive, Callable[..., jax.Array]] = {
    core.primitives.random_bits_p: arithmetic.random_bits,
    core.primitives.random_fold_in_p: arithmetic.random_fold_in,
    core.primitives.random_split_p: arithmetic.random_split,
}
_USUAL = {"bit_width": 32, "num_streams": 1}
"""An operation with any other setting, as a later JAX may add, stays JAX's own."""


def _cpu_form(equation: core.JaxprEqn) -> Callable[..., jax.Array] | None:
    if equation.primitive is not lax.pow_p and equation.primitive not in _RANDOM:
        return None
    if any(name != "shape" and value != _USUAL.get(name) for name, value in equation.params.items()):
        return None
    types: list[Any] = [variable.aval for variable in equation.invars]
    if equation.primitive is lax.pow_p:
        exponent = equation.invars[1]
        is_product = isinstance(exponent, core.Literal) and exponent.val % 1 == 0  # which the compiler multiplies out
        in_float32 = all(each.dtype == np.float32 for each in types)
        return arithmetic.power if in_float32 and not is_product and max(each.size for each in types) >= WIDTH else None
    is_threefry = str(types[0].dtype) == "key<fry>" and jax.threefry_partitionable.value
    return _RANDOM[equation.primitive] if is_threefry and not jax.debug_key_reuse.value else None


def _substitute(equation: core.JaxprEqn) -> core.JaxprEqn:
    if cpu := _cpu_form(equation):
        return as_kernel(equation, cpu)
    params = {name: _within(value) for name, value in equation.params.items()}
    changed = any(params[name] is not value for name, value in equation.params.items())
    return equation.replace(params=params) if changed else equation


def _within(value: Any) -> Any:
    """An equation's parameter with the substitutes made: the very same object if there are none to make."""
    if isinstance(value, core.Jaxpr):
        parts, rebuild = value.eqns, lambda equations: value.replace(eqns=equations)
        new = list(map(_substitute, parts))
    elif isinstance(value, core.ClosedJaxpr):
        parts, rebuild = [value.jaxpr], lambda jaxprs: value.replace(jaxpr=jaxprs[0])
        new = list(map(_within, parts))
    elif type(value) is tuple:
        parts, rebuild = list(value), tuple
        new = list(map(_within, parts))
    else:
        return value
    return value if all(a is b for a, b in zip(new, parts, strict=True)) else rebuild(new)


def with_substitutes(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function`` of pytrees of arrays. Its derivatives, and what it does on an accelerator, stay as they are."""

    @functools.wraps(function)
    def substituted(*arguments: Any) -> Any:
        traced, outputs = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(outputs), core.jaxpr_as_fun(_within(traced))())

    return substituted
