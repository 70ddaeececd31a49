"""Rao-Blackwellisation: each particle carries a Kalman filter for a part of the state, and draws only the rest.

That part has to be linear and Gaussian given the rest. Its matrices are the derivatives of the user's own functions.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxpf._kernels import kalman, matrices
from jaxpf._kernels.kalman import Gaussian
from jaxpf._kernels.matrices import Matrix, as_matrix, as_vector, entrywise, masked
from jaxpf._kernels.noise import Noise, any_noise
from jaxpf._kernels.spread import Spread, triangular
from jaxpf._tracing.linearity import Degree, degrees, highest
from jaxpf.core.shapes import Shapes, as_state
from jaxpf.distributions import Normal
from jaxpf.distributions.base import DrawPart, plain_draw
from jaxpf.distributions.gaussian import centre_and_spread, draw_given, gaussian_sizes
from jaxpf.model import leaf_names

LawOf = Callable[[Any], Any]
"""From a state to a law."""
_ONLY_LINEARLY = Degree.LINEAR, Degree.CONSTANT  # of the linear part, and of the rest
_DRAW_IS_GIVEN = (
    "This model jumps, so its gradient has to take each draw as given, and the marginalised part moves one that is not "
    "Gaussian. Add that noise to it in a dist.Transformed, or leave marginalise out."
)


class Belief(NamedTuple):
    """A particle of such a filter."""

    state: Any
    """With the Kalman filter's mean in the place of the linear part."""
    factors: Any
    """The covariance L D Lᵀ as one triangle: D on the diagonal, and Lᵀ above it. If it is small, a tuple of these."""
    remainder: Any
    """What the mean has below its last digit. If it is small, a tuple of its coordinates."""


class LinearPart:
    """The arrays of the state that ``names`` cover. Its methods take and give one particle."""

    def __init__(self, names: tuple[str, ...], shapes: Shapes) -> None:
        paths, leaves = leaf_names(shapes.state), jax.tree.leaves(shapes.state)
        covered = {name: [not name or f"{path}.".startswith(f"{name}.") for path in paths] for name in names}
        if unknown := [name for name, flags in covered.items() if not any(flags)]:
            raise ValueError(
                f"marginalise names {unknown[0]!r}, which is no array of the state. Choose from "
                f"{', '.join(['True', *map(repr, filter(None, paths))])}. To name some coordinates of a vector, make "
                "the state a dict."
            )
        self._flags, self._shapes = np.any(list(covered.values()), axis=0).tolist(), shapes
        self._named = ", ".join(repr(name) if name else "the state" for name in names)
        if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in self._pick(leaves)):
            raise self._refusal("it holds integers")
        self.size = sum(math.prod(leaf.shape) for leaf in self._pick(leaves))
        self._small = matrices.fits(max(self.size, shapes.observation.size))

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"marginalise needs {self._named} to be linear and Gaussian given the rest of the state, but {reason}. "
            'Name a smaller part, or try proposal="laplace".'
        )

    def _pick(self, state: Any, linear: bool = True) -> list[Any]:
        return [leaf for leaf, flag in zip(jax.tree.leaves(state), self._flags, strict=True) if flag == linear]

    def vector(self, state: Any) -> jax.Array:
        """The values of the linear part."""
        return ravel_pytree(self._pick(state))[0]

    def with_vector(self, state: Any, vector: jax.Array) -> Any:
        """``state`` with these values in its linear part."""
        new, (leaves, structure) = iter(ravel_pytree(self._pick(state))[1](vector)), jax.tree.flatten(state)
        return jax.tree.unflatten(
            structure, [next(new) if flag else leaf for leaf, flag in zip(leaves, self._flags, strict=True)]
        )

    def _belief(self, state: Any, law: Gaussian) -> Belief:
        """``state`` with ``law`` for its linear part."""
        state, (mix, variances) = self.with_vector(state, as_vector(law.mean)), law.spread
        factors = masked(_above_diagonal(self.size), mix.T) + masked(np.eye(self.size, dtype=bool), variances[None])
        if not self._small:
            return Belief(state, factors, law.remainder)
        upper, remainder = (
            matrices.as_tree(factors[np.triu_indices(self.size)][None]),
            matrices.as_tree(law.remainder.T),
        )
        return Belief(state, tuple(upper[0]), tuple(remainder[0]))

    def _law(self, belief: Belief) -> Gaussian:
        """The inverse of ``_belief``."""
        factors, remainder = belief.factors, belief.remainder
        if self._small:
            factors, remainder = matrices.zeros(self.size, self.size, True), matrices.from_tree([list(remainder)]).T
            factors[np.triu_indices(self.size)] = matrices.from_tree([list(belief.factors)])[0]
        mix = matrices.identity(self.size, self._small) + masked(_above_diagonal(self.size), factors).T
        mean = as_matrix(self.vector(belief.state), self._small)
        return Gaussian(mean, remainder, Spread(mix, factors.diagonal()))

    def variances(self, belief: Belief) -> jax.Array:
        """Of the linear part's coordinates."""
        return as_vector(self._law(belief).spread.variances())

    def draw(self, belief: Belief, noise: Noise) -> Any:
        """A whole state."""
        mean, remainder, (mix, variances) = self._law(belief)
        independent = entrywise(_root, variances[:, None]) * as_matrix(noise.normal((self.size,)), self._small)
        return self.with_vector(belief.state, as_vector(mean + (remainder + mix @ independent)))

    def predict(self, law_of: LawOf, before: Belief | None, draw_part: DrawPart, noise: Noise) -> tuple[Belief, Any]:
        """Draw the rest of the next state, or of the first, and take Kalman's step for the linear part."""
        old, known = (None, 0) if before is None else (before.state, self.size)

        def advance(vector: jax.Array, carried: dict[int, int], draw_part: DrawPart, noise: Noise) -> tuple[Any, Any]:
            law = law_of(None if before is None else self.with_vector(old, vector[:known]))
            state, term = draw_given(law, carried, vector[known:], noise, plain_draw, draw_part)
            return as_state(self._shapes, state), term

        def moves(carried: dict[int, int], draw_part: DrawPart = plain_draw) -> tuple[Degree, Degree]:
            """How the linear part and the rest depend on this noise and on the old linear part."""
            size = known + sum(carried.values())
            found = degrees(lambda vector: advance(vector, carried, draw_part, any_noise())[0], size)
            return highest(self._pick(found)), highest(self._pick(found, linear=False))

        # Gaussian noise that enters the linear part alone, and linearly, is never drawn.
        sizes = gaussian_sizes(law_of(old))
        carried = {part: size for part, size in sizes.items() if moves({part: size}) == _ONLY_LINEARLY}
        linear, rest = moves(carried, draw_part)
        if linear == Degree.OTHER and moves(carried) == _ONLY_LINEARLY:
            raise ValueError(_DRAW_IS_GIVEN)
        if rest != Degree.CONSTANT:
            raise self._refusal("the transition of the rest depends on it")
        if linear == Degree.OTHER:
            raise self._refusal(f"its {'initial law' if before is None else 'transition'} is not linear")

        def vector_and_state(vector: jax.Array) -> tuple[jax.Array, Any]:
            state, term = advance(vector, carried, draw_part, noise)
            return self.vector(state), (state, term)

        origin = jnp.zeros(known + sum(carried.values()))
        offset, slopes, (state, term) = matrices.linearised(vector_and_state, origin, self._small)
        shocks = slopes[:, known:] if carried else matrices.zeros(self.size, 1, self._small)
        offset, spread = as_matrix(offset, self._small), Spread(shocks, matrices.ones(shocks.shape[1], self._small))
        if before is None:
            return self._belief(state, kalman.start(offset, spread)), term
        return self._belief(state, kalman.predict(self._law(before), offset, slopes[:, :known], spread)), term

    def _measurement(self, observation: LawOf, belief: Belief) -> tuple[jax.Array, Matrix, Spread]:
        """The observation's mean, its slopes in the linear part, and the covariance of its noise."""

        def moments(vector: jax.Array) -> Any:
            return centre_and_spread(observation(self.with_vector(belief.state, vector)))

        if (found := degrees(moments, self.size)) is None:
            raise self._refusal("the observation is no dist.Normal or dist.MultivariateNormal")
        if found[0] == Degree.OTHER or found[1] != Degree.CONSTANT:
            raise self._refusal("the observation's mean is not linear in it, or its spread depends on it")
        centre, slopes, spread = matrices.linearised(moments, self.vector(belief.state), self._small)
        noise = as_matrix(spread, self._small)
        core = noise if spread.ndim == 2 else (noise * noise)[:, 0]
        return centre, slopes, Spread(matrices.identity(len(noise), self._small), core)

    def predictive(self, observation: LawOf, belief: Belief) -> Normal:
        """The law of each coordinate of the observation."""
        centre, slopes, noise = self._measurement(observation, belief)
        spread, shape = self._law(belief).spread, self._shapes.observation.shape
        variances = as_vector(spread._replace(mix=slopes @ spread.mix).variances() + noise.core_variances())
        return Normal(centre.reshape(shape), jnp.sqrt(variances).reshape(shape))

    def update(self, observation: LawOf, belief: Belief, value: jax.Array, observed: jax.Array) -> tuple[Belief, Any]:
        """The belief after the ``observed`` coordinates of ``value``, and their log-density."""
        centre, slopes, noise = self._measurement(observation, belief)
        y, seen, guess = (as_matrix(each.ravel(), self._small) for each in (value, observed, centre))
        noise = kalman.noise_of_seen(seen, noise)
        if not noise.is_diagonal:
            noise = triangular(noise, diagonal=True).spread
        law, log_density = kalman.update(self._law(belief), y, seen, guess, slopes, noise)
        return self._belief(belief.state, law), log_density


def _above_diagonal(size: int) -> np.ndarray:
    return ~np.tri(size, dtype=bool)


def _root(variance: jax.Array) -> jax.Array:
    """The square root, with a derivative of 0 at 0."""
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
