"""Maps from unbounded coordinates to the values that a parameter may take.

Each works in JAX, for a filter whose particles carry parameters, and in NumPy's float64, for the search. Coordinates
may have leading axes. An entry that is not ``movable`` stays at ``start``.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf.model import ForeignConstraint
from jaxpf.records import Record, static

# Where a coordinate stops having an effect. In float32 exp(60) is finite, and the logistic function of 15 is below 1.
_LOG_RANGE, _LOGIT_RANGE = (-60, 60), (-40, 15)
_NO_PROFILE = "This entry cannot be held while the rest of its array is fitted. Build the array from other params."


def _logistic(u: Any, xp: Any) -> Any:
    return 1 / (1 + xp.exp(-xp.clip(u, *_LOGIT_RANGE)))


class Transform(Record):
    """The base of these maps."""

    start: Any
    movable: Any

    def value(self, u: Any, xp: Any = jnp) -> Any:
        """The parameter at the coordinates ``u``, computed with the array module ``xp``."""
        raise NotImplementedError

    def coordinate(self, value: np.ndarray) -> np.ndarray:
        """The inverse of ``value``. It is not finite on a bound or beyond one."""
        raise NotImplementedError

    def holding(self, entry: np.ndarray, value: float) -> Self:
        """The same map with the one entry of this mask held at ``value``, for a profile."""
        raise ValueError(_NO_PROFILE)

    @property
    def in_use(self) -> np.ndarray:
        """Which coordinates change something. It has their shape."""
        return np.asarray(self.movable)

    @property
    def bounds(self) -> tuple[Any, Any]:
        """The lowest and the highest value of each entry."""
        return -np.inf, np.inf

    @property
    def extent(self) -> tuple[Any, Any]:
        """The range over which each coordinate has an effect. It is finite for those that have no unit."""
        return _LOGIT_RANGE


class Interval(Transform):
    """Entries between bounds: a logit for two bounds and a log for one.

    With no bound the coordinate is the distance from ``start``, in the parameter's own unit. If a ``scale`` is given it
    is asinh(value / scale), which suits a sampler that has measured no scale.
    """

    low: Any
    high: Any
    scale: Any = None

    def value(self, u: Any, xp: Any = jnp) -> Any:
        below, above = xp.isfinite(self.low), xp.isfinite(self.high)
        low, high, log = xp.where(below, self.low, 0), xp.where(above, self.high, 0), xp.clip(u, *_LOG_RANGE)
        between = low + (high - low) * _logistic(u, xp)
        beyond = xp.where(below, low + xp.exp(log), high - xp.exp(-log))
        anywhere = self.start + u if self.scale is None else self.scale * xp.sinh(log)
        value = xp.where(below & above, between, xp.where(below | above, beyond, anywhere))
        return xp.where(self.movable, value, self.start)

    def coordinate(self, value: np.ndarray) -> np.ndarray:
        below, above = np.isfinite(self.low), np.isfinite(self.high)
        bounded = np.where(below, np.log(value - self.low), 0) - np.where(above, np.log(self.high - value), 0)
        anywhere = value - self.start if self.scale is None else np.arcsinh(value / self.scale)
        return np.where(self.movable, np.where(below | above, bounded, anywhere), 0)

    def holding(self, entry: np.ndarray, value: float) -> Self:
        return self.replace(start=np.where(entry, value, self.start), movable=self.movable & ~entry)

    @property
    def bounds(self) -> tuple[Any, Any]:
        return self.low, self.high

    @property
    def extent(self) -> tuple[Any, Any]:
        sides = np.isfinite(self.low).astype(int) + np.isfinite(self.high)
        lowest, highest = np.array([(-np.inf, np.inf), _LOG_RANGE, _LOGIT_RANGE]).T
        return lowest[sides], highest[sides]


def _sum_after(entries: Any, xp: Any) -> Any:
    """For each entry, the sum of those after it on the last axis."""
    later = xp.concatenate([entries[..., 1:], xp.zeros_like(entries[..., :1])], -1)
    return xp.cumsum(later[..., ::-1], -1)[..., ::-1]


class Simplex(Transform):
    """Probabilities along the last axis, by breaking a stick: each takes a share of what those before it left."""

    def value(self, u: Any, xp: Any = jnp) -> Any:
        breaks = self.movable & (_sum_after(self.movable * 1, xp) > 0)
        share = xp.where(breaks, _logistic(u, xp), self.movable * 1.0)
        passed_on = xp.where(breaks, 1 / (1 + xp.exp(xp.clip(u, *_LOGIT_RANGE))), 1.0)
        left = xp.cumprod(xp.concatenate([xp.ones_like(passed_on[..., :1]), passed_on[..., :-1]], -1), -1)
        stick = 1 - xp.where(self.movable, 0, self.start).sum(-1, keepdims=True)
        return xp.where(self.movable, stick * left * share, self.start)

    def coordinate(self, value: np.ndarray) -> np.ndarray:
        u = np.where(self.in_use, np.log(value) - np.log(_sum_after(value * self.movable, np)), 0)
        return np.where(sums_to_one(value), u, np.nan)

    def holding(self, entry: np.ndarray, value: float) -> Self:
        others = self.movable & ~entry & entry.any(-1, keepdims=True)
        share = (self.start[others | entry].sum() - value) / self.start[others].sum()
        if share < -1e-6:
            raise ValueError(f"With the entries that are held, {value:g} takes its row's sum above 1. Leave it out.")
        start = np.where(entry, value, np.where(others, self.start * max(share, 0), self.start))
        return self.replace(start=start, movable=self.movable & ~entry & (start > 0))

    @property
    def in_use(self) -> np.ndarray:
        return self.movable & (_sum_after(self.movable * 1, np) > 0)

    @property
    def bounds(self) -> tuple[Any, Any]:
        return 0.0, 1.0


def sums_to_one(value: np.ndarray) -> bool:
    """Whether these are probabilities along the last axis, to the digits that someone would type."""
    return value.ndim > 0 and bool((value >= 0).all()) and np.allclose(value.sum(-1), 1, atol=2e-3)


class Covariance(Transform):
    """Positive definite matrices: log-variances on the diagonal, and below it a factor of the correlations."""

    def value(self, u: Any, xp: Any = jnp) -> Any:
        def diagonal(matrix: Any) -> Any:
            return xp.diagonal(matrix, axis1=-2, axis2=-1)

        variances = xp.where(diagonal(self.movable), xp.exp(xp.clip(diagonal(u), *_LOG_RANGE)), diagonal(self.start))
        root = xp.tril(u * self.movable, -1) + xp.eye(u.shape[-1])
        root = root * (variances**0.5 / xp.linalg.norm(root, axis=-1))[..., None]
        return (root[..., :, None, :] * root[..., None, :, :]).sum(-1)

    def coordinate(self, value: np.ndarray) -> np.ndarray:
        identity = np.eye(value.shape[-1])
        value = value + identity * (self.start == 0)  # a variance that is held at 0
        if np.linalg.eigvalsh(value).min() <= 0 or not np.allclose(value, value.swapaxes(-1, -2), atol=0):
            return np.full(value.shape, np.nan)
        root = np.linalg.cholesky(value)
        u = np.where(identity > 0, np.log(np.abs(value) + 1 - identity), root / (root * identity).sum(-1)[..., None])
        return np.where(self.in_use, u, 0)

    def holding(self, entry: np.ndarray, value: float) -> Self:
        if not (row := np.diagonal(entry, axis1=-2, axis2=-1)).any():
            raise ValueError(_NO_PROFILE)
        factors = np.where(row, (value / self.start[entry]) ** 0.5, 1)
        factors = factors[..., :, None] * factors[..., None, :]
        return self.replace(start=self.start * factors, movable=self.movable & ~entry & (factors > 0))

    @property
    def in_use(self) -> np.ndarray:
        return self.movable & np.tri(self.start.shape[-1], dtype=bool)

    @property
    def bounds(self) -> tuple[Any, Any]:
        return np.where(np.eye(self.start.shape[-1]) > 0, 0, -np.inf), np.inf

    @property
    def extent(self) -> tuple[Any, Any]:
        return _LOG_RANGE


class Bijection(Transform):
    """NumPyro's own map onto one of its constraints."""

    constraint: ForeignConstraint = static()

    def _map(self) -> Any:
        from numpyro.distributions import biject_to

        return biject_to(self.constraint.constraint)

    def value(self, u: Any, xp: Any = jnp) -> Any:
        return xp.asarray(self._map()(jnp.asarray(u)))

    def coordinate(self, value: np.ndarray) -> np.ndarray:
        u = np.asarray(self._map().inv(jnp.asarray(value)), float)
        return u if np.all(jax.device_get(self.constraint.constraint(jnp.asarray(value)))) else u * np.nan

    @property
    def in_use(self) -> np.ndarray:
        return np.ones(self._map().inverse_shape(self.start.shape), bool)

    @property
    def extent(self) -> tuple[Any, Any]:
        return -np.inf, np.inf
