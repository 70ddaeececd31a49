"""The twist: a Gaussian guess at how well each state explains the observations to come.

The model is written in the standard normal numbers z behind its Gaussian laws, as x_t = F_t(x_{t-1}, z_t), so noise may
be singular. The likeliest z are found by the Gauss-Newton method, each step of which is a backward and a forward pass
(Bell, 1994). Around that path, log p(y_t, y_{t+1}, ... | x_t) is taken to be quadratic in x_t.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxpf._kernels.noise import any_noise
from jaxpf._tracing.linearity import Degree, degrees
from jaxpf.core.data import Data
from jaxpf.core.shapes import Shapes, as_observed, as_state
from jaxpf.distributions import laws
from jaxpf.distributions.base import plain_draw
from jaxpf.distributions.gaussian import draw_given, gaussian_sizes, has_other_noise
from jaxpf.filters.laplace import smooth_log_density
from jaxpf.model import Model

_MOST_ITERATIONS = 50
_SMALL_GAIN = 1e-3  # in log-density, at which the path is within a twentieth of a deviation of the mode
_STEP_SIZES = tuple(3.0**-power for power in range(8))  # tried side by side in each iteration
ROUNDING = 1e-3  # Judgement: a negative eigenvalue below this share of the largest is put down to rounding


class Twist(NamedTuple):
    """For one draw, or with a row for each step. Here d = F(x, ``noise``) - ``state`` is a particle's offset."""

    state: jax.Array
    """The likeliest, as a vector."""
    noise: jax.Array
    """The likeliest z."""
    curvature: jax.Array
    slope: jax.Array
    """The lookahead is log g(d) = slope' d - d' curvature d / 2."""
    shift: jax.Array
    gain: jax.Array
    root: jax.Array
    """The proposal is z = noise + shift + gain d + root N(0, I). The root is triangular."""
    whitener: jax.Array
    """Its inverse."""


class Twists(NamedTuple):
    """Those of a series."""

    first: Twist
    steps: Twist
    is_concave: Any = False
    """Whether the states are linear in the noise, and no observation's log-density is convex along the path."""
    defence: Any = None


def drawn(shapes: Shapes, law: Any, z: jax.Array, draw_part: Any = plain_draw) -> tuple[Any, Any]:
    """The state that a Gaussian law gives for these standard normal numbers, and a term of its log-weight."""
    state, term = draw_given(law, gaussian_sizes(law), z, any_noise(), draw_part, plain_draw)
    return as_state(shapes, state), term


def _noise_size(name: str, law: Any) -> int:
    if has_other_noise(law):
        raise ValueError(
            f"Twisted needs Gaussian noise in the model's {name}: dist.Normal, MultivariateNormal, LogNormal or Dirac, "
            "alone or within a dict or a Transformed. It cannot see into a Simulator, Substeps or EulerMaruyama."
        )
    return sum(gaussian_sizes(law).values())


def _twist(state: Any, noise: Any, spread: jax.Array, curvature: jax.Array, slope: jax.Array) -> Twist:
    """Integrate the noise out of exp(slope' δ - δ' curvature δ / 2), where δ = d + spread (z - noise)."""
    bent = curvature @ spread
    whitener, root = _triangles(jnp.eye(len(noise)) + spread.T @ bent)
    covariance = root @ root.T
    shift, gain = covariance @ (spread.T @ slope - noise), -covariance @ bent.T
    # Joseph's form: a sum of squares and no difference, so that a sharp sensor costs no digits.
    left = jnp.eye(len(state)) + spread @ gain
    wider = left.T @ curvature @ left + gain.T @ gain
    gentler = left.T @ (slope - bent @ shift) - gain.T @ (noise + shift)
    return Twist(state, noise, (wider + wider.T) / 2, gentler, shift, gain, root, whitener)


def _triangles(precision: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The upper triangle U with U'U = ``precision``, and its inverse."""
    if len(precision) == 1:  # a call to a library at each step would take most of a long series' time
        return jnp.sqrt(precision), lax.rsqrt(precision)
    lower = jnp.linalg.cholesky(precision)
    return lower.T, jax.scipy.linalg.solve_triangular(lower, jnp.eye(len(lower)), lower=True).T


def _expansion(log_density: Callable[[jax.Array], jax.Array], x: jax.Array) -> tuple[jax.Array, ...]:
    """The curvature and the slope."""
    slope, onward = jax.linearize(jax.grad(log_density), x)
    return jnp.nan_to_num(-jax.vmap(onward)(jnp.eye(len(x), dtype=x.dtype))), jnp.nan_to_num(slope)


def _concave_part(curvature: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The curvature with its convex directions made flat, and whether it had none.

    It is called step by step. On a CPU, large batches of LAPACK calls on several threads can wait for each other.
    """
    if len(curvature) == 1:
        return jnp.maximum(curvature, 0), curvature[0, 0] >= 0
    scales = jnp.sqrt(jnp.where(jnp.diagonal(curvature) != 0, jnp.abs(jnp.diagonal(curvature)), 1))
    values, vectors = jnp.linalg.eigh(curvature / scales / scales[:, None])  # scaled, so that units do not matter
    vectors = vectors * scales[:, None]
    return (vectors * jnp.maximum(values, 0)) @ vectors.T, values.min() > -ROUNDING


class _Path(NamedTuple):
    log_density: jax.Array
    first: tuple[jax.Array, jax.Array]
    steps: tuple[jax.Array, jax.Array]
    """States and their noises."""


class InVectors:
    """A model and its series, as functions of flat states and of noises."""

    def __init__(self, model: Model, shapes: Shapes, data: Data) -> None:
        zeros = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes.state)
        if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(zeros)):
            raise ValueError(
                "Twisted needs a real state, and this one holds integers. Make them floats, or marginalise."
            )
        self._model, self._shapes, self._data = model, shapes, data
        vector, self._as_tree = ravel_pytree(zeros)
        self.size, self.positions = len(vector), jnp.arange(len(data.observations), dtype=jnp.int32)
        self.first_noises = _noise_size("initial law", model.initial(model.params))
        self.noises = _noise_size("transition", self._transition(jnp.int32(0), vector))

    def _transition(self, position: jax.Array, x: jax.Array) -> Any:
        return self._model.transition(self._model.params, self._as_tree(x), self._data.at(position)[1])

    def begin(self, z: jax.Array) -> jax.Array:
        return ravel_pytree(drawn(self._shapes, self._model.initial(self._model.params), z)[0])[0]

    def advance(self, position: jax.Array, x: jax.Array, z: jax.Array) -> jax.Array:
        return ravel_pytree(drawn(self._shapes, self._transition(position, x), z)[0])[0]

    def is_linear(self) -> bool:
        onward = degrees(
            lambda both: self.advance(jnp.int32(0), *jnp.split(both, [self.size])), self.size + self.noises
        )
        return Degree.OTHER not in (onward, degrees(self.begin, self.first_noises))

    def log_density(self, position: jax.Array, x: jax.Array) -> jax.Array:
        y, step = self._data.at(position)
        law = laws.by_coordinate(self._model.observation(self._model.params, self._as_tree(x), step))
        return smooth_log_density(law, as_observed(self._shapes, jnp.nan_to_num(y)), ~jnp.isnan(y))


def twists_of(model: Model, shapes: Shapes, data: Data, foresight: Any) -> Twists:
    """The twists around the likeliest path. Any others would leave the likelihood unbiased too."""
    flat = InVectors(model, shapes, data)
    positions, begin, advance, log_density = flat.positions, flat.begin, flat.advance, flat.log_density
    is_linear = flat.is_linear()

    def backward(path: _Path, power: jax.Array) -> Twists:
        states, noises = path.steps
        before = jnp.concatenate([path.first[0][None], states[:-1]])
        slopes = jax.vmap(jax.jacfwd(advance, (1, 2)))(positions, before, noises)
        seen = jax.vmap(lambda position, x: _expansion(lambda x: log_density(position, x), x))(positions, states)

        def one_step(later: Any, row: Any) -> Any:
            state, noise, (motion, spread), (curvature, slope) = row
            curvature, concave = _concave_part(curvature)
            twist = _twist(state, noise, spread, curvature + power * later[0], slope + power * later[1])
            return (motion.T @ twist.curvature @ motion, motion.T @ twist.slope), (twist, concave)

        nothing = tuple(jnp.zeros_like(rows[0]) for rows in seen)
        scanned: Any = lax.scan(one_step, nothing, (states, noises, slopes, seen), reverse=True)
        later, (steps, concave) = scanned
        return Twists(_twist(*path.first, jax.jacfwd(begin)(path.first[1]), *later), steps, concave.all() & is_linear)

    def forward(twists: Twists, size: Any) -> _Path:
        def one_step(x: jax.Array, row: Any) -> tuple[jax.Array, Any]:
            position, twist = row
            z = twist.noise + size * twist.shift + twist.gain @ (advance(position, x, twist.noise) - twist.state)
            x = advance(position, x, z)
            return x, (x, z)

        z = twists.first.noise + size * twists.first.shift
        states, noises = lax.scan(one_step, begin(z), (positions, twists.steps))[1]
        terms = jax.vmap(log_density)(positions, states) - (noises**2).sum(1) / 2
        return _Path(jnp.nan_to_num(terms.sum() - z @ z / 2, nan=-jnp.inf), (begin(z), z), (states, noises))

    def iterate(held: tuple[_Path, Twists, jax.Array, jax.Array]) -> tuple[_Path, Twists, jax.Array, jax.Array]:
        path, twists, _, count = held
        tried = jax.vmap(lambda size: forward(twists, size))(jnp.asarray(_STEP_SIZES, float))
        best = jax.tree.map(lambda rows: rows[jnp.argmax(tried.log_density)], tried)
        goes_on = (best.log_density - path.log_density > _SMALL_GAIN) & (count + 1 < _MOST_ITERATIONS)
        return best, backward(best, jnp.where(goes_on, 1, foresight)), goes_on, count + 1

    first, steps = _untwisted((), flat.size, flat.first_noises), _untwisted(positions.shape, flat.size, flat.noises)
    none = Twists(first, steps, jnp.array(False))
    unknown = _Path(jnp.array(-jnp.inf, float), (first.state, first.noise), (steps.state, steps.noise))
    _, twists, _, _ = lax.while_loop(lambda held: held[2], iterate, (unknown, none, jnp.array(True), jnp.int32(0)))
    usable = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(twists)]).all()
    return jax.tree.map(lambda found, plain: jnp.where(usable, found, plain), twists, none)


def _untwisted(rows: tuple[int, ...], size: int, noises: int) -> Twist:
    """With which the filter is the bootstrap filter, and the path that of no noise."""
    state, noise = jnp.zeros((*rows, size)), jnp.zeros((*rows, noises))
    curvature, gain = jnp.zeros((*rows, size, size)), jnp.zeros((*rows, noises, size))
    identity = jnp.zeros((*rows, 1, 1)) + jnp.eye(noises)
    return Twist(state, noise, curvature, state, noise, gain, identity, identity)
