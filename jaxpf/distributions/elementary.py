"""What the built-in distributions share."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxpf._kernels.noise import KeyNoise, Noise
from jaxpf._kernels.random import real_dtype
from jaxpf._kernels.vectors import same_rank
from jaxpf.distributions.invalid import cast
from jaxpf.records import Record


class Distribution(Record):
    """A pytree that turns noise into a draw."""

    reparameterised: ClassVar[bool] = True
    """Whether a draw is a differentiable function of the arguments, for given noise."""

    def sample(self, key: jax.Array) -> Any:
        """One draw."""
        return self._draw(KeyNoise(key))

    def _draw(self, noise: Noise) -> Any:
        raise NotImplementedError


def real(value: Any) -> jax.Array:
    """``value`` as a floating-point array. An invalid count becomes NaN."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.integer):
        return cast(value, real_dtype())
    return jnp.asarray(value, real_dtype())


def reals(*values: Any) -> list[jax.Array]:
    """The values as floating-point arrays of one shape."""
    return jnp.broadcast_arrays(*map(real, values))


def aligned(*values: Any) -> list[jax.Array]:
    """The values as floating-point arrays that broadcast. Unlike ``reals``, it repeats no work on the smaller ones."""
    return same_rank(*map(real, values))
