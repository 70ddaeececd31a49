"""Whether a function is linear in its argument, read from the operations that it is made of."""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core


class Degree(enum.IntEnum):
    """How a value depends on the argument. A linear one may have a constant added."""

    CONSTANT = 0
    LINEAR = 1
    OTHER = 2


# Indices and conditions that depend on the argument are of degree OTHER already, since they are not floats.
_LINEAR = frozenset(
    "add add_any sub neg reduce_sum cumsum reshape squeeze broadcast_in_dim transpose slice concatenate stack unstack "  # noqa: SIM905
    "split pad rev tile copy convert_element_type select_n gather dynamic_slice dynamic_update_slice scatter "
    "scatter-add pvary name".split()
)
_CALLS = ("jit", "closed_call", "custom_jvp_call", "remat2", "checkpoint")


def degrees(function: Callable[[jax.Array], Any], size: int) -> Any:
    """The degree of each output of a function of a vector. What is not known to be linear is OTHER."""
    traced, outputs = jax.make_jaxpr(function, return_shape=True)(jnp.zeros(size))
    return jax.tree.unflatten(jax.tree.structure(outputs), _through(traced.jaxpr, [Degree.LINEAR]))


def highest(tree: Any) -> Degree:
    """The highest of some degrees."""
    return max(jax.tree.leaves(tree), default=Degree.CONSTANT)


def _through(jaxpr: core.Jaxpr, inputs: list[Degree]) -> list[Degree]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Any) -> list[Degree]:
        return [
            known.get(each, Degree.CONSTANT) if isinstance(each, core.Var) else Degree.CONSTANT for each in variables
        ]

    for equation in jaxpr.eqns:
        if not any(given := read(equation.invars)):
            continue
        if equation.primitive.name in _CALLS:
            found = _through(next(iter(core.jaxprs_in_params(equation.params))), given)
        else:
            found = [_of_operation(equation, given)] * len(equation.outvars)
        known.update(zip(equation.outvars, found, strict=True))
    return read(jaxpr.outvars)


def _of_operation(equation: core.JaxprEqn, given: list[Degree]) -> Degree:
    name, result = equation.primitive.name, equation.outvars[0].aval
    if name == "ne" and equation.invars[0] is equation.invars[1]:  # a check for NaN
        return Degree.CONSTANT
    if not jnp.issubdtype(getattr(result, "dtype", bool), jnp.floating):
        return Degree.OTHER
    if name in ("mul", "dot_general"):
        return Degree(min(sum(given), Degree.OTHER))
    return max(given) if name in _LINEAR or (name == "div" and not given[1]) else Degree.OTHER
