"""The distribution of an angle."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxpf._kernels.masses import is_double, polynomial
from jaxpf._kernels.noise import Noise
from jaxpf._kernels.vectors import repeat
from jaxpf._tracing.origins import smooth
from jaxpf.distributions.elementary import Distribution, aligned, reals
from jaxpf.distributions.invalid import only_if

_TRIES = 16  # each is accepted with a chance of at least 0.65, so all fail in under 1e-7 of draws
_SINE = [(-1) ** order / math.factorial(2 * order + 1) for order in range(11)]


class VonMises(Distribution):
    """The von Mises distribution of an angle, with a density proportional to exp(concentration cos(x - loc)).

    Draws lie between -π and π, and the cdf starts at -π. Angles that differ by whole turns are the same.

    Args:
        loc: the mean direction in radians, of any shape.
        concentration: if large, about 1 / variance. At 0 the angle is uniform.

    Examples:
        >>> print(f"{VonMises(0.0, 0.0).log_prob(1.0):.3f}")
        -1.838
    """

    loc: ArrayLike
    concentration: ArrayLike
    reparameterised: ClassVar[bool] = False  # a draw jumps where it passes π

    def _draw(self, noise: Noise) -> jax.Array:
        # Best and Fisher's (1979) wrapped Cauchy proposals, in half angles, which keep their digits when small.
        loc, concentration = lax.stop_gradient(reals(self.loc, self.concentration))
        least = 0.5 + 0.5 / (jnp.hypot(1.0, 2 * concentration) + 2 * concentration)
        width = jnp.sqrt(least / (least + 2 * concentration))

        def attempt(kept: jax.Array, turn: jax.Array) -> jax.Array:
            position, height = noise.uniform((2, *loc.shape), turn)
            angle = math.pi * (position - 0.5)
            tangent = width * _sine(angle) / jnp.maximum(_sine(math.pi / 2 - jnp.abs(angle)), 1e-12)
            level = least + 2 * concentration * (tangent * tangent / (1 + tangent * tangent))
            return jnp.where(height < level * jnp.exp(1 - level), tangent, kept)

        tangent = repeat(attempt, jnp.zeros_like(loc), _TRIES)
        return only_if(concentration >= 0, _wrapped(loc + 2 * jnp.arctan(tangent)))

    @smooth
    def log_prob(self, value: ArrayLike) -> jax.Array:
        """The log-density of each coordinate."""
        value, loc, concentration = aligned(value, self.loc, self.concentration)
        fall = 2 * concentration * jnp.square(jnp.sin((value - loc) / 2))
        return only_if(concentration >= 0, _log_peak(concentration) - fall)

    def cdf(self, value: ArrayLike) -> jax.Array:
        """The probability that each coordinate is between -π and ``value``."""
        value, loc, concentration = aligned(value, self.loc, self.concentration)
        return _cdf(_wrapped(value), loc, concentration)


def _sine(angle: jax.Array) -> jax.Array:
    """Within a quarter turn of 0, where a short series is exact to rounding."""
    return angle * polynomial(angle * angle, _SINE if is_double(angle) else _SINE[:7])


def _wrapped(angle: jax.Array) -> jax.Array:
    turned = jnp.clip(angle - 2 * math.pi * jnp.round(angle / (2 * math.pi)), -math.pi, math.pi)
    return jnp.where(jnp.abs(angle) <= math.pi, angle, turned)


def _log_peak(concentration: jax.Array) -> jax.Array:
    """The log-density at the mode. The Bessel function's derivative loses its digits where the series takes over."""
    large = concentration > 100
    inverse = 1 / jnp.where(large, concentration, 100)
    series = jnp.log1p(inverse * polynomial(inverse, [1 / 8, 9 / 128, 75 / 1024, 3675 / 32768]))
    bessel = lax.bessel_i0e(jnp.where(large, 1, concentration) + 1e-30)  # its derivative at 0 is from neither side
    return -jnp.where(large, series + 0.5 * jnp.log(2 * math.pi * inverse), jnp.log(2 * math.pi * bessel))


def _tail(angle: jax.Array, concentration: jax.Array) -> jax.Array:
    """The mass from ``angle`` beyond the mode to π beyond it, by Gauss's rule on the stretch that holds any."""
    count, depth = (32, 36) if is_double(angle) else (14, 16)
    reach = jnp.square(_sine(angle / 2)) + depth / (2 * concentration + 1e-10)
    length = jnp.maximum(2 * jnp.arcsin(jnp.sqrt(jnp.minimum(lax.stop_gradient(reach), 1))) - angle, 0)
    log_peak = _log_peak(concentration)

    def add(mass: jax.Array, row: jax.Array) -> tuple[jax.Array, None]:
        half_chord = _sine((angle + length * (row[0] + 1) / 2) / 2)
        return mass + row[1] * jnp.exp(log_peak - 2 * concentration * half_chord * half_chord), None

    rule = jnp.asarray(np.transpose(np.polynomial.legendre.leggauss(count)), angle.dtype)
    return lax.scan(add, jnp.zeros_like(length), rule, unroll=not is_double(angle))[0] * length / 2


@smooth
@jax.jit
def _cdf(value: jax.Array, loc: jax.Array, concentration: jax.Array) -> jax.Array:
    def wound(gap: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The mass up to ``gap`` from the mode, as a whole number and a small signed part."""
        turns = jnp.round(gap / (2 * math.pi))
        gap = gap - 2 * math.pi * turns
        tail = _tail(jnp.where(gap > 0, gap, -gap), concentration)
        return jnp.where(gap > 0, turns + 1, turns), jnp.where(gap > 0, -tail, tail)

    (whole, part), (first_whole, first_part) = wound(value - loc), wound(-math.pi - loc)
    return only_if(concentration >= 0, jnp.clip((whole - first_whole) + (part - first_part), 0, 1))
