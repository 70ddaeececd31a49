"""The exact filter and smoother of linear Gaussian models."""

from collections.abc import Callable
from typing import Any, NamedTuple, overload

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag
from numpy.typing import ArrayLike

from jaxpf import contexts
from jaxpf._kernels import kalman
from jaxpf._kernels.covariance import factorise
from jaxpf._kernels.kalman import Gaussian
from jaxpf._kernels.lockstep import on_each_device
from jaxpf._kernels.noise import Noise, any_noise
from jaxpf._kernels.spread import Spread
from jaxpf._runtime.problems import identified
from jaxpf.core.data import Data
from jaxpf.core.shapes import fit_observations, probe
from jaxpf.distributions import Dirac, MultivariateNormal, Normal
from jaxpf.distributions.base import plain_draw
from jaxpf.distributions.elementary import reals
from jaxpf.distributions.gaussian import draw_given, gaussian_sizes
from jaxpf.inference.arguments import checked_model
from jaxpf.inference.panels import for_each_series
from jaxpf.inference.precision import remark_on_prior, remark_on_smoother
from jaxpf.inference.series import prepare
from jaxpf.model import Model
from jaxpf.panel import Panel, Series
from jaxpf.records import PyTree
from jaxpf.results.kalman import KalmanResult
from jaxpf.results.labels import labels_of
from jaxpf.results.panels import PanelResult

_NEGLIGIBLE = 0.01  # of a variance: a tenth of the deviation


class _Linear(NamedTuple):
    """A law near a state x. Vectors are columns, over the leaves of a draw in their order."""

    mean: jax.Array
    slope: jax.Array
    noise: Spread


def _mean_and_covariance(part: Normal | MultivariateNormal) -> tuple[jax.Array, jax.Array]:
    if isinstance(part, Normal):
        loc, scale = reals(part.loc, part.scale)
        return loc, jnp.diag(scale.ravel() ** 2)
    loc, covariance = part._arguments()
    flaw = 0 * factorise(lax.stop_gradient(covariance)).root  # NaN if it is no covariance
    return loc, (covariance + covariance.T) / 2 + flaw


def _draw_with_errors(law: Any, sizes: dict[int, int], errors: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
    """A flat draw in which the normal parts are at their means plus ``errors``, and the covariances of those parts."""
    covariances = []

    def draw_part(part: Any, noise: Noise) -> tuple[Any, Any]:
        if isinstance(part, Dirac):
            return plain_draw(part, noise)
        if not isinstance(part, Normal | MultivariateNormal):
            raise TypeError(
                "kalman_filter needs dist.Normal, dist.MultivariateNormal or dist.Dirac throughout, alone or within "
                f"dicts, tuples and dist.Transformed, not {type(part).__name__}. Use jaxpf.run."
            )
        mean, covariance = _mean_and_covariance(part)
        covariances.append(covariance)
        return mean + noise.normal(mean.shape), 0.0

    value, _ = draw_given(law, sizes, errors, any_noise(), draw_part, draw_part)
    return ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), value))[0], covariances


def _linear(name: str, law_of: Callable[[jax.Array], Any], at: jax.Array) -> _Linear:
    """Read the matrices of a law off its function of the flat state, which must be linear."""
    sizes, size = gaussian_sizes(law_of(at)), at.size

    def draw(point: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
        return _draw_with_errors(law_of(point[:size]), sizes, point[size:])

    point, constants = jnp.concatenate([at, jnp.zeros(sum(sizes.values()))]), jax.jacfwd(draw, has_aux=True)
    mean = draw(point)[0]
    try:  # only outputs that do not depend on the point can be left unmapped
        slopes, covariances = jax.vmap(constants, out_axes=None)(point[None])
    except ValueError:
        raise ValueError(f"The model's {name} is not linear in the state with constant noise. Use jaxpf.run.") from None
    if not covariances:
        return _Linear(mean[:, None], slopes, Spread(jnp.eye(mean.size), jnp.zeros((mean.size, mean.size))))
    return _Linear(mean[:, None], slopes[:, :size], Spread(slopes[:, size:], block_diag(*covariances)))


def _unflattener(state: Any) -> Callable[[jax.Array], Any]:
    """From a vector to a state of these shapes."""
    if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(state)):
        raise TypeError(
            "kalman_filter needs a state of real numbers, and this one holds integers. Write constants as 0.0 rather "
            "than 0, or use jaxpf.run with marginalise for the part that is linear."
        )
    return ravel_pytree(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), state))[1]


def _is_spoilt(hidden: jax.Array, smoothed: Gaussian, last_ahead: Gaussian) -> jax.Array:
    """A variance that is hidden at one step is lost to all before it. That matters unless it is small.

    Where the data fix a coordinate exactly, its smoothed variance is no measure of that, but the predicted one is.
    """
    variances = jax.vmap(Spread.variances)(smoothed.spread)
    scale = jnp.maximum(variances, _NEGLIGIBLE * last_ahead.spread.variances())
    return ((scale > 0) & (hidden > _NEGLIGIBLE * scale))[1:].any()  # row 0 leads to the first state, not reported


@jax.jit
@contexts.tracing()
def _solve(model: Model, data: Data) -> tuple[KalmanResult, jax.Array]:
    """The result, and whether rounding may have spoilt its smoothed moments."""
    shapes = probe(model, data)
    data, params, as_state = fit_observations(shapes, data), model.params, _unflattener(shapes.state)

    def forward(before: Gaussian, position: jax.Array) -> Any:
        y, step = data.at(position)
        origin = jnp.zeros(len(before.mean))
        move = _linear("transition", lambda x: model.transition(params, as_state(x), step), origin)
        ahead = kalman.predict(before, *move)
        sensor = _linear("observation", lambda x: model.observation(params, as_state(x), step), ahead.mean[:, 0])
        y = y.reshape(-1, 1)
        seen = ~jnp.isnan(y)
        noise = kalman.noise_of_seen(seen, sensor.noise._replace(mix=jnp.eye(len(y))))
        after, log_density = kalman.update(ahead, y, seen, sensor.mean, sensor.slope, noise)
        return after, (after, (before, move.slope, move.noise, ahead), log_density)

    def backward(later: Gaussian, row: Any) -> tuple[Gaussian, Any]:
        before, slope, noise, ahead = row
        earlier, hidden = kalman.smooth(before, slope, noise, ahead, later)
        return earlier, (later, hidden)

    def moments(laws: Gaussian) -> tuple[Any, Any, jax.Array]:
        covariances = jax.vmap(Spread.covariance)(laws.spread)
        variances = jnp.diagonal(covariances, axis1=1, axis2=2)
        return jax.vmap(as_state)(laws.mean[..., 0]), jax.vmap(as_state)(variances), covariances

    with jax.default_matmul_precision("highest"):
        initial = _linear("initial law", lambda _: model.initial(params), jnp.zeros(0))
        first = on_each_device(kalman.start(initial.mean, initial.noise), (params, data))
        last, (filtered, rows, terms) = lax.scan(forward, first, jnp.arange(len(data.observations), dtype=jnp.int32))
        smoothed, hidden = lax.scan(backward, last, rows, reverse=True)[1]
        spoilt = _is_spoilt(hidden, smoothed, jax.tree.map(lambda leaf: leaf[-1], rows[-1]))
        return KalmanResult(*moments(filtered), *moments(smoothed)[:2], terms.sum()), spoilt


def _of_one_series(key: jax.Array, model: Model, observations: Series, **options: Any) -> KalmanResult:
    return kalman_filter(model, observations, **options)


@overload
def kalman_filter(model: Model, observations: Panel, **options: Any) -> PanelResult: ...
@overload
def kalman_filter(model: Model, observations: Series, **options: Any) -> KalmanResult: ...
def kalman_filter(  # type: ignore[misc]
    model: Model,
    observations: Series | Panel,
    *,
    times: ArrayLike | Panel | None = None,
    inputs: PyTree = None,
    start_time: float | jax.Array | Panel | None = None,
) -> KalmanResult | PanelResult:
    """The Kalman filter and Rauch-Tung-Striebel smoother of any model that is linear and Gaussian.

    The matrices are read off the model's own functions. The state may be any pytree of real arrays, with any
    combination of ``Normal``, ``MultivariateNormal`` and ``Dirac`` within dicts, tuples and ``Transformed``.
    Covariances may be singular, and coordinates may have any units. ``jax.grad`` gives the exact score.

    Args:
        model: a model whose means are linear in the state, and whose noise does not depend on it.
        observations: with shape ``(steps, ...)``, and NaN for what is missing. Or a ``Panel`` of such series.
        times: the time of each observation, with shape ``(steps,)``, for ``step.time`` and ``step.dt``. By default 1,
            2, 3...
        inputs: covariates, for ``step.inputs``: an array with shape ``(steps, ...)``, or a pytree of them.
        start_time: the time of x_0; by default 1 before the first of ``times``.

    Returns:
        A ``KalmanResult``, with the filtered and smoothed moments at each step and the log-likelihood. For a panel, a
        ``PanelResult`` of those.

    Raises:
        ValueError: if the model is not linear, or its noise depends on the state.
        TypeError: if a distribution is not normal, or the state holds integers.

    >>> import jaxpf
    >>> print(f"{kalman_filter(jaxpf.models.local_level(), jaxpf.data.nile()[1:]).log_likelihood:.2f}")
    -632.55
    """
    if isinstance(observations, Panel):
        options = {"times": times, "inputs": inputs, "start_time": start_time}
        return for_each_series(_of_one_series, jax.random.key(0), model, observations, **options)
    model = checked_model(model)
    data = prepare(model, observations, times, inputs, start_time)
    found, spoilt = _solve(identified(model, data), data)
    remark_on_prior(data, found.variance)
    remark_on_smoother(data, spoilt)
    return found._with(labels=labels_of(observations))
