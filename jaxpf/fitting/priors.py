"""A prior for each free parameter, as a density of the unbounded coordinates."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf import distributions as dist
from jaxpf.distributions import laws
from jaxpf.distributions.base import Distribution
from jaxpf.fitting.coordinates import Space, matching, named
from jaxpf.fitting.transforms import Interval
from jaxpf.records import Record, static

_POSITIVE = {"Gamma", "LogNormal", "Exponential", "HalfNormal", "InverseGamma"}


def _support(law: Any) -> tuple[Any, Any] | None:
    """The law's bounds, if it has any."""
    if hasattr(law, "low") and hasattr(law, "high"):
        return law.low, law.high
    support = getattr(law, "support", None)
    bounds = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if any(bound is not None for bound in bounds):
        return bounds
    return (0, None) if type(law).__name__ in _POSITIVE else (0, 1) if type(law).__name__ == "Beta" else None


def checked_prior(prior: Any, params: Any) -> tuple[dict[str, Any], dict[str, tuple[Any, Any]]]:
    """The law of each parameter that has one, and the bounds that those set."""
    if not isinstance(prior, Mapping) or not prior:
        raise TypeError('prior must be a dict of names and distributions, such as {"rho": dist.Uniform(-1, 1)}.')
    nested = jax.tree.leaves_with_path(dict(prior), is_leaf=lambda node: hasattr(node, "log_prob"))
    found, leaves = dict[str, Any](), named(params)
    for path, law in nested:
        given = jax.tree_util.keystr(path, simple=True, separator=".")
        if not hasattr(law, "log_prob") or isinstance(law, dist.Dirac):
            raise TypeError(f"The prior of {given} must be a distribution with a density. Leave out what is fixed.")
        found |= dict.fromkeys(matching("prior", given, leaves), law)
    for name, law in found.items():
        if not np.isfinite(laws.log_density(law, leaves[name])):
            raise ValueError(f"{name} starts at {leaves[name]}, where its prior has no density. Start it inside.")
    return found, {name: bounds for name, law in found.items() if (bounds := _support(law)) is not None}


class Prior(Record):
    """jaxpf's own laws are data, so that other values of theirs compile nothing."""

    own: dict[str, Any]
    foreign: tuple[tuple[str, Any], ...] = static()

    def log_density(self, space: Space, vector: jax.Array) -> jax.Array:
        """Of the coordinates, which includes the change of variables."""
        total, point = jnp.zeros(()), space.split(vector)
        for name, law in (*self.own.items(), *self.foreign):
            interval: Any = space.maps[name]
            value, slope = jax.jvp(interval.value, (point[name],), (jnp.ones_like(point[name]),))
            total += laws.log_density(law, value) + jnp.log(jnp.where(interval.movable, slope, 1)).sum()
        return jnp.where(jnp.isnan(total), -jnp.inf, total)


def make_prior(priors: dict[str, Any], space: Space) -> Prior:
    """The prior of the parameters of ``space``."""
    for name in priors:
        if not isinstance(space.maps[name], Interval):
            raise ValueError(f"{name} has a joint constraint, which takes no prior. Build it from ones that do.")
    own = {name: law for name, law in priors.items() if isinstance(law, Distribution)}
    return Prior(own, tuple((name, law) for name, law in priors.items() if name not in own))
