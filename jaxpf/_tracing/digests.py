"""Digests of values and of what code traces to. They are the same in every process, for one version of JAX.

Comments, the names of variables and functions, and where the code stands change nothing.
"""

import dataclasses
import hashlib
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxpf._tracing.snapshot import array_digest

_ADDRESS = re.compile(r" at 0x[0-9a-f]+")
_SHOWN_BY_REPR = frozenset({"builtins", "jax", "jaxlib", "numpy", "ml_dtypes"})
_NO_BEARING = frozenset({"name", "debug_info", "logging_record"})  # parameters of equations
_JAX_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "jaxpf_", "random_", "remat", "debug_")


class Trace(NamedTuple):
    """What a function traces to."""

    digest: str
    structure: Any
    """Of its results."""
    tracers: tuple[Any, ...]
    """The traced values that it closes over."""
    calls_host: bool
    """Whether its results depend on a callback, whose code no trace shows."""
    has_side_effects: bool
    """Whether a callback acts on Python objects, so that it matters which they are."""
    is_opaque: bool
    """Whether it holds any Python object that the digest does not cover, as a callback or a foreign primitive does."""


def _on_host(leaf: Any) -> np.ndarray:
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            leaf = jax.random.key_data(leaf)
    return np.asarray(leaf)


def of_text(text: str) -> str:
    """128 bits, as 32 digits."""
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def of_values(tree: Any) -> str:
    """Of every array of a pytree, to the last bit."""
    return of_text("".join(array_digest(_on_host(leaf)).hex() for leaf in jax.tree.leaves(tree)))


class _Reader:
    """Writes a jaxpr out as text, with its variables numbered and its constants in full."""

    def __init__(self) -> None:
        self.tracers: list[Any] = []
        self.calls_host = self.has_side_effects = self.is_opaque = False
        self._known: dict[int, str] = {}

    def text(self, value: Any, is_rule: bool = False) -> str:
        """A function that ``is_rule`` belongs to JAX or jaxpf, or is a derivative rule, and its name is enough."""
        if isinstance(value, core.ClosedJaxpr):
            return self._jaxpr(value.jaxpr) + self.text(list(value.consts))
        if isinstance(value, core.Jaxpr):
            return self._jaxpr(value)
        if isinstance(value, jax.core.Tracer):
            self.tracers.append(value)
            return "traced"
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return of_values(value)
        if isinstance(value, tuple | list):
            return f"({','.join(self.text(each, is_rule) for each in value)})"
        if isinstance(value, set | frozenset):
            return str(sorted(map(self.text, value)))
        if isinstance(value, dict):
            return self.text(list(value.items()), is_rule)
        if is_rule and dataclasses.is_dataclass(value) and not isinstance(value, type):
            return self.text([getattr(value, field.name) for field in dataclasses.fields(value)], is_rule)
        text = repr(value)
        if not _ADDRESS.search(text) and type(value).__module__.partition(".")[0] in _SHOWN_BY_REPR:
            return text
        self.is_opaque |= not is_rule
        is_own = str(getattr(value, "__module__", "")).startswith("jaxpf.")
        return getattr(value, "__name__", "") if is_own else type(value).__name__

    def _jaxpr(self, jaxpr: core.Jaxpr) -> str:
        if id(jaxpr) in self._known:
            return self._known[id(jaxpr)]
        numbers: dict[Any, int] = {}

        def named(variables: Any) -> list[str]:
            return [
                f"{each.aval.str_short()}={self.text(np.asarray(each.val))}"
                if isinstance(each, core.Literal)
                else f"{each.aval.str_short()}#{numbers.setdefault(each, len(numbers))}"
                for each in variables
            ]

        lines: list[Any] = [named(jaxpr.constvars), named(jaxpr.invars)]
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            self.calls_host |= "callback" in name and bool(equation.outvars)
            self.has_side_effects |= name in ("debug_callback", "io_callback")
            settings = [(key, value) for key, value in sorted(equation.params.items()) if key not in _NO_BEARING]
            lines += [name, self.text(settings, name.startswith(_JAX_RULES)), named(equation.invars)]
            lines.append(named(equation.outvars))
        self._known[id(jaxpr)] = of_text(repr([lines, named(jaxpr.outvars)]))
        return self._known[id(jaxpr)]


def of_trace(function: Callable[..., Any], *arguments: Any, remarks: Any = ()) -> Trace:
    """Trace ``function`` afresh. ``remarks`` is a list of plain values, which it may add to, that count as well."""
    # A new function each time, as JAX would give the trace that it has of an old one.
    jaxpr, results = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    reader, both = _Reader(), (arguments, results)
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(both)]
    digest = of_text(reader.text([jaxpr, paths, list(remarks)]))
    is_opaque = reader.is_opaque or reader.calls_host
    return Trace(
        digest,
        jax.tree.structure(results),
        tuple(reader.tracers),
        reader.calls_host,
        reader.has_side_effects,
        is_opaque,
    )
