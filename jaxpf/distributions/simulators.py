"""Dynamics that can be drawn from but have no density."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxpf._kernels.noise import Noise
from jaxpf._kernels.vectors import elementwise, repeat
from jaxpf.distributions.elementary import Distribution, real
from jaxpf.records import static


class Simulator(Distribution):
    """Whatever ``function(key)`` returns.

    Gradients flow through the function if it has no jumps (comparisons, rounding, discrete draws) that depend on the
    state or the parameters, and are refused if it has. Pass ``continuous=True`` if its branches do join up.
    """

    function: Callable[[jax.Array], Any] = static()
    continuous: bool = static(default=False)

    def _draw(self, noise: Noise) -> Any:
        return jax.tree.map(jnp.asarray, self.function(noise.key()))


class EulerMaruyama(Distribution):
    """The end of dx = drift(x) dt + diffusion dW, from ``start``, in ``substeps`` equal steps over ``duration``.

    ``start`` is an array or a pytree of arrays. ``diffusion`` is a number, a value shaped like ``start``, or a function
    of x that returns either: the noise is independent between coordinates. Each sub-step draws for all particles at
    once, which a loop inside a ``Simulator`` cannot do.
    """

    start: Any
    drift: Callable[[Any], Any] = static()
    diffusion: Any = 1.0
    duration: Any = 1.0
    substeps: int = static(default=1)

    def _draw(self, noise: Noise) -> Any:
        if not isinstance(self.substeps, int) or self.substeps < 1:
            raise ValueError(f"substeps must be a Python int of at least 1, not {self.substeps!r}.")
        start, unravel = ravel_pytree(jax.tree.map(real, self.start))
        dt = real(self.duration) / self.substeps

        tiny = jnp.finfo(dt.dtype).tiny  # the root's slope is infinite at 0, where no time passes and nothing moves
        root_dt = jnp.sqrt(dt + tiny) - jnp.sqrt(tiny)

        def vector(value: Any) -> jax.Array:
            return jnp.broadcast_to(ravel_pytree(jax.tree.map(real, value))[0], start.shape)

        def euler_step(x: jax.Array, drift: jax.Array, spread: jax.Array, z: jax.Array) -> jax.Array:
            return x + dt * drift + root_dt * spread * z

        def substep(x: jax.Array, turn: jax.Array) -> jax.Array:
            state = unravel(x)
            spread = vector(self.diffusion(state) if callable(self.diffusion) else self.diffusion)
            return elementwise(euler_step, x, vector(self.drift(state)), spread, noise.normal(start.shape, turn))

        return unravel(repeat(substep, start, self.substeps))
