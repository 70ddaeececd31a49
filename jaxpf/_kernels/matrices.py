"""Matrices of which each particle has its own.

A small one is a NumPy array of objects, each a JAX scalar, so that every entry becomes one array of particles (see
``vectors``). A larger one is a JAX array. Both take ``@``, ``+``, ``.T``, slices and broadcasting, and neither calls a
library. A vector is a column, and a number is a matrix with one entry.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf._kernels.lockstep import on_each_device
from jaxpf._kernels.vectors import elementwise, total

Matrix = Any
_MOST_ROWS = 4  # of a small matrix


class _Zero:
    """An entry of a small matrix that is 0 by its place. It costs nothing, where XLA has to keep a product with 0.0."""

    def _itself(self, other: Any = None) -> "_Zero":
        return self

    def _other(self, other: Any) -> Any:
        return other

    def __sub__(self, other: Any) -> Any:
        return -other

    __mul__ = __rmul__ = __truediv__ = __neg__ = __abs__ = _itself
    __add__ = __radd__ = __rsub__ = _other


_ZERO = _Zero()


def _number(entry: Any) -> Any:
    return 0.0 if entry is _ZERO else entry


def as_matrix(array: Any, small: bool) -> Matrix:
    """An array of at most two axes as a matrix."""
    array = jnp.asarray(array)
    shape = (*array.shape, 1, 1)[:2]
    if not small:
        return array.reshape(shape)
    rows = jnp.unstack(array) if array.ndim else [array]
    return _of_entries([entry for row in rows for entry in (jnp.unstack(row) if row.ndim else [row])], shape)


def _of_entries(entries: Sequence[Any], shape: tuple[int, ...]) -> Matrix:
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def is_small(matrix: Matrix) -> bool:
    """Whether it is held entry by entry."""
    return isinstance(matrix, np.ndarray)


def fits(size: int) -> bool:
    """Whether matrices of this size should be small."""
    return size <= _MOST_ROWS


def as_vector(matrix: Matrix) -> jax.Array:
    """Its entries, row after row."""
    return jnp.stack([_number(entry) for entry in matrix.ravel()]) if is_small(matrix) else matrix.ravel()


def as_tree(matrix: Matrix) -> Any:
    """A matrix in a form that a loop can carry."""
    return [[jnp.asarray(_number(entry), float) for entry in row] for row in matrix] if is_small(matrix) else matrix


def from_tree(tree: Any) -> Matrix:
    """The inverse of ``as_tree``."""
    return _of_entries(jax.tree.leaves(tree), (len(tree), len(tree[0]))) if isinstance(tree, list) else tree


def zeros(rows: int, columns: int, small: bool) -> Matrix:
    """A matrix of zeros."""
    return np.full((rows, columns), _ZERO, object) if small else jnp.zeros((rows, columns))


def ones(size: int, small: bool) -> Matrix:
    """Ones, along one axis."""
    return np.ones(size).astype(object) if small else jnp.ones(size)


def identity(size: int, small: bool) -> Matrix:
    """The identity."""
    return np.where(np.eye(size, dtype=bool), 1.0, zeros(size, size, True)) if small else jnp.eye(size)


def masked(keep: Any, matrix: Matrix) -> Matrix:
    """The matrix with zeros where ``keep`` is false. For a small one, that is a NumPy array and not traced."""
    return np.where(keep, matrix, zeros(1, 1, True)) if is_small(matrix) else jnp.where(keep, matrix, 0)


def entrywise(function: Callable[..., Any], *operands: Matrix, keeps_zeros: bool = False) -> Matrix:
    """A function of numbers, applied to matrices that broadcast. If it ``keeps_zeros``, those of the first stay."""
    if not is_small(operands[0]):
        return function(*operands)
    together = np.broadcast(*operands)
    rows = zip(*together.iters, strict=True)
    entries = [_ZERO if keeps_zeros and row[0] is _ZERO else function(*map(_number, row)) for row in rows]
    return _of_entries(entries, together.shape)


def sums_to_the_end(matrix: Matrix) -> Matrix:
    """Each entry plus all those to the right of it."""
    if is_small(matrix):
        return np.cumsum(matrix[:, ::-1], axis=1)[:, ::-1]
    return matrix @ jnp.tri(matrix.shape[1])


def row_by_row(step: Callable[[Any, Any], tuple[Any, Any]], start: Any, size: int, like: Any) -> tuple[Any, Any]:
    """``lax.scan`` over the places from 0 to ``size - 1``, which is unrolled if the matrices are small.

    Args:
        step: From what is held and a place, to what is held next and a tuple of matrices with one row each.
        start: What is held at first.
        size: The number of places.
        like: The matrices that ``step`` reads.

    Returns:
        What is held at the end, and a tuple of matrices that are made of those rows.
    """
    if not is_small(jax.tree.leaves(like)[0]):
        held, stacks = lax.scan(step, on_each_device(start, like), jnp.arange(size, dtype=jnp.int32))
        return held, tuple(stack[:, 0] for stack in stacks)
    held, found = start, []
    for place in range(size):
        held, rows = step(held, place)
        found.append(rows)
    return held, tuple(map(np.concatenate, zip(*found, strict=True)))


def joined(blocks: list[list[Matrix]]) -> Matrix:
    """A matrix of blocks."""
    return np.block(blocks) if is_small(blocks[0][0]) else jnp.block(blocks)


def linearised(function: Callable[[jax.Array], Any], point: jax.Array, small: bool) -> tuple[jax.Array, Matrix, Any]:
    """The value and the Jacobian of a function that maps a vector to a vector and something else; and that too."""
    value, linear, rest = jax.linearize(function, point, has_aux=True)
    axes = np.eye(point.size, dtype=point.dtype)
    if not small:
        return value, jax.vmap(linear, out_axes=1)(axes), rest
    return value, joined([[np.empty((value.size, 0), object), *(as_matrix(linear(axis), True) for axis in axes)]]), rest


def factorise(matrix: Matrix, least_pivot: float, rounding: float = 0.0) -> tuple[Matrix, Matrix]:
    """Cholesky's lower triangle of ``matrix``, with its pivots raised to ``least_pivot``; and the inverse of that.

    A pivot of 0 leaves a column of the first and a row of the second at 0. One that is less than ``rounding`` times
    its entry of ``matrix`` has no digits left: it becomes ``least_pivot``, with nothing below it.
    """
    size, small, diagonal = len(matrix), is_small(matrix), matrix.diagonal()
    order, unit = np.arange(size)[None], identity(size, small)

    def roots(pivot: jax.Array, place: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The pivot's root, its inverse, and the factor for the entries below it."""
        pivot = jnp.maximum(pivot, least_pivot)
        lost = pivot < rounding * diagonal[place] if rounding else False
        pivot = jnp.where(lost, least_pivot, pivot)
        root = jnp.sqrt(jnp.where(pivot == 0, 1, pivot))
        inverse = jnp.where(pivot == 0, 0, 1 / root)
        return jnp.where(pivot == 0, 0, root), inverse, jnp.where(lost, 0, inverse)

    # Each row is found from those before it, which are only read: updating all that is left takes ten times as long.
    def add_row(held: tuple[Matrix, Matrix], place: Any) -> tuple[tuple[Matrix, Matrix], tuple[()]]:
        upper, inverse = held
        above = upper[:, place][None]
        left = matrix[place][None] - above @ upper
        root, scale, below = (as_matrix(each, small) for each in roots(left[0, place], place))
        row = masked(order > place, left * below) + masked(order == place, root)
        solved = (unit[place][None] - above @ inverse) * scale
        return (_with_row(upper, place, row), _with_row(inverse, place, solved)), ()

    (upper, inverse), _ = row_by_row(add_row, (zeros(size, size, small), zeros(size, size, small)), size, matrix)
    return upper.T, inverse


def _with_row(matrix: Matrix, place: Any, row: Matrix) -> Matrix:
    if is_small(matrix):
        return np.concatenate([matrix[:place], row, matrix[place + 1 :]])
    return lax.dynamic_update_index_in_dim(matrix, row, place, 0)


class Diagonal(NamedTuple):
    """A matrix that is 0 off its diagonal, in the place of one that is not small. It takes ``@`` with a column."""

    entries: jax.Array

    @property
    def T(self) -> "Diagonal":  # noqa: N802
        """Itself."""
        return self

    def diagonal(self) -> jax.Array:
        """Its entries."""
        return self.entries

    def __matmul__(self, column: jax.Array) -> jax.Array:
        return self.entries[:, None] * column


def log_diagonal(triangle: Matrix) -> jax.Array:
    """The log of a triangle's determinant, leaving out the zeros of its diagonal."""
    diagonal = as_vector(triangle.diagonal())
    return total(elementwise(lambda entry: jnp.log(jnp.where(entry == 0, 1, entry)), diagonal))


def squared_length(vector: jax.Array) -> jax.Array:
    """``vector @ vector``."""
    return total(elementwise(jnp.square, vector))
