"""A warning for a model whose values are so large, beside their noise, that rounding changes the log-likelihood.

Rounding to steps of h adds a variance of h²/12 (Sheppard's correction), which is a share ρ of the noise's variance.
A sample of n values has the information n/2 about the log of their variance. So the log-likelihood changes by ρ times
a score, whose deviation is √(n/2). For an observation, n is the number of steps T. A state's noise q is seen through a
filter of variance P, which averages about (q + P)/q steps, so n = T q/(q + P); below 1, its square takes its place.

A drift that is added to a large value can be rounded the same way in every particle. That error b does not average out:
it changes the log-likelihood by b times the drift's score, whose deviation is √(T/q).
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf import checks, contexts, notices
from jaxpf._kernels.noise import KeyNoise, Noise
from jaxpf.core.data import Data
from jaxpf.core.shapes import as_state, probe
from jaxpf.distributions import LogNormal, laws
from jaxpf.distributions.base import Composite
from jaxpf.distributions.foreign import twin
from jaxpf.model import Model

_USUAL_TOLERANCE = 0.2  # of the log-likelihood: the default of ``estimate``
_SHARE = 0.25  # of the tolerance: an error of that size adds 3% to the whole
_ROWS = 4  # the steps at which the model is asked, spread evenly over the series
_PROBES = 16  # at each of those: errors that vary as rounding's do then look alike about once in 100,000 times
_SIGHTINGS = 4  # steps for each coordinate: one settles it, and the rest allow for gaps
_VAGUE = 1000  # times the data's spread: such a prior changes a posterior's variance by a millionth
_MARGIN = 4  # changes in the data hold trends and seasons too, so the noise may be this much smaller


def remark_on_precision(
    model: Model,
    data: Data,
    mean: Any = None,
    variance: Any = None,
    *,
    steps: int | None = None,
    tolerance: float | None = None,
) -> None:
    """Warn if rounding matters. The model is asked only where the data or the filter's spread give cause.

    Args:
        model: The model that was filtered or simulated.
        data: The series, or its latest rows.
        mean, variance: The filter's moments with axes (step, ...), if it kept them.
        steps: The length of the whole series, if ``data`` holds only a part.
        tolerance: The error in the log-likelihood that the caller accepts.
    """
    if checks.is_traced((model, data)):
        return
    steps, allowed = steps or len(data.observations), _SHARE * (tolerance or _USUAL_TOLERANCE)
    moments = None if mean is None or variance is None else _some_rows((mean, variance))
    remark_on_prior(data, variance)
    if not _gives_cause(np.asarray(data.observations), moments, allowed / (steps / 12) ** 0.5):
        return
    with contexts.marks_allowed():
        effect = _effect(model, _some_rows(data), _places(steps), moments, float(steps), allowed)
    if not checks.is_traced(effect) and effect > allowed:
        precision = data.observations.dtype
        notices.warn(
            f"The model's noise is smaller than {precision} can hold accurately beside values this large. Over "
            f"{steps:,} steps, rounding may change the log-likelihood by roughly {float(effect):.2f}, however many "
            f"particles there are. Subtract a constant from the state and the observations{_or_float64(precision)}."
        )


def remark_on_prior(data: Data, variance: Any) -> None:
    """Warn if the first state is too vague even for factored covariances. ``variance`` is a filter's, or None.

    While several coordinates are still vague, the rounding of their deviations can reach those of the others. That
    matters if it is larger than the deviations that they end up with, once each has been seen a few times.
    """
    leaves = jax.tree.leaves(variance)
    size = sum(math.prod(leaf.shape[1:]) for leaf in leaves)
    if size < 2 or checks.is_traced((data, variance)):
        return
    rows = 0, min(_SIGHTINGS * size, len(leaves[0]) - 1)
    first, later = np.concatenate([np.asarray(leaf).take(rows, 0).reshape(2, -1) for leaf in leaves], axis=1)
    vague = (later > 0) & (np.finfo(first.dtype).eps ** 2 * first > later)
    if 2 * np.count_nonzero(vague) <= size:
        return
    seen = np.asarray(data.observations)
    seen = seen[~np.isnan(seen)]
    # A cloud that collapses loses its variance too, from a prior that is not vague at all.
    if seen.size and first[vague].min() > _VAGUE**2 * seen.var(dtype=float):
        notices.warn(
            f"The first state's deviation, about {first[vague].max() ** 0.5:.0e}, is too large for {first.dtype} "
            f"beside the model's noise, so the results may be inaccurate. {_VAGUE:,} times the data's spread is vague "
            f"enough. Narrow it{_or_float64(first.dtype)}."
        )


def remark_on_smoother(data: Data, spoilt: Any) -> None:
    """Warn if a vague prior has ``spoilt`` the Kalman smoother, which bears less than the filter."""
    if not checks.is_traced(spoilt) and spoilt:
        precision = data.observations.dtype
        notices.warn(
            f"The first state's deviation is too large for the smoother in {precision}, so smoothed_mean and "
            f"smoothed_variance may be inaccurate. Narrow it{_or_float64(precision)}."
        )


def _or_float64(precision: Any) -> str:
    return ', or turn on float64 with jax.config.update("jax_enable_x64", True)' if precision.itemsize < 8 else ""


@functools.lru_cache
def _places(count: int) -> np.ndarray:
    """The last row of each of a few equal parts of a series."""
    return (np.arange(1, _ROWS + 1) * count - 1) // _ROWS


def _some_rows(tree: Any) -> Any:
    return jax.tree.map(lambda rows: np.asarray(rows)[_places(len(rows))], tree)


def _gives_cause(observations: np.ndarray, moments: Any, share: float) -> bool:
    """Whether any value's steps of rounding may exceed this share of its spread, or of its changes."""
    if moments is not None:
        for mean, variance in zip(*map(jax.tree.leaves, moments), strict=True):
            if (np.finfo(mean.dtype).eps * np.abs(mean) > share * np.sqrt(variance)).any():
                return True
    both = observations[1:] - observations[:-1], observations
    changes, sizes = (np.fmax(np.abs(rows), 0).sum(0, float) for rows in both)  # fmax passes over NaN
    return len(observations) > 1 and (_MARGIN * np.finfo(observations.dtype).eps * sizes > share * changes).any()


def _centre_and_deviation(law: Any) -> tuple[Any, Any] | None:
    """Roughly, of each coordinate of a law that has a location and a scale."""
    if isinstance(law, LogNormal):
        return jnp.exp(law.loc), jnp.exp(law.loc) * law.scale
    if isinstance(getattr(law, "covariance", None), jax.Array | np.ndarray):
        return law.loc, jnp.sqrt(jnp.diag(law.covariance))
    if hasattr(law, "loc") and isinstance(getattr(law, "scale", None), jax.Array | np.ndarray | float | int):
        return law.loc, law.scale
    if hasattr(law, "low") and hasattr(law, "high") and hasattr(law, "cdf"):
        return law.low / 2 + law.high / 2, (law.high - law.low) / 12**0.5
    return None


def _shaken(amount: Any, law: Any, noise: Noise) -> tuple[Any, Any]:
    """A draw whose parts with a scale are ``amount`` deviations above or below their centres."""
    law = laws.as_law(law)
    if isinstance(law, Composite):
        return law._assemble(functools.partial(_shaken, amount), noise)
    value, found = laws.draw(law, noise), _centre_and_deviation(twin(laws.by_coordinate(law)))
    if found is None or not jnp.issubdtype(value.dtype, jnp.floating):
        return value, 0.0
    return (found[0] + amount * found[1] * jnp.sign(noise.normal(value.shape))).astype(value.dtype), 0.0


def _flat(tree: Any) -> jax.Array:
    """The coordinates of a state as one vector, with 0 for integers, which are not rounded."""
    leaves = map(jnp.asarray, jax.tree.leaves(tree))
    reals = [leaf if jnp.issubdtype(leaf.dtype, jnp.floating) else jnp.zeros(leaf.shape) for leaf in leaves]
    return jnp.concatenate([leaf.ravel().astype(float) for leaf in reals])


def _noise_variances(law_of: Callable[[Any], Any], states: Any, keys: jax.Array) -> jax.Array:
    """Of each coordinate of a draw. They come from derivatives, which keep a noise that rounding would lose."""

    def change(x: Any, key: jax.Array) -> jax.Array:
        return jax.jacfwd(lambda amount: _flat(_shaken(amount, law_of(x), KeyNoise(key))[0]))(0.0)

    try:
        return jnp.square(jax.vmap(change)(states, keys)).mean(0)
    except (TypeError, ValueError, NotImplementedError):  # the noise passes through code with no forward derivative
        return jnp.zeros(())


def _drift_error(law_of: Callable[[Any], Any], states: Any, keys: jax.Array, coarse: jax.Array) -> jax.Array:
    """The error that all particles share, found by taking the step again with the ``coarse`` coordinates at 0."""

    def error(x: Any, key: jax.Array) -> jax.Array:
        leaves, structure = jax.tree.flatten(x)
        masks = jnp.split(coarse, np.cumsum([leaf.size for leaf in leaves])[:-1])
        zeroed = [
            jnp.where(mask.reshape(leaf.shape), 0, leaf).astype(leaf.dtype)
            for mask, leaf in zip(masks, leaves, strict=True)
        ]
        far, near = (
            _flat(_shaken(0.0, law_of(each), KeyNoise(key))[0]) for each in (x, jax.tree.unflatten(structure, zeroed))
        )
        return (far - _flat(x)) - near

    errors, step = jax.vmap(error)(states, keys), _step(jax.vmap(_flat)(states)).max(0)
    # A larger error is no rounding: that coordinate does not just add a drift to its last value.
    shared = coarse & (jnp.abs(errors) <= step).all(0) & (jnp.ptp(errors, 0) < step / 2)
    return jnp.where(shared, errors.mean(0), 0)


def _step(value: jax.Array) -> jax.Array:
    """To the next larger number."""
    return jnp.nextafter(jnp.abs(value), jnp.inf) - jnp.abs(value)


def _over(value: jax.Array, variance: jax.Array) -> jax.Array:
    """``value / variance``, or 0 where there is no noise or either is unknown."""
    return jnp.nan_to_num(jnp.where(variance > 0, value / variance, 0))


@jax.jit
@contexts.tracing()
def _effect(model: Model, rows: Data, places: jax.Array, moments: Any, steps: float, allowed: float) -> jax.Array:
    """The deviation of the change in the log-likelihood, as the module's docstring derives it."""
    shapes, params = probe(model, rows), model.params
    first_keys, keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), (2, _PROBES))

    def state(moments: Any, key: jax.Array) -> Any:
        if moments is None:
            return as_state(shapes, laws.draw(model.initial(params), KeyNoise(key)))
        spread = jax.tree.map(
            lambda mean, variance: mean + variance**0.5 * jax.random.normal(key, mean.shape), *moments
        )
        return as_state(shapes, spread)

    def square_at(row: Data, place: jax.Array, moments: Any) -> jax.Array:
        y, step = jax.tree.map(lambda leaf: leaf[None], row).at(place)
        states = jax.vmap(state, (None, 0))(moments, first_keys)

        def transition(x: Any) -> Any:
            return model.transition(params, x, step)

        of_state = _noise_variances(transition, states, keys)
        of_sensor = _noise_variances(lambda x: model.observation(params, x, step), states, keys)
        added = jnp.square(_step(jax.vmap(_flat)(states))).mean(0) / 12
        looks = steps * _over(of_state, of_state + (0 if moments is None else _flat(moments[1])))
        seen = jnp.minimum(looks, 1)
        drift = _drift_error(transition, states, keys, steps * _over(added, of_state) > allowed**2)
        # Rounding can do no more to a noise than lose it.
        in_state = jnp.minimum(_over(added, of_state), 1) ** 2 * looks * seen / 2
        in_drift = _over(drift**2, of_state + added) * steps * seen
        in_sensor = jnp.minimum(_over(_step(y.ravel()) ** 2 / 12, of_sensor), 1) ** 2 * steps / 2
        return in_state.sum() + in_drift.sum() + in_sensor.sum()

    return jnp.sqrt(jax.vmap(square_at)(rows, places.astype(jnp.int32), moments).mean())
