"""Terms that are zero going forward and carry the gradient that resampling and discrete draws would lose.

With them, the gradient of the log-likelihood is a weighted mean of the score over the particles' ancestral paths
(Ścibior and Wood, 2021). A discount below 1 lets old terms fade, as in MOP-α (Tan, Hooker and Ionides, 2024).
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf.distributions import Dirac, Simulator, laws
from jaxpf.distributions.base import Composite
from jaxpf.distributions.noise import KeyNoise, Noise
from jaxpf.filtering.jumps import has_jumps


def tangent_only(value: jax.Array) -> jax.Array:
    """Zero, with the derivative of ``value`` where that is finite."""
    finite = jnp.where(jnp.isfinite(value), value, 0)
    return finite - lax.stop_gradient(finite)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def refuse(reason: str, value: Any) -> Any:
    """``value``, unless something tries to differentiate it."""
    return value


@refuse.defjvp
def _raise(reason: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(reason)


def _reparameterised(law: Any) -> bool:
    if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(laws.draw_shape(law))):
        return False
    return bool(getattr(law, "reparameterised", getattr(law, "has_rsample", True)))


def scored_draw(law: Any, noise: Noise, by_density: bool) -> tuple[Any, jax.Array]:
    """A draw, and the log-density of those parts of it that the gradient cannot flow through.

    With ``by_density`` that is every part that has a density.
    """
    scores = []

    def draw_part(part: Any, noise: Noise) -> Any:
        part = laws.as_law(part)
        if isinstance(part, Composite):
            return part._assemble(draw_part, noise)
        value = laws.draw(part, noise)
        if isinstance(part, Dirac) or not hasattr(part, "log_prob") or (_reparameterised(part) and not by_density):
            return value
        value = lax.stop_gradient(value)
        scores.append(laws.log_density(part, value))
        return value

    return draw_part(law, noise), sum(scores, jnp.zeros(()))


def _parts(law: Any) -> list[Any]:
    found = []

    def visit(part: Any, noise: Noise) -> Any:
        part = laws.as_law(part)
        found.append(part)
        return part._assemble(visit, noise) if isinstance(part, Composite) else laws.draw(part, noise)

    visit(law, _any_noise())
    return found


def _any_noise() -> KeyNoise:
    return KeyNoise(jax.random.key(0, impl="threefry2x32"))


def choose_route(
    first: Callable[..., Any], onward: Callable[..., Any], seen: Callable[..., Any], params: Any, state: Any
) -> str:
    """How gradients get through a model: "pathwise", by "density", or "refused".

    ``first(params)``, ``onward(params, x)`` and ``seen(params, x)`` give the laws of the first state, the next state
    and the observation. A pathwise gradient is wrong if any of them jumps as the state or a parameter changes.
    """

    def outcome(law: Any, by_density: bool) -> Any:
        parts = _parts(law)
        if any(isinstance(part, Simulator) and part.continuous for part in parts):
            return None
        value, _ = scored_draw(law, _any_noise(), by_density)
        return value, [_arguments(part) for part in parts if not isinstance(part, Composite)]

    for route, by_density in (("pathwise", False), ("density", True)):

        def two_steps(params: Any, by_density: bool = by_density) -> Any:
            # The state comes from real draws, so that it depends on the parameters just where it does in the filter.
            x, outcomes = scored_draw(first(params), _any_noise(), by_density)[0], [outcome(first(params), by_density)]
            for _ in range(2):
                x = jax.tree.map(lambda leaf, form: leaf.astype(form.dtype), x, state)
                outcomes.append(outcome(onward(params, x), by_density))
                x = scored_draw(onward(params, x), _any_noise(), by_density)[0] if outcomes[-1] else x
            return outcomes, _arguments(seen(params, x))

        if not has_jumps(two_steps, params):
            return route
    return "refused"


def _arguments(law: Any) -> list[jax.Array]:
    leaves = jax.tree.leaves(getattr(law, "__dict__", law))
    return [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
