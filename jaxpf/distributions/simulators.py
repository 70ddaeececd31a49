"""Dynamics that can be drawn from but have no density."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxpf._kernels.noise import Noise
from jaxpf._kernels.vectors import elementwise, repeat
from jaxpf.distributions.elementary import Distribution, real
from jaxpf.records import PyTree, static


class Simulator(Distribution):
    """Any random function of a key, for dynamics that can be simulated but have no density.

    Each particle gets a key of its own, which is slower than jaxpf's other distributions. Gradients flow through the
    function if it has no jumps (comparisons, rounding, discrete draws) that depend on the state or the parameters, and
    are refused if it has.

    Args:
        function: from a JAX key to an array or a pytree of arrays.
        continuous: set it to vouch that the branches of ``function`` join up, so that its gradient is not refused.

    Examples:
        >>> Simulator(lambda key: jax.random.normal(key, (3,))).sample(jax.random.key(0)).shape
        (3,)
    """

    function: Callable[[jax.Array], Any] = static()
    continuous: bool = static(default=False)

    def _draw(self, noise: Noise) -> Any:
        return jax.tree.map(jnp.asarray, self.function(noise.key()))


class EulerMaruyama(Distribution):
    """The end of a path of dx = drift(x) dt + diffusion dW, by the Euler-Maruyama scheme. It has no density.

    Each sub-step draws for all particles at once, which a loop inside a ``Simulator`` cannot do.

    Args:
        start: an array or a pytree of arrays. A draw has the same form.
        drift: from x to a value shaped like x.
        diffusion: a number, a value shaped like ``start``, or a function of x that returns either. The noise is
            independent between coordinates.
        duration: the time to cover, such as ``step.dt``.
        substeps: the number of equal steps, as a Python int.

    Raises:
        ValueError: when it is used, if ``substeps`` is not a positive int.

    Examples:
        >>> decay = EulerMaruyama(1.0, lambda x: -x, diffusion=0.0, duration=1.0, substeps=2)
        >>> print(f"{decay.sample(jax.random.key(0)):.3f}")
        0.250
    """

    start: PyTree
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
