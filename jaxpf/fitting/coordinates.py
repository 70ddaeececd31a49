"""Parameters as unbounded coordinates, in which a step of 0.1 is a change of about a tenth whatever the unit."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf.fitting.domain import FEW, convention, find_domains
from jaxpf.inference.stacked import Stacked
from jaxpf.records import Record, static

Point = dict[str, Any]
"""The coordinates of each free parameter, by name."""


class NothingToFit(ValueError):
    """Every parameter is held."""


class Interval(Record):
    """Entries between bounds: a logit for two bounds, a log for one, and asinh(value / scale) for none.

    An entry that is not ``movable`` starts on a bound, and stays at ``start``.
    """

    low: Any
    high: Any
    scale: Any
    start: Any
    movable: Any

    def value(self, u: jax.Array) -> jax.Array:
        below, above = jnp.isfinite(self.low), jnp.isfinite(self.high)
        low, high = jnp.where(below, self.low, 0), jnp.where(above, self.high, 0)
        between = low + (high - low) * jax.nn.sigmoid(jnp.clip(u, -40, 15))
        u = jnp.clip(u, -60, 60)
        beyond = jnp.where(below, low + jnp.exp(u), high - jnp.exp(-u))
        value = jnp.where(below & above, between, jnp.where(below | above, beyond, self.scale * jnp.sinh(u)))
        return jnp.where(self.movable, value, self.start)

    def in_use(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.asarray(self.movable)

    def coordinate(self, value: np.ndarray) -> np.ndarray:
        below, above = np.isfinite(self.low), np.isfinite(self.high)
        bounded = np.where(below, np.log(value - self.low), 0) - np.where(above, np.log(self.high - value), 0)
        return np.where(self.movable, np.where(below | above, bounded, np.arcsinh(value / self.scale)), 0)


class Covariance(Record):
    """A positive definite matrix: log-variances on the diagonal, and below it a factor of the correlations."""

    def value(self, u: jax.Array) -> jax.Array:
        root = jnp.tril(u, -1) + jnp.eye(len(u))
        root = root * (jnp.exp(jnp.diag(u) / 2) / jnp.linalg.norm(root, axis=1))[:, None]
        return jnp.matmul(root, root.T, precision="highest")

    def in_use(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.tri(shape[0], dtype=bool)

    def coordinate(self, value: np.ndarray) -> np.ndarray:
        if np.linalg.eigvalsh(value)[0] <= 0:
            return np.full(value.shape, np.nan)
        root = np.linalg.cholesky(value)
        return np.tril(root / np.diag(root)[:, None], -1) + np.diag(np.log(np.diag(value)))


def named(params: Any) -> dict[str, Any]:
    """The leaves by name: keys, attributes and indices, joined by dots."""
    paths = jax.tree.leaves_with_path(params)
    return {jax.tree_util.keystr(path, simple=True, separator=".") or "params": leaf for path, leaf in paths}


class Space(Record):
    """The map between a model's parameters and the coordinates of the free ones."""

    maps: dict[str, Interval | Covariance]
    held: tuple[str, ...] = static()
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = static()
    """Of the free parameters, in the order in which a vector of coordinates holds them."""
    signs_kept: tuple[str, ...] = static()
    """Those whose range could not be tried, and is taken to end at 0."""

    @property
    def owners(self) -> np.ndarray:
        """The name of the parameter that each entry of a vector belongs to."""
        return np.array([name for name, shape in self.shapes for _ in range(math.prod(shape))])

    @property
    def in_use(self) -> np.ndarray:
        """The entries that change something: not those that start on a bound, nor a covariance's upper half."""
        return self.joined({name: self.maps[name].in_use(shape) for name, shape in self.shapes}).astype(bool)

    def split(self, vector: Any) -> Point:
        """A vector of coordinates, by name."""
        ends = np.cumsum([math.prod(shape) for _, shape in self.shapes])
        return {
            name: vector[end - math.prod(shape) : end].reshape(shape)
            for (name, shape), end in zip(self.shapes, ends, strict=True)
        }

    def joined(self, point: Point) -> np.ndarray:
        """The inverse of ``split``."""
        return np.concatenate([np.ravel(point[name]) for name, _ in self.shapes])

    def params(self, point: Point, given: Any) -> Any:
        """``given``, with the free parameters at ``point``."""
        leaves = named(given)
        leaves |= {name: each.value(point[name]).astype(leaves[name].dtype) for name, each in self.maps.items()}
        return jax.tree.unflatten(jax.tree.structure(given), leaves.values())

    def point(self, values: Mapping[str, Any]) -> Point:
        """The coordinates of these named values."""
        with np.errstate(all="ignore"):
            point = {name: each.coordinate(np.asarray(values[name], float)) for name, each in self.maps.items()}
        for name, u in point.items():
            if not np.isfinite(u).all():
                raise ValueError(f"{name} starts at {values[name]}, which is not inside its bounds. Start it inside.")
        return point


def matching(option: str, given: Any, names: Iterable[str]) -> list[str]:
    """The names that are given, or that lie under a given one."""
    found = []
    for wanted in [given] if isinstance(given, str | int) else given:
        under = [name for name in names if f"{name}.".startswith(f"{wanted}.")]
        if not under:
            raise ValueError(f"{option} names {wanted!r}, which is not a parameter. Choose from {', '.join(names)}.")
        found += under
    return found


def _interval(name: str, value: np.ndarray, low: Any, high: Any) -> Interval:
    low, high = (np.broadcast_to(np.asarray(bound, float), value.shape) for bound in (low, high))
    if not (low < high).all():
        raise ValueError(f"The bounds of {name} are {low} and {high}. Put the lower one first, or use fixed.")
    if not ((low <= value) & (value <= high)).all():
        raise ValueError(f"{name} starts at {value}, outside its bounds of {low} and {high}. Start it inside.")
    size = np.abs(value) if value.ndim < 2 and value.size <= FEW else np.sqrt(np.mean(value**2))
    return Interval(low, high, np.where(size > 0, size / 2, 1), value, (low < value) & (value < high))


def _limits(name: str, pair: Any) -> tuple[Any, Any]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"The bounds of {name} must be a pair (low, high), with None for no bound, not {pair!r}.")
    return -np.inf if pair[0] is None else pair[0], np.inf if pair[1] is None else pair[1]


def build_space(series: Stacked, free: Any, fixed: Any, positive: Any, bounds: Mapping[str, Any]) -> Space:
    """Check the options that ``fit`` documents."""
    model = series.spec.model
    leaves, usual = named(model.params), convention(model)
    if not isinstance(bounds, Mapping):
        raise TypeError(f"bounds must be a dict such as {{'rho': (-1, 1)}}, not {type(bounds).__name__}.")
    asked = dict.fromkeys(matching("positive", positive, leaves), (0, None))
    asked |= {name: pair for given, pair in bounds.items() for name in matching("bounds", given, leaves)}
    real = [name for name, leaf in leaves.items() if jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.size]
    if free is None:
        chosen = [name for name in real if name.partition(".")[0] not in usual.fixed or name in asked]
    else:
        chosen = matching("free", free, leaves)
    held = matching("fixed", fixed, leaves)
    chosen = [name for name in chosen if name not in held]
    for name in [*chosen, *asked]:
        if name not in real and name not in held:
            raise ValueError(f"{name} is of type {leaves[name].dtype}, which cannot be fitted. Start it as a float.")
        if not np.isfinite(leaves[name]).all():
            raise ValueError(f"{name} starts at {leaves[name]}. Start it at a finite value, or name it in fixed.")

    limits = {name: usual.bounds[stem] for name in chosen if (stem := name.partition(".")[0]) in usual.bounds} | asked
    numbers = {name: number for number, name in enumerate(leaves)}
    unknown = [numbers[name] for name in chosen if name not in limits]
    domains, untried = find_domains(series, unknown) if unknown else ({}, set())
    maps: dict[str, Interval | Covariance] = {}
    for name in chosen:
        domain = _limits(name, limits[name]) if name in limits else domains[numbers[name]]
        found = Covariance() if domain is None else _interval(name, np.asarray(leaves[name], float), *domain)
        if isinstance(found, Covariance) or found.movable.any():
            maps[name] = found
        elif name in asked or free is not None:
            raise ValueError(f"{name} starts at {leaves[name]}, on a bound. Start it inside, or name it in fixed.")
    if not maps:
        raise NothingToFit(
            "There is nothing to fit: every parameter is fixed, an integer or on a bound. Put the unknowns in the "
            "model's params, as floats (1.0, not 1)."
        )
    shapes = tuple((name, np.shape(leaves[name])) for name in maps)
    signs_kept = tuple(name for name in chosen if numbers[name] in untried)
    return Space(maps, tuple(name for name in leaves if name not in maps), shapes, signs_kept)
