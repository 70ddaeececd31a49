"""Fixed-lag smoothing, as the filter of a model whose state carries its own recent past."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxpf._kernels.noise import Noise
from jaxpf.control import Block, Controller, Decision, Evidence, Order
from jaxpf.core.spec import FilterSpec
from jaxpf.distributions import laws
from jaxpf.distributions.base import Composite, DrawPart
from jaxpf.inference.arguments import NO_PATHS
from jaxpf.records import static


def _present(trail: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], trail)


class _Trail(Composite):
    """A draw from ``law``, followed by the ``lag`` latest states of ``past``, or by copies of itself."""

    law: Any
    past: Any
    lag: int = static()

    def _assemble(self, draw_part: DrawPart, noise: Noise) -> tuple[Any, Any]:
        def pushed(new: jax.Array, old: jax.Array) -> jax.Array:
            return jnp.concatenate([new[None], old[:-1].astype(new.dtype)])

        state, number = draw_part(self.law, noise)
        if self.past is None:
            return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.lag + 1, *leaf.shape)), state), number
        return jax.tree.map(pushed, state, self.past), number

    def log_prob(self, value: Any) -> jax.Array:
        return laws.log_density(self.law, _present(value))


@dataclasses.dataclass(frozen=True)  # equal for equal functions, so a second call reuses the compiled filter
class _OnTrail:
    """``function``, given the present state alone. With a ``lag``, its draw goes in front of the trail."""

    function: Callable[..., Any]
    lag: int | None = None

    def __call__(self, params: Any, trail: Any = None, *rest: Any) -> Any:
        found = self.function(params) if trail is None else self.function(params, _present(trail), *rest)
        return found if self.lag is None else _Trail(found, trail, self.lag)


class _SeesPresent(Controller):
    """``inner``, shown the present state alone, so that it chooses the counts that it would in ``run``."""

    inner: Controller
    traced: ClassVar[tuple[str, ...]] = ("inner",)
    uses_pit = property(lambda self: self.inner.uses_pit)  # type: ignore[assignment]
    uses_ancestry = property(lambda self: self.inner.uses_ancestry)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        if name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)

    def init(self) -> Any:
        return self.inner.init()

    def update(self, state: Any, block: Block) -> tuple[Any, Decision]:
        return self.inner.update(state, block)

    def watch(self, state: Any, evidence: Evidence) -> tuple[Any, Order]:
        shown = {name: _present(getattr(evidence, name)) for name in ("particles", "variance", "mean_error")}
        return self.inner.watch(state, evidence._replace(**shown))


def with_trails(spec: FilterSpec, lag: int) -> FilterSpec:
    """The same filter, with a first axis on each leaf of the state for x_t, x_{t-1}, ... x_{t-lag}."""
    model, options, controller = spec.model, spec.options, spec.controller
    if options.marginalise:
        raise ValueError(NO_PATHS)
    if options.quasi:
        raise ValueError("quasi=True cannot order states that carry their past, as lag makes them. Use paths instead.")
    return spec.replace(
        model=model.replace(
            initial=_OnTrail(model.initial, lag),
            transition=_OnTrail(model.transition, lag),
            observation=_OnTrail(model.observation),
        ),
        controller=controller if controller.watch is None else _SeesPresent(controller),
        options=dataclasses.replace(
            options,
            keep=frozenset({"mean", "variance"}),
            proposal=_OnTrail(options.proposal, lag) if callable(options.proposal) else options.proposal,
            lookahead=_OnTrail(options.lookahead) if callable(options.lookahead) else options.lookahead,
        ),
    )


def latest_view(rows: jax.Array) -> jax.Array:
    """From rows with axes (step, steps back, ...), each state as the last step that still carries it sees it."""
    own = jnp.arange(len(rows))
    seen_at = jnp.minimum(own + rows.shape[1] - 1, len(rows) - 1)
    return rows[seen_at, seen_at - own]
