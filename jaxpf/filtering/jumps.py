"""Find jumps: places where a function turns a differentiable value into a discrete one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

SMOOTH, JUMPED = 1, 2
_STEPPED = {"floor", "ceil", "round", "sign", "rem"}
_CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2"}


def has_jumps(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether an output of ``function`` depends on a comparison or rounding of a value that depends on ``argument``.

    Traced values that the function closes over count as arguments. A function with its own derivative rule is trusted.
    """
    traced = jax.make_jaxpr(function)(argument)
    constants = [SMOOTH * (isinstance(value, jax.core.Tracer) and _is_real(value)) for value in traced.consts]
    arguments = [SMOOTH * _is_real(variable.aval) for variable in traced.jaxpr.invars]
    return any(mark & JUMPED for mark in _follow(traced.jaxpr, arguments, constants))


def _is_real(value: Any) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.inexact))


def _follow(jaxpr: Any, arguments: list[int], constants: list[int] | None = None) -> list[int]:
    marks = dict(zip(jaxpr.invars, arguments, strict=True)) | dict(zip(jaxpr.constvars, constants or [], strict=False))

    def read(variable: Any) -> int:
        return 0 if isinstance(variable, core.Literal) else marks.get(variable, 0)

    for equation in jaxpr.eqns:
        marks.update(zip(equation.outvars, _through(equation, [read(v) for v in equation.invars]), strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _through(equation: Any, given: list[int]) -> list[int]:
    name, outputs = equation.primitive.name, equation.outvars
    mark = max((m & SMOOTH for m in given), default=0) | max((m & JUMPED for m in given), default=0)
    if name == "stop_gradient" or not mark:
        return [0] * len(outputs)
    if name.startswith(("custom_jvp", "custom_vjp")):
        return [mark] * len(outputs)
    inner = [getattr(jaxpr, "jaxpr", jaxpr) for jaxpr in core.jaxprs_in_params(equation.params)]
    if name in _CALLS and len(inner) == 1:
        return _follow(inner[0], given)
    if inner:  # a loop or a branch: any real value inside may come to depend on the argument
        for jaxpr in inner:
            found = _follow(jaxpr, [mark & SMOOTH if _is_real(variable.aval) else 0 for variable in jaxpr.invars])
            mark |= max((m & JUMPED for m in found), default=0)
        return [mark if _is_real(variable.aval) else mark & JUMPED for variable in outputs]
    stepped = [mark & SMOOTH and (name in _STEPPED or not _is_real(variable.aval)) for variable in outputs]
    return [JUMPED if step else mark for step in stepped]
