"""Gamma numbers with no rejection: a smooth function of the shape, for given noise.

A gamma of shape a is one of shape a + 1, times a uniform number to the power 1 / a. So the shape is raised until the
law is almost normal, and Temme's (1992) series then gives its quantile, to within 2e-6 in probability.
"""

import jax
import jax.numpy as jnp

from jaxpf._kernels.masses import is_double, polynomial

RAISE = 6
"""How much is added to the shape, and so how many uniform numbers a draw needs."""

# The Taylor series of y = (quantile / a)^(1/3) - 1, with a row for each power of 1 / a, in powers of η = z / sqrt(a).
# Order by order, L = 3 log(1 + y) solves exp(L) - 1 - L = η² / 2 + (log(dL/dη) - stirling_error(a)) / a.
_CUBE_ROOT = (
    (0, 1 / 3, 0, -1 / 324, 1 / 1215, -1 / 7776, 4.35474e-6, 4.77887e-6, -1.81447e-6, 3.55679e-7, -1.98377e-8),
    (-1 / 9, 1 / 108, 4 / 1215, -5 / 2916, 2 / 5103, -2.41166e-5, -1.89915e-5, 8.91070e-6, -1.99639e-6),
    (-7 / 1215, -5 / 2592, 134 / 76545, -5.20262e-4, 2.46768e-5, 4.58197e-5, -2.24275e-5),
    (121 / 76545, -1.259796e-3, 3.53459e-4, 5.53735e-5, -8.94752e-5),
)


@jax.jit
def standard_gamma(shape: jax.Array, z: jax.Array, *uniforms: jax.Array) -> jax.Array:
    """With a rate of 1, from a standard normal number and ``RAISE`` uniform ones."""
    inverse = 1 / (shape + RAISE)
    eta = z * jnp.sqrt(inverse)
    root = polynomial(inverse, [polynomial(eta, row) for row in _CUBE_ROOT])
    half_spacing, least_shape = jnp.finfo(z.dtype).epsneg / 2, 1e-100 if is_double(z) else 1e-17
    powers = [(jnp.log(1 - u) - half_spacing) / (shape + (step + least_shape)) for step, u in enumerate(uniforms)]
    return (shape + RAISE) * (1 + root) ** 3 * jnp.exp(sum(powers[1:], powers[0]))
