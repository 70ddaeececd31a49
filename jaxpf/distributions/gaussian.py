"""The Gaussian parts of a law, which turn standard normal numbers into their draws."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpf._kernels.noise import Noise, Shape, any_noise
from jaxpf._kernels.vectors import is_short
from jaxpf.distributions.base import Composite, DrawPart, as_law, draw, plain_draw
from jaxpf.distributions.composite import Dirac
from jaxpf.distributions.continuous import Normal
from jaxpf.distributions.foreign import by_coordinate, twin
from jaxpf.distributions.multivariate import MultivariateNormal
from jaxpf.distributions.positive import LogNormal
from jaxpf.distributions.substeps import Substeps


@dataclasses.dataclass(frozen=True)
class _Given:
    """Noise whose one normal draw has been made already."""

    values: jax.Array

    def normal(self, shape: Shape, turn: Any = 0) -> jax.Array:
        return self.values.reshape(shape)


def _by_parts(law: Any, noise: Noise, gaussian: Callable[[int, Any, Noise], Any], other: DrawPart) -> tuple[Any, Any]:
    """A draw whose Gaussian parts, numbered from 0, come from ``gaussian``. Those within a loop do not count."""
    numbers = itertools.count()

    def visit(part: Any, noise: Noise) -> tuple[Any, Any]:
        part = as_law(part)
        if isinstance(part, Composite) and not isinstance(part, Substeps):
            return part._assemble(visit, noise)
        own = twin(by_coordinate(part))
        if isinstance(own, Normal | MultivariateNormal | LogNormal):
            return gaussian(next(numbers), own, noise)
        return other(part, noise)

    return visit(law, noise)


def gaussian_sizes(law: Any) -> dict[int, int]:
    """How many standard normal numbers each Gaussian part takes, by its number."""
    sizes = {}

    def note(number: int, part: Any, noise: Noise) -> tuple[Any, Any]:
        value = draw(part, noise)
        sizes[number] = math.prod(value.shape)
        return value, 0.0

    jax.make_jaxpr(lambda: _by_parts(law, any_noise(), note, plain_draw))()
    return sizes


def has_other_noise(law: Any) -> bool:
    """Whether any part is neither Gaussian nor a ``Dirac``."""
    others = []

    def note(part: Any, noise: Noise) -> tuple[Any, Any]:
        others.append(not isinstance(part, Dirac))
        return plain_draw(part, noise)

    jax.make_jaxpr(lambda: _by_parts(law, any_noise(), lambda _, part, noise: plain_draw(part, noise), note))()
    return any(others)


def draw_given(
    law: Any, sizes: dict[int, int], standard: jax.Array, noise: Noise, given: DrawPart, other: DrawPart
) -> tuple[Any, Any]:
    """A draw in which the parts in ``sizes`` take their numbers from ``standard``, through ``given``."""
    ends = dict(zip(sizes, itertools.accumulate(sizes.values()), strict=True))

    def gaussian(number: int, part: Any, noise: Noise) -> tuple[Any, Any]:
        if number not in sizes:
            return other(part, noise)
        places = slice(ends[number] - sizes[number], ends[number])
        own: Any = _Given(jnp.stack(jnp.unstack(standard)[places]) if is_short(standard.shape) else standard[places])
        return given(part, own)

    return _by_parts(law, noise, gaussian, other)


def centre_and_spread(law: Any) -> tuple[jax.Array, jax.Array] | None:
    """The mean of a normal law, and its scale or covariance. None for any other law."""
    law = twin(by_coordinate(law))
    if isinstance(law, Normal):
        centre, scale = jnp.broadcast_arrays(jnp.asarray(law.loc, float), jnp.asarray(law.scale, float))
        return centre.ravel(), scale.ravel()
    return law._arguments() if isinstance(law, MultivariateNormal) else None
