"""Whether a function is linear in its argument, read from the operations that it is made of."""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxpf._tracing.walk import CALLS, Analysis, Site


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


def degrees(function: Callable[[jax.Array], Any], size: int) -> Any:
    """The degree of each output of a function of a vector. What is not known to be linear is OTHER."""
    traced, outputs = jax.make_jaxpr(function, return_shape=True)(jnp.zeros(size))
    return jax.tree.unflatten(jax.tree.structure(outputs), _Degrees().follow(traced.jaxpr, [Degree.LINEAR]))


def highest(tree: Any) -> Degree:
    """The highest of some degrees."""
    return max(jax.tree.leaves(tree), default=Degree.CONSTANT)


class _Degrees(Analysis[Degree]):
    """The rules by which degrees pass through equations. Branches and loops count as OTHER."""

    nothing = Degree.CONSTANT

    def rule(self, site: Site, given: list[Degree]) -> list[Degree]:
        if site.name in CALLS or site.name == "custom_jvp_call":
            return self.follow(site.inner[0], given, site)
        return [_of_operation(site.equation, given)] * len(site.equation.outvars)


def _of_operation(equation: core.JaxprEqn, given: list[Degree]) -> Degree:
    name, result = equation.primitive.name, equation.outvars[0].aval
    if name == "ne" and equation.invars[0] is equation.invars[1]:  # a check for NaN
        return Degree.CONSTANT
    if not jnp.issubdtype(getattr(result, "dtype", bool), jnp.floating):
        return Degree.OTHER
    if name in ("mul", "dot_general"):
        return Degree(min(sum(given), Degree.OTHER))
    return max(given) if name in _LINEAR or (name == "div" and not given[1]) else Degree.OTHER
