"""The iterated block particle filter (Ionides, Ning and Wheeler, 2024): IF2 for ``filters.BlockParticle``.

Each unit of a particle carries parameters of its own, which are resampled with its block. An array whose first axis is
as long as the units is unit-specific, and a unit carries just its own row. Of a shared number each unit carries a copy,
so the model is called with an array of copies in its place, and after each step the copies are pulled together.

A shared array, or a number that the model cannot take as an array, is read from one unit's copy, and from another's in
each pass. It then learns from one block at a time, and more slowly.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf._kernels.noise import any_noise
from jaxpf.core.cloud import Cloud
from jaxpf.core.context import Now
from jaxpf.core.filter import built_in
from jaxpf.core.shapes import any_step, probe
from jaxpf.distributions import laws
from jaxpf.filters.block_particle import BlockParticle, count_units
from jaxpf.fitting.problem import Problem

_PULL = 0.1  # Convention: of the way to all units' mean at each step, as ``spat_regression`` in spatPomp's examples


class _Pulling(BlockParticle):
    """The block filter of a walking model. Of each unit's coordinates, those that are ``copied`` are shared."""

    copied: tuple[bool, ...]

    @built_in
    def weigh(self, now: Now, cloud: Cloud) -> Cloud:
        """Resample by block, and move each unit's whole swarm of copies toward the mean of all."""
        cloud = super().weigh(now, cloud)
        points = cloud._particles["point"]
        means = jnp.where(cloud._live, points, 0).sum(-1, keepdims=True) / cloud.count
        shifts = jnp.where(np.array(self.copied)[:, None], _PULL * (means.mean(0) - means), 0)
        return cloud._with(_particles=cloud._particles | {"point": points + shifts})


class ByUnit:
    """A swarm in which a particle's coordinates have the axes (unit, coordinate of a unit).

    Args:
        problem: whose filter is a ``BlockParticle``.
        turn: the number of the pass.
    """

    def __init__(self, problem: Problem, turn: Any) -> None:
        series, space = problem.series, problem.space
        spec, data = series.series(series.spec.model.params, 0)
        shapes = probe(spec.model, data)
        self._problem, self._units = problem, count_units(shapes)
        self._leader = turn % self._units
        self._specific = {name for name, each in space.maps.items() if each.start.shape[:1] == (self._units,)}
        self._shapes = {name: shape[1:] if name in self._specific else shape for name, shape in space.shapes}
        places = space.split(np.arange(len(space.owners)))
        rows = [np.broadcast_to(places[name], (self._units, *shape)) for name, shape in self._shapes.items()]
        self._places = np.concatenate([row.reshape(self._units, -1) for row in rows], axis=1)

        def draws(point: jax.Array, x: Any) -> Any:
            params, step, noise = series.own(self.params(point), 0), any_step(shapes, data), any_noise()
            model = spec.model
            three = model.initial(params), model.transition(params, x, step), model.observation(params, x, step)
            return [laws.draw(law, noise.fork(place)) for place, law in enumerate(three)]

        self._copied: set[str] = set()
        arguments = jax.ShapeDtypeStruct(self._places.shape, jnp.result_type(float)), shapes.state
        usual = _shapes_of(draws, *arguments)
        for name in (name for name, shape in space.shapes if shape == ()):
            self._copied.add(name)
            if _shapes_of(draws, *arguments) != usual:
                self._copied.remove(name)
        self.filter = _Pulling(spec.filter.blocks, tuple(self._columns_of(self._copied).tolist()))
        self.copies = np.where(np.isin(space.owners, list(self._copied)), self._units, 1)

    def _columns_of(self, names: set[str]) -> np.ndarray:
        return np.isin(self._problem.space.owners[self._places[0]], list(names))

    def spread(self, vectors: jax.Array) -> jax.Array:
        """From vectors of coordinates along the first axis, to what the units carry."""
        return vectors[self._places]

    def gathered(self, points: jax.Array) -> jax.Array:
        """The inverse, for a swarm along the last axis. A shared number is the mean of its copies."""
        is_leader = (jnp.arange(self._units) == self._leader)[:, None]
        shares = jnp.where(self._columns_of(self._copied), 1 / self._units, is_leader)
        shares = jnp.where(self._columns_of(self._specific), 1, shares)
        vectors = jnp.zeros((len(self._problem.space.owners), points.shape[-1]), points.dtype)
        return vectors.at[self._places].add(shares[..., None] * points)

    def params(self, point: jax.Array) -> Any:
        """The model's parameters for one particle."""
        ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()])
        by_name = {}
        for (name, shape), columns in zip(self._shapes.items(), jnp.split(point, ends[:-1], axis=1), strict=True):
            rows = columns.reshape(self._units, *shape)
            by_name[name] = rows if name in self._specific | self._copied else rows[self._leader]
        return self._problem.space.params(by_name, self._problem.series.spec.model.params)


def _shapes_of(function: Callable[..., Any], *arguments: Any) -> Any:
    """Of its outputs, or None if it cannot take these arguments. It is traced anew at each call."""
    try:
        return jax.tree.map(jnp.shape, jax.eval_shape(lambda *given: function(*given), *arguments))
    except (TypeError, ValueError, IndexError, AssertionError):
        return None
