"""The exact filter and smoother of linear Gaussian models."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf._kernels.covariance import factorise
from jaxpf._kernels.lockstep import on_each_device
from jaxpf._kernels.spread import Spread, conditioned, propagated, summed
from jaxpf.core.data import Data
from jaxpf.core.shapes import fit_observations, probe
from jaxpf.distributions import MultivariateNormal, Normal, laws
from jaxpf.distributions.elementary import reals
from jaxpf.inference.arguments import checked_model
from jaxpf.inference.series import prepare
from jaxpf.model import Model


class KalmanResult(NamedTuple):
    """Exact moments for each step. Means and variances are shaped like the state; covariances are matrices."""

    mean: jax.Array
    variance: jax.Array
    covariance: jax.Array
    smoothed_mean: jax.Array
    smoothed_variance: jax.Array
    log_likelihood: jax.Array


def _moments(law: Any) -> tuple[jax.Array, jax.Array]:
    law = laws.by_coordinate(law)
    if isinstance(law, MultivariateNormal):
        loc, covariance = law._arguments()
        flaw = 0 * factorise(lax.stop_gradient(covariance)).root  # NaN if it is no covariance
        return loc, (covariance + covariance.T) / 2 + flaw
    if isinstance(law, Normal):
        loc, scale = reals(law.loc, law.scale)
        return loc.ravel(), jnp.diag(scale.ravel() ** 2)
    raise TypeError(f"kalman_filter needs dist.Normal or dist.MultivariateNormal throughout, not {type(law).__name__}.")


def _linear(name: str, law: Any, shape: tuple[int, ...], at: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The mean, its slope and the covariance of a law that is linear in the state."""

    def moments(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _moments(law(x.reshape(shape)))

    def departures(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jacfwd(lambda x: moments(x)[0])(x), moments(x)[1]

    try:  # only outputs that do not depend on x can be left unmapped
        jax.vmap(departures, out_axes=None)(at[None])
    except ValueError:
        raise ValueError(f"The model's {name} is not linear in the state with constant noise. Use jaxpf.run.") from None
    return moments(at)[0], *departures(at)


class _Belief(NamedTuple):
    """A normal law. Its mean is ``mean + remainder``, so that changes below the mean's last digit still add up."""

    mean: jax.Array
    remainder: jax.Array
    spread: Spread

    def moved(self, change: jax.Array, spread: Spread) -> "_Belief":
        change = change + self.remainder
        mean = self.mean + change
        taken = mean - self.mean  # Knuth's two-sum: exactly what the addition has lost
        return _Belief(mean, lax.stop_gradient((self.mean - (mean - taken)) + (change - taken)), spread)


def _predict(belief: _Belief, offset: jax.Array, slope: jax.Array, noise: jax.Array) -> _Belief:
    # A coordinate that mostly stays as it is gets its change, which has more digits than its new value has.
    stays = (jnp.diagonal(slope) > 0.5).astype(slope.dtype)
    start = _Belief(stays * belief.mean, slope @ belief.remainder, belief.spread)
    return start.moved(offset + (slope - jnp.diag(stays)) @ belief.mean, propagated(belief.spread, slope, noise))


def _update(
    belief: _Belief, y: jax.Array, guess: jax.Array, view: jax.Array, noise: jax.Array
) -> tuple[_Belief, jax.Array]:
    """The belief after seeing ``y``, and the log-density of ``y``. Missing coordinates get no variance and no error."""
    seen = ~jnp.isnan(y)
    y, guess, view = jnp.where(seen, y, 0), jnp.where(seen, guess, 0), jnp.where(seen[:, None], view, 0)
    given = conditioned(belief.spread, view, jnp.where(seen[None] & seen[:, None], noise, 0))
    error = (y - guess) - view @ belief.remainder
    return belief.moved(given.gain @ error, given.spread), given.log_density(error, jnp.abs(y))


@jax.jit
def _solve(model: Model, data: Data) -> KalmanResult:
    shapes = probe(model, data)
    data, params = fit_observations(shapes, data), model.params
    shape, steps = shapes.state.shape, len(data.observations)
    mean, covariance = _moments(model.initial(params))
    zeros = jnp.zeros_like(mean)

    def forward(before: _Belief, position: jax.Array) -> Any:
        y, step = data.at(position)
        offset, slope, noise = _linear("transition", lambda x: model.transition(params, x, step), shape, zeros)
        ahead = _predict(before, offset, slope, noise)
        sensor = _linear("observation", lambda x: model.observation(params, x, step), shape, ahead.mean)
        after, log_density = _update(ahead, y.ravel(), *sensor)
        # A variance of NaN would otherwise pass for one of 0.
        poison = jnp.where(jnp.isnan(noise.sum() + before.spread.covariance().sum()), jnp.nan, 0)
        poison += jnp.where(jnp.isnan(jnp.where(jnp.isnan(y.ravel()), 0, jnp.diagonal(sensor[2])).sum()), jnp.nan, 0)
        after, log_density = after._replace(mean=after.mean + poison), log_density + poison
        return after, (after, (before, ahead, slope, noise), log_density)

    def backward(later: _Belief, row: Any) -> tuple[_Belief, _Belief]:
        before, ahead, slope, noise = row
        given = conditioned(before.spread, slope, noise)
        surprise = (later.mean - ahead.mean) + (later.remainder - ahead.remainder)
        spread = summed(given.spread, later.spread._replace(mix=given.gain @ later.spread.mix))
        return before.moved(given.gain @ surprise, spread), later

    def shaped(beliefs: _Belief) -> tuple[jax.Array, jax.Array, jax.Array]:
        covariances = jax.vmap(Spread.covariance)(beliefs.spread)
        variances = jnp.diagonal(covariances, axis1=1, axis2=2)
        return beliefs.mean.reshape(steps, *shape), variances.reshape(steps, *shape), covariances

    with jax.default_matmul_precision("highest"):
        first = on_each_device(_Belief(mean, zeros, Spread(jnp.eye(mean.size), covariance)), (params, data))
        last, (filtered, rows, terms) = lax.scan(forward, first, jnp.arange(steps, dtype=jnp.int32))
        _, smoothed = lax.scan(backward, last, rows, reverse=True)
        return KalmanResult(*shaped(filtered), *shaped(smoothed)[:2], terms.sum())


def kalman_filter(
    model: Model, observations: Any, *, times: Any = None, inputs: Any = None, start_time: Any = None
) -> KalmanResult:
    """The Kalman filter and Rauch-Tung-Striebel smoother of any model that is linear and Gaussian.

    The matrices are read off the model's own functions; a nonlinear model is refused. Arguments are as in ``run``, and
    ``jax.grad`` gives the exact score. Covariances may be singular, and coordinates may have any units.

    >>> import jaxpf
    >>> print(f"{kalman_filter(jaxpf.models.local_level(), jaxpf.data.nile()[1:]).log_likelihood:.2f}")
    -632.55
    """
    model = checked_model(model)
    return _solve(model, prepare(model, observations, times, inputs, start_time))
