"""Find where a traced function jumps or has a kink, as the values that are being differentiated change.

Every value gets a mark: the set of the inputs' names that it depends on smoothly, ``RANDOM`` if it depends on noise,
and a ``Break`` for each input that reaches it through a jump or a kink.
"""

import os
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, source_info_util

Mark = frozenset[Any]
UNMARKED: Mark = frozenset()
RANDOM = object()
CLOSED_OVER = "a value that the model closes over"

_JAX, _HERE = (os.path.dirname(path) + os.sep for path in (jax.__file__, __file__))
_LIBRARIES = tuple(os.path.dirname(folder[:-1]) + os.sep for folder in (_JAX, _HERE))  # and what is beside them
_NO_TRACEBACK: Any = ()  # within a derivative rule, JAX would give every equation the line of the rule's caller
_CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2"}
_STEPPED = {"floor", "ceil", "round", "sign", "rem"}
_KINKED = {"max", "min", "abs", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "sort", "top_k"}
# Functions of JAX's own whose branches join up: smoothly, or with a kink
_SMOOTH_IN_JAX = {"solve", "_solve", "inv", "det", "_det", "slogdet", "expm", "sinc", "hypot"}
_KINKED_IN_JAX = {"relu", "relu6", "elu", "selu", "celu", "leaky_relu", "hard_tanh", "sparse_plus", "_interp"}


class Break(NamedTuple):
    """A jump spoils derivatives from the first ``order`` on, and a kink from the second."""

    order: int
    source: str
    place: str
    """The user's line, if it is in one."""


def is_real(value: Any) -> bool:
    """Whether values of this type have derivatives."""
    return bool(jnp.issubdtype(value.dtype, jnp.inexact))


def continuous(function: Callable[[], Any]) -> Any:
    """``function()``, taken on trust to add no jump."""

    def _trusted() -> Any:
        return function()

    return jax.jit(_trusted)()


def detached(function: Callable[[], Any]) -> Any:
    """``function()``, marked as nothing but random: a draw whose density carries its gradient."""

    def _detached() -> Any:
        return function()

    return jax.jit(_detached)()


def marker(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """Trace ``function``, and give the function from the marks of its arguments to those of its outputs, as pytrees.

    A function with its own derivative rule is trusted not to jump.
    """
    with source_info_util.user_context(_NO_TRACEBACK):
        traced, outputs = jax.make_jaxpr(function, return_shape=True)(*arguments)
    captured = [isinstance(value, jax.core.Tracer) and is_real(value) for value in traced.consts]
    constants = [frozenset([CLOSED_OVER] * flag) for flag in captured]
    structure = jax.tree.structure(outputs)
    return lambda *marks: jax.tree.unflatten(structure, _follow(traced.jaxpr, jax.tree.leaves(marks), "", constants))


def union(marks: Iterable[Mark]) -> Mark:
    """The mark of a value that is made of all these."""
    return UNMARKED.union(*marks)


def _follow(jaxpr: Any, arguments: list[Mark], caller: str, constants: Iterable[Mark] = ()) -> list[Mark]:
    marks = dict(zip(jaxpr.constvars, constants, strict=False)) | dict(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Any) -> Mark:
        return UNMARKED if isinstance(variable, core.Literal) else marks.get(variable, UNMARKED)

    for equation in jaxpr.eqns:
        if any(given := [read(variable) for variable in equation.invars]):
            marks.update(zip(equation.outvars, _through(equation, given, caller), strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _through(equation: Any, given: list[Mark], caller: str) -> list[Mark]:
    """The marks of an equation's outputs. ``caller`` is the user's line that led into JAX's own code, if one did."""
    name, mark, count = equation.primitive.name, union(given), len(equation.outvars)
    smooth = frozenset(entry for entry in mark if isinstance(entry, str))
    inner = [getattr(jaxpr, "jaxpr", jaxpr) for jaxpr in core.jaxprs_in_params(equation.params)]
    own_rule = name.startswith(("custom_jvp", "custom_vjp"))
    of_jax, of_ours = (_name_within(folder, inner) if own_rule or name in _CALLS else "" for folder in (_JAX, _HERE))

    def place() -> str:
        return caller or _users_line(equation)

    def breaks(order: int) -> Mark:
        return frozenset(Break(order, source, place()) for source in smooth if order == 1 or RANDOM in mark)

    def outputs(real: Mark) -> list[Mark]:
        return [real if is_real(each.aval) else (mark - smooth) | breaks(1) for each in equation.outvars]

    if of_ours == "_detached":
        return [frozenset([RANDOM])] * count
    if _only_finds_nan_or_infinity(equation):
        return [mark - smooth]
    if name == "stop_gradient":  # a maximum that only steadies a sum of exponentials is no kink
        return [frozenset(entry for entry in mark if not (isinstance(entry, Break) and entry.order == 2))]
    if name in _STEPPED:
        return [(mark - smooth) | breaks(1)] * count
    if name in _KINKED or of_jax in _KINKED_IN_JAX:
        return outputs(mark | breaks(2))
    if not inner or of_jax in _SMOOTH_IN_JAX or (own_rule and of_jax):
        return outputs(mark)

    within = place() if of_jax else caller
    if own_rule or of_ours == "_trusted":
        added = union(_follow(inner[0], given, within)) - mark
        return outputs(mark | breaks(2) if any(isinstance(entry, Break) for entry in added) else mark)
    if name in _CALLS and len(inner) == 1:
        return _follow(inner[0], given, within)
    if name == "cond":
        branches = [_follow(jaxpr, given[1:], within) for jaxpr in inner]
        return [given[0] | union(each) for each in zip(*branches, strict=True)]
    if name == "scan":
        return _through_scan(equation, inner[0], given, within)
    for jaxpr in inner:  # any real value inside may come to depend on the arguments
        mark |= union(_follow(jaxpr, [mark if is_real(v.aval) else mark - smooth for v in jaxpr.invars], within))
    return [mark if is_real(variable.aval) else mark - smooth for variable in equation.outvars]


def _name_within(folder: str, jaxprs: list[Any]) -> str:
    """The name of a called function, if its source lies in ``folder``. A name alone could be anyone's."""
    info = jaxprs[0].debug_info
    return info.func_name if (info.func_filename or "").startswith(folder) else ""


def _users_line(equation: Any) -> str:
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        if frame.file_name.startswith(_HERE):
            break
        if not frame.file_name.startswith(_LIBRARIES):
            function = frame.function_name.rpartition(".")[2]
            return f"{os.path.basename(frame.file_name)}, line {frame.line_num}, in {function}"
    return ""


def _only_finds_nan_or_infinity(equation: Any) -> bool:
    if equation.primitive.name not in ("eq", "ne"):
        return bool(equation.primitive.name == "is_finite")
    left, right = equation.invars
    return left is right or any(isinstance(v, core.Literal) and np.isinf(v.val).all() for v in (left, right))


def _through_scan(equation: Any, body: Any, given: list[Mark], caller: str) -> list[Mark]:
    def unstacked(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    # The arguments are constants, the carry and stacked rows; the outputs are the carry and stacked rows.
    end, carried = unstacked(equation.invars, body.invars), unstacked(equation.outvars, body.outvars)
    while True:
        found, before = _follow(body, given, caller), given[end - carried : end]
        carry = [old | new for old, new in zip(before, found, strict=False)]
        if carry == before:
            return carry + found[carried:]
        given = given[: end - carried] + carry + given[end:]
