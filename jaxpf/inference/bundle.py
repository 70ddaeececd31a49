"""Many small arrays as one vector for each type. A call to a compiled program pays for every array that it passes."""

import math
from typing import Any

import jax
import numpy as np


class Layout:
    """Where each leaf of a pytree lies in those vectors."""

    def __init__(self, like: Any) -> None:
        self.like = like
        leaves, self._structure = jax.tree.flatten(like)
        self._dtypes = list(dict.fromkeys(leaf.dtype for leaf in leaves))
        self._places, ends = [], [0] * len(self._dtypes)
        for leaf in leaves:
            vector = self._dtypes.index(leaf.dtype)
            start, ends[vector] = ends[vector], ends[vector] + math.prod(leaf.shape)
            self._places.append((vector, slice(start, ends[vector]), leaf.shape))

    def join(self, tree: Any, xp: Any = np) -> tuple[Any, ...]:
        """The vectors that hold ``tree``, made with NumPy or with ``jax.numpy``."""
        parts: list[list[Any]] = [[] for _ in self._dtypes]
        for leaf, (vector, _, _) in zip(jax.tree.leaves(tree), self._places, strict=True):
            parts[vector].append(xp.ravel(xp.asarray(leaf)))
        return tuple(map(xp.concatenate, parts))

    def split(self, vectors: Any) -> Any:
        """The tree that they hold."""
        leaves = [vectors[vector][place].reshape(shape) for vector, place, shape in self._places]
        return jax.tree.unflatten(self._structure, leaves)
