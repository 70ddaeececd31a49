"""The Rao-Blackwellised particle filter (Doucet, de Freitas, Murphy and Russell, 2000; Chen and Liu, 2000)."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpf._kernels.noise import Noise, map_with_noise
from jaxpf._kernels.particles import each
from jaxpf._kernels.random import Stream
from jaxpf.core.context import Now
from jaxpf.core.filter import Filter
from jaxpf.core.packed import PackedCloud
from jaxpf.core.shapes import Shapes
from jaxpf.core.summaries import moments
from jaxpf.filters.linear_part import Belief, LinearPart
from jaxpf.model import part_names


class RaoBlackwell(Filter):
    """The Rao-Blackwellised filter: each particle has a Kalman filter for a part of the state, and draws the rest.

    That part must be linear and Gaussian given the rest. Its matrices are found by differentiating the model. In a
    stage of your own, a particle's ``state`` has the Kalman mean in the part's place. The shorthand is
    ``marginalise=part``.

    Args:
        part: a key of the state, a path such as "pose.velocity", a list of those, or True for all of it.

    Raises:
        ValueError: if ``part`` names nothing; or, when the filter is run, if that part is not linear and Gaussian.

    Examples:
        >>> import jax, jaxpf
        >>> key, model, flow = jax.random.key(0), jaxpf.models.local_level(), jaxpf.data.nile()
        >>> result = jaxpf.run(key, model, flow, 256, filter=jaxpf.filters.RaoBlackwell(True))
        >>> print(f"{result.log_likelihood:.1f}")  # exact, as the whole state is linear
        -638.4
    """

    part: Any = True

    _has_whole_states = False
    _relies_on = ("propagate", "weigh")

    def __post_init__(self) -> None:
        object.__setattr__(self, "part", part_names(self.part))
        if not self.part:
            raise ValueError("part names nothing. Give a key of the state, a list of those, or True for all.")

    def _linear(self, shapes: Shapes) -> LinearPart:
        return LinearPart(self.part, shapes)

    def _draw_first(self, now: Now, noise: Noise) -> tuple[Belief, jax.Array]:
        law = now.model.initial(now.params)
        return self._linear(now.shapes).predict(lambda _: law, None, now.hooks.draw, noise)

    def _draw_next(self, now: Now, particle: Belief, noise: Noise) -> tuple[Belief, jax.Array]:
        return self._linear(now.shapes).predict(now.transition, particle, now.hooks.draw, noise)

    def _predictive(self, now: Now, particle: Belief) -> Any:
        return self._linear(now.shapes).predictive(now.observation, particle)

    def _observe(self, now: Now, particles: Belief, value: jax.Array, observed: jax.Array) -> tuple[Belief, jax.Array]:
        linear = self._linear(now.shapes)
        return each(lambda belief: linear.update(now.observation, belief, value, observed))(particles)

    def _centres(self, particles: Belief) -> Any:
        return particles.state

    def _draw_states(self, shapes: Shapes, cloud: PackedCloud, stream: Stream) -> Any:
        return map_with_noise(self._linear(shapes).draw, stream, cloud.particles, cloud.capacity)

    def _variances(self, shapes: Shapes, cloud: PackedCloud, of_centres: Any) -> tuple[Any, Any]:
        """Kalman's variances add to the variance of Kalman's means, which may rightly be alike."""
        linear = self._linear(shapes)
        within, _ = moments(cloud, each(linear.variances)(cloud.particles))
        whole = linear.with_vector(of_centres, linear.vector(of_centres) + within)
        return whole, linear.with_vector(of_centres, jnp.zeros_like(within))

    def _extra_numbers(self, shapes: Shapes) -> int:
        return self._linear(shapes).size ** 2
