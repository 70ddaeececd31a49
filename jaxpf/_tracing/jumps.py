"""Find where a traced function jumps or has a kink, as the values that are being differentiated change.

Every value gets a mark: the set of the inputs' names that it depends on smoothly, ``RANDOM`` if it depends on noise,
and a ``Break`` for each input that reaches it through a jump or a kink.
"""

import dataclasses
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, source_info_util

from jaxpf._tracing.origins import Origin, called_function, origin_of, users_line
from jaxpf._tracing.walk import CALLS, Analysis, Site, has_own_derivative

Mark = frozenset[Any]
UNMARKED: Mark = frozenset()
RANDOM = object()
CLOSED_OVER = "a value that the model closes over"

_NO_TRACEBACK: Any = ()  # within a derivative rule, JAX would give every equation the line of the rule's caller
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
_STEPPED = {"floor", "ceil", "round", "sign", "rem"}
_KINKED = {"max", "min", "abs", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "sort", "top_k"}
_KINKED_RULES = {"jax/_src/nn/functions.py:relu", "jax/_src/nn/functions.py:relu6"}  # JAX's other rules are smooth
_INTERP = re.compile(r"jax/_src/numpy/\w+.py:_interp")
_TRUSTED, _DETACHED = "jaxpf/_tracing/jumps.py:_trusted", "jaxpf/_tracing/jumps.py:_detached"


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


def marker(function: Callable[..., Any], *arguments: Any, trust_densities: bool = False) -> Callable[..., Any]:
    """Trace ``function``, and give the function from the marks of its arguments to those of its outputs, as pytrees.

    A function with its own derivative rule is trusted not to jump, and so is what ``origins`` knows. With
    ``trust_densities``, so is the ``log_prob`` of any library's law.
    """
    with source_info_util.user_context(_NO_TRACEBACK):
        traced, outputs = jax.make_jaxpr(function, return_shape=True)(*arguments)
    captured = [isinstance(value, jax.core.Tracer) and is_real(value) for value in traced.consts]
    constants = [frozenset([CLOSED_OVER] * flag) for flag in captured]
    structure: Any = jax.tree.structure(outputs)
    analysis = _Breaks(trust_densities)
    return lambda *marks: structure.unflatten(analysis.follow(traced.jaxpr, jax.tree.leaves(marks), None, constants))


@dataclasses.dataclass
class _Breaks(Analysis[Mark]):
    """The rules by which marks pass through equations."""

    trust_densities: bool
    nothing = UNMARKED

    def join(self, facts: Iterable[Mark]) -> Mark:
        return UNMARKED.union(*facts)

    def rule(self, site: Site, given: list[Mark]) -> list[Mark]:
        return self._of_nested(site, given) if site.inner else self._of_operation(site, self.join(given))

    def _of_operation(self, site: Site, mark: Mark) -> list[Mark]:
        outputs = site.equation.outvars
        if site.name == "stop_gradient":  # a maximum that only steadies a sum of exponentials is no kink
            mark = frozenset(entry for entry in mark if not (isinstance(entry, Break) and entry.order == 2))
        if not (sources := _sources(mark)) or _only_finds_nan_or_infinity(site.equation):
            return [mark - sources] * len(outputs)
        stepped = [site.name in _STEPPED or not is_real(each.aval) for each in outputs]
        if not (any(stepped) or site.name in _KINKED):
            return [mark] * len(outputs)

        origin = origin_of(site, self.trust_densities)
        if origin is Origin.STEP_SIZE:  # a new size is always clipped, so here it loses what it depended on
            return [mark & {RANDOM}] * len(outputs)
        kinks = UNMARKED if origin is Origin.SMOOTH else _breaks(site, mark, 2)
        if origin is not Origin.UNKNOWN:
            return _where_real(mark | kinks, outputs)
        continued = mark | kinks if site.name in _KINKED else mark
        return [(mark - sources) | _breaks(site, mark, 1) if flag else continued for flag in stepped]

    def _of_nested(self, site: Site, given: list[Mark]) -> list[Mark]:
        mark, own_rule = self.join(given), has_own_derivative(site)
        called = called_function(site) if own_rule or site.name in CALLS else ""
        if called == _DETACHED:
            return [frozenset([RANDOM])] * len(site.equation.outvars)
        if called in _KINKED_RULES:
            return self._on_trust(site, mark | _breaks(site, mark, 2))
        # A solver's rule does not answer for the user's functions within it.
        if called == _TRUSTED or (own_rule and origin_of(site) is not Origin.SOLVER):
            added = UNMARKED if called.startswith("jax/") else self.join(self.follow(site.inner[0], given, site)) - mark
            has_kink = any(isinstance(entry, Break) for entry in added)
            return self._on_trust(site, mark | _breaks(site, mark, 2) if has_kink else mark)
        if (found := self.enter(site, given)) is not None:
            return [each | _jumps_at_ends(site, given) for each in found] if _INTERP.fullmatch(called) else found
        for jaxpr in site.inner:  # any real value inside may come to depend on the arguments
            mark |= self.join(self.follow(jaxpr, _where_real(mark, jaxpr.invars), site))
        return _where_real(mark, site.equation.outvars)

    def _on_trust(self, site: Site, mark: Mark) -> list[Mark]:
        """The marks of a function's outputs, if those that are real are continuous."""
        outputs = site.equation.outvars
        if all(is_real(each.aval) for each in outputs):
            return [mark] * len(outputs)
        jumps = _breaks(site, mark, 1) if origin_of(site, self.trust_densities) is Origin.UNKNOWN else UNMARKED
        return [mark if is_real(each.aval) else (mark - _sources(mark)) | jumps for each in outputs]


def _sources(mark: Mark) -> Mark:
    """The inputs that reach a value smoothly."""
    return frozenset(entry for entry in mark if isinstance(entry, str))


def _breaks(site: Site, mark: Mark, order: int) -> Mark:
    """A kink counts only in a random value: only then is there a chance of lying near it."""
    if order == 2 and RANDOM not in mark:
        return UNMARKED
    place = users_line(site)
    return frozenset(Break(order, source, place) for source in _sources(mark))


def _jumps_at_ends(site: Site, given: list[Mark]) -> Mark:
    """``jnp.interp`` jumps to a ``left`` or ``right`` as x passes an end of xp. A ``period`` leaves it no ends.

    Its call has x, xp and fp as arguments, and then those of the other three that are numbers.
    """
    if len(given) <= 3 or "period" in (site.inner[0].debug_info.arg_names or ()):
        return UNMARKED
    return _breaks(site, given[0] | given[1], 1)


def _where_real(mark: Mark, variables: Iterable[Any]) -> list[Mark]:
    return [mark if is_real(each.aval) else mark - _sources(mark) for each in variables]


def _only_finds_nan_or_infinity(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name not in _COMPARISONS:
        return equation.primitive.name == "is_finite"
    left, right = equation.invars
    return left is right or any(isinstance(v, core.Literal) and np.isinf(v.val).all() for v in (left, right))
