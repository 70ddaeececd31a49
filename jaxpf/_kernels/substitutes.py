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
from jaxpf._tracing.walk import rewritten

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
        if any(each.dtype != np.float32 for each in types) or max(each.size for each in types) < WIDTH:
            return None
        exponent = equation.invars[1]
        is_product = isinstance(exponent, core.Literal) and exponent.val % 1 == 0  # which the compiler multiplies out
        return None if is_product else arithmetic.power
    is_threefry = str(types[0].dtype) == "key<fry>" and jax.threefry_partitionable.value
    return _RANDOM[equation.primitive] if is_threefry and not jax.debug_key_reuse.value else None


def _substitute(equation: core.JaxprEqn) -> core.JaxprEqn | None:
    cpu = _cpu_form(equation)
    return None if cpu is None else as_kernel(equation, cpu)


def with_substitutes(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function`` of pytrees of arrays. Its derivatives, and what it does on an accelerator, stay as they are."""

    @functools.wraps(function)
    def substituted(*arguments: Any) -> Any:
        traced, outputs = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(outputs), core.jaxpr_as_fun(rewritten(traced, _substitute))())

    return substituted
