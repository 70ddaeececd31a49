"""Tests of the hypothesis that ranks or PITs are independent and uniform."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jax.typing import ArrayLike


def chi_square_tail(statistic: jax.Array, freedom: int) -> jax.Array:
    """The upper tail of chi-square. For whole degrees of freedom it is a finite sum, with no loop to wait for."""
    half = jnp.maximum(statistic / 2, 1e-30)
    powers = np.arange(freedom // 2) + freedom % 2 / 2
    log_factorials = np.array([math.lgamma(power + 1) for power in powers])
    terms = jnp.exp(powers * jnp.log(half)[..., None] - half[..., None] - log_factorials).sum(-1)
    return jnp.minimum(terms + special.erfc(jnp.sqrt(half)) if freedom % 2 else terms, 1)


def _columns(series: ArrayLike) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The series as floats with a column for each coordinate, where it is present, and how often."""
    values = jnp.asarray(series, float)
    values = values.reshape(len(values), -1)
    present = values >= 0
    return jnp.where(present, values, 0), present, present.sum(0).astype(values.dtype)


def _combine(p_values: jax.Array, tested: jax.Array) -> jax.Array:
    """Šidák's correction of the smallest p-value: uniform again, however many independent coordinates there are."""
    smallest = jnp.where(tested, p_values, 1).min()
    corrected = smallest if p_values.size == 1 else -jnp.expm1(tested.sum() * jnp.log1p(-smallest))
    return jnp.where(tested.any(), corrected, jnp.nan)


def uniformity_test(ranks: ArrayLike, draws: int) -> jax.Array:
    """Pearson's chi-square test that ranks are uniform on 0 to ``draws``.

    Args:
        ranks: integers with shape ``(steps,)`` or ``(steps, coordinates)``. A negative one is missing.
        draws: the largest possible rank, as a Python int.

    Returns:
        One p-value: the least of any coordinate, after Šidák's correction. NaN if there is nothing to test.

    Examples:
        >>> print(f"{uniformity_test(np.array([0, 0, 0, 0]), draws=1):.2f}")
        0.05
    """
    values, present, size = _columns(ranks)
    counts = ((values[..., None] == jnp.arange(draws + 1)) & present[..., None]).sum(0).astype(values.dtype)
    expected = jnp.maximum(size, 1) / (draws + 1)
    statistic = ((counts - expected[:, None]) ** 2).sum(-1) / expected
    return _combine(chi_square_tail(statistic, draws), size > 0)


def _lag_sums(series: ArrayLike, lag: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    values, present, size = _columns(series)
    centred = jnp.where(present, values - values.sum(0) / jnp.maximum(size, 1), 0)
    pairs = (present[lag:] & present[:-lag]).sum(0).astype(values.dtype)
    return (centred[lag:] * centred[:-lag]).sum(0), (centred**2).sum(0), pairs


def autocorrelation(series: ArrayLike, lag: int = 1) -> jax.Array:
    """The sample autocorrelation of each coordinate.

    Args:
        series: ranks or PITs, with shape ``(steps,)`` or ``(steps, coordinates)``. Negative or NaN is missing.
        lag: in steps, as a Python int.

    Returns:
        A number for each coordinate. It is 1 for a constant series, and NaN if no pair is present.

    Examples:
        >>> print(f"{autocorrelation(np.array([0, 1, 0, 1])):.2f}")
        -0.75
    """
    cross, square, pairs = _lag_sums(series, lag)
    value = jnp.where(square > 0, cross / jnp.where(square > 0, square, 1), 1)
    return jnp.where(pairs > 0, value, jnp.nan).reshape(jnp.shape(series)[1:])


def correlation_test(series: ArrayLike) -> jax.Array:
    """A two-sided test of zero lag-1 autocorrelation r.

    For n independent values, r is close to normal with mean -1/n and variance (n - 2)² / (n² (n - 1)) (Moran, 1948).
    Both are scaled by the share of neighbouring pairs that are present.

    Args:
        series: ranks or PITs, with shape ``(steps,)`` or ``(steps, coordinates)``. Negative or NaN is missing.

    Returns:
        One p-value: the least of any coordinate, after Šidák's correction. NaN if there is nothing to test.

    Examples:
        >>> print(f"{correlation_test(np.array([0, 1, 0, 1])):.2f}")
        0.08
    """
    _, _, size = _columns(series)
    _, _, pairs = _lag_sums(series, 1)
    n = jnp.maximum(size, 3)
    share = jnp.maximum(pairs, 1) / (n - 1)
    z = (autocorrelation(series).ravel() + share / n) * n * jnp.sqrt((n - 1) / share) / (n - 2)
    return _combine(special.erfc(jnp.abs(z) * math.sqrt(0.5)), (pairs >= 2) & (size >= 3))


def pit_uniformity_test(pits: ArrayLike) -> jax.Array:
    """The Kolmogorov-Smirnov test that PITs are uniform on (0, 1), with Vrbik's (2018) small-sample correction.

    Args:
        pits: numbers from 0 to 1, with shape ``(steps,)`` or ``(steps, coordinates)``. NaN is missing.

    Returns:
        One p-value: the least of any coordinate, after Šidák's correction. NaN if there is nothing to test.

    Examples:
        >>> print(f"{pit_uniformity_test(np.array([0.1, 0.4, 0.6, 0.9])):.2f}")
        1.00
    """
    values, present, size = _columns(pits)
    n = jnp.maximum(size, 1)
    ordered = jnp.sort(jnp.where(present, values, 2), axis=0)
    place = jnp.arange(len(values))[:, None]
    distance = jnp.where(place < size, jnp.maximum((place + 1) / n - ordered, ordered - place / n), 0).max(0)
    x = jnp.sqrt(n) * distance
    x = x + 1 / (6 * jnp.sqrt(n)) + (x - 1) / (4 * n)
    k = np.arange(1, 21)[:, None]
    tail = 2 * ((-1.0) ** (k - 1) * jnp.exp(-2 * (k * x) ** 2)).sum(0)
    return _combine(jnp.where(x < 0.2, 1, jnp.clip(tail, 0, 1)), size > 0)


def pit_moments_test(pits: ArrayLike, moments: int = 4) -> jax.Array:
    """Test that the first ``moments`` moments of the PITs are 1/2, 1/3, 1/4...

    This is Neyman's smooth test: Legendre polynomials turn the moments' errors into independent terms of a chi-square.

    Args:
        pits: numbers from 0 to 1, with shape ``(steps,)`` or ``(steps, coordinates)``. NaN is missing.
        moments: how many to test, as a Python int.

    Returns:
        One p-value: the least of any coordinate, after Šidák's correction. NaN if there is nothing to test.

    Examples:
        >>> print(f"{pit_moments_test(np.array([0.1, 0.4, 0.6, 0.9]), moments=1):.2f}")
        1.00
    """
    values, present, size = _columns(pits)
    x = 2 * values - 1
    lower, polynomial, statistic = jnp.ones_like(x), x, jnp.zeros_like(size)
    for k in range(1, moments + 1):
        statistic += (2 * k + 1) * jnp.where(present, polynomial, 0).sum(0) ** 2 / jnp.maximum(size, 1)
        lower, polynomial = polynomial, ((2 * k + 1) * x * polynomial - k * lower) / (k + 1)
    return _combine(chi_square_tail(statistic, moments), size > 0)
