"""Where a prior has its mass, and the change of variables from there to unbounded coordinates."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf import checks
from jaxpf.fitting.transforms import Bijection, Interval, Simplex, Transform
from jaxpf.model import ForeignConstraint

_POSITIVE = ("Gamma", "LogNormal", "Exponential", "HalfNormal", "HalfCauchy", "InverseGamma", "Chi2", "Weibull")
_BY_NAME: dict[str, Any] = dict.fromkeys(_POSITIVE, (0, None))
_BY_NAME |= {"Beta": (0, 1), "VonMises": (-math.pi, math.pi), "Dirichlet": "simplex"}
"""For the libraries whose laws do not state their support."""


def support_of(law: Any) -> Any:
    """``(low, high)`` with None for no bound, "simplex", or one of NumPyro's constraints."""
    stated = getattr(law, "support", None)
    if type(stated).__module__.startswith("numpyro."):
        while hasattr(stated, "base_constraint"):
            stated = stated.base_constraint  # type: ignore[union-attr]
        if type(stated).__name__ == "_Simplex":
            return "simplex"
        bounds = getattr(stated, "lower_bound", None), getattr(stated, "upper_bound", None)
        if type(stated).__name__ != "_Real" and all(bound is None for bound in bounds):
            return ForeignConstraint(repr(stated), stated)
    elif type(law).__name__ == "Independent":
        return support_of(law.distribution)
    elif hasattr(law, "low") and hasattr(law, "high"):
        bounds = law.low, law.high
    else:
        return _BY_NAME.get(type(law).__name__, (None, None))
    return tuple(None if checks.is_traced(bound) else bound for bound in bounds)


def holds(law: Any, value: jax.Array) -> Any:
    """Whether ``value`` is within the law's bounds, beyond which NumPyro's densities need not vanish."""
    stated = getattr(law, "support", None)
    has_bounds = hasattr(stated, "lower_bound") or hasattr(stated, "upper_bound")
    return jnp.all(stated(value)) if has_bounds and callable(stated) else True


def broadcasts(shape: tuple[int, ...], onto: tuple[int, ...]) -> bool:
    """Whether an array of ``shape`` can stand for one of the shape ``onto``."""
    return len(shape) <= len(onto) and all(
        own in (1, other) for own, other in zip(shape[::-1], onto[::-1], strict=False)
    )


def transforms(support: Any, shapes: dict[str, tuple[int, ...]]) -> dict[str, Transform]:
    """A map onto ``support`` for each of the parameters that share one law."""
    if not isinstance(support, tuple):
        if len(shapes) > 1:
            raise ValueError(
                f"The prior of {' and '.join(shapes)} ties their ranges together. Make them one array in params."
            )
        ((name, shape),) = shapes.items()
        start, movable = np.zeros(shape), np.ones(shape, bool)
        return {name: Simplex(start, movable) if support == "simplex" else Bijection(start, movable, support)}

    sizes = [math.prod(shape) for shape in shapes.values()]
    whole = next(iter(shapes.values())) if len(shapes) == 1 else (sum(sizes),)
    ends = -np.inf if support[0] is None else support[0], np.inf if support[1] is None else support[1]
    lows, highs = (np.split(np.broadcast_to(end, whole).astype(float).ravel(), np.cumsum(sizes)[:-1]) for end in ends)
    return {
        name: Interval(np.zeros(shape), np.ones(shape, bool), low.reshape(shape), high.reshape(shape))
        for (name, shape), low, high in zip(shapes.items(), lows, highs, strict=True)
    }


def _numpyro_map(transform: Bijection) -> Any:
    from numpyro.distributions import biject_to

    return biject_to(transform.constraint.constraint)


def log_jacobian(transform: Transform, u: jax.Array) -> jax.Array:
    """The log of the volume that a unit of the coordinates has at ``u``."""
    if isinstance(transform, Bijection):
        return _numpyro_map(transform).log_abs_det_jacobian(u, transform.value(u)).sum()
    if isinstance(transform, Simplex):
        # Entry k depends on the coordinates up to k, so the Jacobian is triangular. The last coordinate has no effect.
        low, high = transform.extent
        diagonal = jnp.log(transform.value(u)) + jax.nn.log_sigmoid(-u)
        return jnp.where((low < u) & (u < high), diagonal, -jnp.inf)[..., :-1].sum()
    slope = jax.jvp(transform.value, (u,), (jnp.ones_like(u),))[1]
    return jnp.log(jnp.where(transform.movable, slope, 1)).sum()


def coordinates(transform: Transform, values: np.ndarray) -> np.ndarray:
    """Those of draws along a first axis. A draw that has been rounded onto a bound is moved just inside."""
    if isinstance(transform, Bijection):
        return np.nan_to_num(np.asarray(_numpyro_map(transform).inv(jnp.asarray(values))), posinf=0, neginf=0)
    low, high = transform.bounds
    with np.errstate(all="ignore"):
        u = transform.coordinate(np.clip(values, np.nextafter(low, high), np.nextafter(high, low)))
    return np.clip(u, *(0.99 * np.asarray(end) for end in transform.extent))
