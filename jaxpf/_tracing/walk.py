"""The ways through a jaxpr: carry facts forward along it, or change some of its equations. Both enter nested ones."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from jax.extend import core

Fact = TypeVar("Fact")

CALLS = frozenset({"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2"})
"""The primitives that only call a function."""


class Site(NamedTuple):
    """An equation, and where it lies."""

    equation: core.JaxprEqn
    outer: "Site | None"
    """The call, branch or loop whose jaxpr holds it."""

    @property
    def name(self) -> str:
        """Of the primitive."""
        return self.equation.primitive.name

    @property
    def inner(self) -> list[core.Jaxpr]:
        """The jaxprs that the equation holds."""
        return [_open(each) for each in core.jaxprs_in_params(self.equation.params)]


class Analysis(Generic[Fact]):
    """A forward data-flow analysis (Kildall, 1973): each value gets a fact, from those of the values that make it."""

    nothing: Fact
    """The fact of a constant. It is false, and an equation that is given nothing else is passed over."""

    def join(self, facts: Iterable[Fact]) -> Fact:
        """The fact of a value that may be any of these."""
        raise NotImplementedError

    def rule(self, site: Site, given: list[Fact]) -> list[Fact]:
        """The facts of an equation's outputs. It can leave calls, branches and loops to ``enter``."""
        raise NotImplementedError

    def follow(
        self, jaxpr: core.Jaxpr, given: Sequence[Fact], outer: Site | None = None, constants: Iterable[Fact] = ()
    ) -> list[Fact]:
        """The facts of a jaxpr's outputs."""
        known = dict(zip(jaxpr.constvars, constants, strict=False)) | dict(zip(jaxpr.invars, given, strict=True))

        def read(variables: Sequence[Any]) -> list[Fact]:
            return [self.nothing if isinstance(v, core.Literal) else known.get(v, self.nothing) for v in variables]

        for equation in jaxpr.eqns:
            if any(facts := read(equation.invars)):
                known.update(zip(equation.outvars, self.rule(Site(equation, outer), facts), strict=True))
        return read(jaxpr.outvars)

    def enter(self, site: Site, given: list[Fact]) -> list[Fact] | None:
        """The facts that leave a call, a branch or a loop; None for any other equation.

        Whatever chooses the branch, or ends the loop, reaches every output.
        """
        equation, inner = site.equation, site.inner
        if site.name in CALLS or has_own_derivative(site):
            return self.follow(inner[0], given, site)
        if site.name == "cond":
            branches = [self.follow(jaxpr, given[1:], site) for jaxpr in inner]
            return [self.join([given[0], *each]) for each in zip(*branches, strict=True)]
        if site.name == "scan":
            # The arguments are constants, the carry and stacked rows; the outputs are the carry and stacked rows.
            end, carried = _unstacked(equation.invars, inner[0].invars), _unstacked(equation.outvars, inner[0].outvars)
            return self._settled(inner[0], given[: end - carried], given[end - carried : end], given[end:], site)
        if site.name == "while":
            test, body = (_open(equation.params[part]) for part in ("cond_jaxpr", "body_jaxpr"))
            carried = len(equation.outvars)
            start, end = len(test.invars) - carried, len(given) - carried
            carry = self._settled(body, given[start:end], given[end:], [], site)
            (ending,) = self.follow(test, given[:start] + carry, site)
            return [self.join([ending, each]) for each in carry]
        return None

    def _settled(self, body: Any, constants: list[Fact], carry: list[Fact], rows: list[Fact], site: Site) -> list[Fact]:
        """The facts of a loop's outputs, once a further turn adds nothing to those of its carry."""
        while True:
            found = self.follow(body, constants + carry + rows, site)
            before, carry = carry, [self.join(pair) for pair in zip(carry, found, strict=False)]
            if carry == before:
                return carry + found[len(carry) :]


def _open(jaxpr: Any) -> core.Jaxpr:
    """Without the constants that a closed jaxpr holds."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def _unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))


def has_own_derivative(site: Site) -> bool:
    """Whether the equation calls a ``jax.custom_jvp`` or a ``jax.custom_vjp``."""
    return site.name.startswith(("custom_jvp", "custom_vjp")) and bool(site.inner)


def rewritten(value: Any, change: Callable[[core.JaxprEqn], core.JaxprEqn | None]) -> Any:
    """A jaxpr with each equation for which ``change`` gives another replaced, at any depth.

    Whatever holds no such equation stays the very same object, so that JAX's caches still know it.
    """
    if isinstance(value, core.Jaxpr):
        parts, rebuild = value.eqns, lambda equations: value.replace(eqns=equations)
        new = [change(equation) or _with_parameters_rewritten(equation, change) for equation in parts]
    elif isinstance(value, core.ClosedJaxpr):
        parts, rebuild = [value.jaxpr], lambda jaxprs: value.replace(jaxpr=jaxprs[0])
        new = [rewritten(value.jaxpr, change)]
    elif type(value) is tuple:
        parts, rebuild = list(value), tuple
        new = [rewritten(part, change) for part in parts]
    else:
        return value
    return value if all(a is b for a, b in zip(new, parts, strict=True)) else rebuild(new)


def _with_parameters_rewritten(equation: core.JaxprEqn, change: Any) -> core.JaxprEqn:
    params = {name: rewritten(value, change) for name, value in equation.params.items()}
    changed = any(params[name] is not value for name, value in equation.params.items())
    return equation.replace(params=params) if changed else equation
