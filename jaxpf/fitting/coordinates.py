"""A model's free parameters as one vector of unbounded coordinates, and their entries by name."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf.fitting.transforms import Transform
from jaxpf.model import names_under, split_name
from jaxpf.records import Record, static

Point = dict[str, Any]
"""The coordinates of each free parameter, by name."""


def named(params: Any) -> dict[str, Any]:
    """The leaves by name: keys, attributes and indices, joined by dots."""
    paths = jax.tree.leaves_with_path(params)
    return {jax.tree_util.keystr(path, simple=True, separator=".") or "params": leaf for path, leaf in paths}


def with_values(params: Any, values: Mapping[str, Any]) -> Any:
    """``params`` with these leaves replaced."""
    return jax.tree.unflatten(jax.tree.structure(params), (named(params) | dict(values)).values())


def listed(given: Any) -> list[Any]:
    """One name or several, as a list."""
    return [given] if isinstance(given, str | int) else list(given)


def matching(option: str, given: Any, names: Iterable[str]) -> list[str]:
    """The names that are given, or that lie under a given one."""
    return [name for wanted in listed(given) for name in names_under(option, wanted, names)]


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """As in "P[0,1]", in the order of ``ravel``. A scalar keeps its name."""
    return [f"{name}[{','.join(map(str, index))}]" if shape else name for index in np.ndindex(shape)]


def entries(option: str, given: Any, leaves: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The entries that these names cover, as a mask for each leaf. A name may end in an index, as "b[2]" does."""
    masks: dict[str, np.ndarray] = {}
    for wanted in listed(given):
        stem, index = (wanted, ()) if wanted in leaves else split_name(wanted)
        for name in names_under(option, stem, leaves):
            mask = masks.setdefault(name, np.zeros(np.shape(leaves[name]), bool))
            try:
                mask[index] = True
            except IndexError:
                raise ValueError(
                    f"{option} names {wanted}, but {name} has shape {mask.shape}. Indices count from 0."
                ) from None
    return masks


class Space(Record):
    """The map between a model's parameters and the coordinates of the free ones."""

    maps: dict[str, Transform]
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = static()
    """Of each parameter's coordinates, in the order in which a vector holds them."""

    @property
    def owners(self) -> np.ndarray:
        """The name of the parameter that each entry of a vector belongs to."""
        return np.array([name for name, shape in self.shapes for _ in range(math.prod(shape))])

    @property
    def in_use(self) -> np.ndarray:
        """The entries that change something: not those that are held, nor a covariance's upper half."""
        return self.joined({name: each.in_use for name, each in self.maps.items()}).astype(bool)

    @property
    def extent(self) -> np.ndarray:
        """The least and the greatest coordinates that have an effect, as two rows."""
        ends = [{name: self.maps[name].extent[side] for name in self.maps} for side in (0, 1)]
        return np.array([self.joined(end) for end in ends], float)

    def split(self, vector: Any) -> Point:
        """Coordinates along the last axis, by name."""
        ends = np.cumsum([math.prod(shape) for _, shape in self.shapes])
        return {
            name: vector[..., end - math.prod(shape) : end].reshape(vector.shape[:-1] + shape)
            for (name, shape), end in zip(self.shapes, ends, strict=True)
        }

    def joined(self, point: Point) -> np.ndarray:
        """The inverse of ``split``, for one point."""
        return np.concatenate([np.broadcast_to(point[name], shape).ravel() for name, shape in self.shapes])

    def params(self, point: Point, given: Any) -> Any:
        """``given``, with the free parameters at ``point``."""
        leaves = named(given)
        values = {name: each.value(point[name], jnp).astype(leaves[name].dtype) for name, each in self.maps.items()}
        return with_values(given, values)

    def values(self, vectors: np.ndarray) -> dict[str, np.ndarray]:
        """The free parameters at vectors of coordinates, in NumPy."""
        return {name: self.maps[name].value(u, np) for name, u in self.split(vectors).items()}

    def sizes(self, vector: np.ndarray) -> np.ndarray:
        """For each coordinate that has its parameter's unit, that parameter's magnitude. For the others, 1."""
        values = self.values(vector)
        sizes = {name: abs(values[name]) if values[name].shape == shape else 1 for name, shape in self.shapes}
        return np.where(np.isfinite(self.extent[0]), 1, self.joined(sizes))

    def point(self, values: Mapping[str, Any]) -> Point:
        """The coordinates of these named values."""
        with np.errstate(all="ignore"):
            point = {name: each.coordinate(np.asarray(values[name], float)) for name, each in self.maps.items()}
        for name, u in point.items():
            if not np.isfinite(u).all():
                raise ValueError(f"{name} starts at {values[name]}, which is not inside its bounds. Start it inside.")
        return point

    def by_entry(self, of: Callable[[str, Transform], Any], lead: tuple[int, ...] = ()) -> np.ndarray:
        """``of(name, transform)`` for all entries of the parameters, joined along the last axis."""
        maps = [(name, self.maps[name]) for name, _ in self.shapes]
        parts = [np.broadcast_to(of(name, each), lead + each.start.shape) for name, each in maps]
        return np.concatenate([part.reshape(*lead, -1) for part in parts], -1)

    @property
    def entry_names(self) -> np.ndarray:
        """The names that go with ``by_entry``."""
        return self.by_entry(lambda name, each: np.reshape(entry_names(name, each.start.shape), each.start.shape))

    def entry_values(self, vectors: np.ndarray) -> np.ndarray:
        """``values``, joined as by ``by_entry``."""
        values = self.values(vectors)
        return self.by_entry(lambda name, _: values[name], vectors.shape[:-1])
