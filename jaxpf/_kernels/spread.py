"""Covariances held as factors L D Lᵀ, as in Thornton and Bierman's UD filter. Matrices are those of ``matrices``.

No variance is found by subtracting two others, so none is negative, and a sharp sensor can follow a vague prior.
Nor is any root taken, so derivatives are right at singular covariances too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag

from jaxpf._kernels import matrices
from jaxpf._kernels.covariance import negligible
from jaxpf._kernels.matrices import Matrix, entrywise, is_small, joined, masked


class Spread(NamedTuple):
    """The covariance of ``mix @ u``, where u has the covariance ``core``.

    A ``core`` with one axis holds the variances of independent coordinates. A square one costs more, and also carries
    the derivative of a singular covariance in the directions that would raise its rank.
    """

    mix: Matrix
    core: Matrix

    @property
    def is_diagonal(self) -> bool:
        """Whether the core is a vector of variances."""
        return self.core.ndim == 1

    def weighted(self, rows: Matrix) -> Matrix:
        """``rows`` times the covariance of u."""
        return rows * self.core[None] if self.is_diagonal else rows @ self.core

    def core_variances(self) -> Matrix:
        """Those of u, as a column."""
        return (self.core if self.is_diagonal else self.core.diagonal())[:, None]

    def variances(self) -> Matrix:
        """The diagonal of the covariance, as a column."""
        return (self.weighted(self.mix) * self.mix).sum(1, keepdims=True)

    def covariance(self) -> jax.Array:
        """As a plain matrix, if it is not small."""
        return _without_negative_diagonal(self.weighted(self.mix) @ self.mix.T)


def _not_negative(variance: jax.Array) -> jax.Array:
    """Rounding can take a variance of 0 just below it. Its derivative stays."""
    return variance - lax.stop_gradient(jnp.minimum(variance, 0))


def _without_negative_diagonal(matrix: jax.Array) -> jax.Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), _not_negative(matrix), matrix)


def tolerance_of(terms: int) -> float:
    """The relative error that rounding can leave in a sum of so many terms."""
    return negligible(terms, jnp.result_type(float))


def _cleaned(differences: Matrix, subtracted: Matrix, tolerance: float) -> Matrix:
    """With 0 where ``subtracted`` has left nothing but its rounding error. Derivatives stay."""

    def residue(subtracted: jax.Array, difference: jax.Array) -> jax.Array:
        return lax.stop_gradient(jnp.where(jnp.abs(difference) <= tolerance * subtracted, difference, 0))

    return differences - entrywise(residue, subtracted, differences, keeps_zeros=True)


class Triangle(NamedTuple):
    """A covariance whose ``mix`` is a unit lower triangle, with a column that tells of each coordinate."""

    spread: Spread
    free: Matrix
    """Whether it is not determined by the coordinates before it."""
    floors: Matrix
    """The variance, given those, that was put down to rounding."""


def triangular(spread: Spread, floors: Matrix | None = None, diagonal: bool = False) -> Triangle:
    """The same covariance as L D Lᵀ, by the modified weighted Gram-Schmidt method (Thornton, 1976).

    Under a vague prior some weights are huge, and an entry that should cancel would bring its rounding error times
    such a weight into a small variance. So an entry that has cancelled to rounding is set to 0.

    Args:
        spread: Any factors, with a ``mix`` of shape (n, k).
        floors: Of shape (n, 1). A coordinate with no more variance than this, given those before it, is not free.
        diagonal: Whether to give a vector of variances even for a square core.
    """
    size, small, tolerance = len(spread.mix), is_small(spread.mix), tolerance_of(len(spread.core))
    order = np.arange(size)[:, None]
    least = matrices.zeros(size, 1, small) if floors is None else floors

    def eliminate(held: tuple[Matrix, Matrix], place: jax.Array) -> tuple[tuple[Matrix, Matrix], tuple[Matrix, ...]]:
        rows, subtracted = held
        if not spread.is_diagonal:
            rows = _cleaned(rows, subtracted, tolerance)
        row, floor = _cleaned(rows[place][None], subtracted[place][None], tolerance), least[place][None]
        if not spread.is_diagonal:  # correlations make the variance a difference after all
            correlations = abs(masked(~np.eye(len(spread.core), dtype=bool), spread.core))
            floor = floor + entrywise(lambda terms: tolerance * terms, abs(row) @ correlations @ abs(row).T)
        weighted = spread.weighted(row)
        variance = row @ weighted.T
        free = entrywise(lambda variance, floor: jnp.logical_not(variance <= floor), variance, floor)  # NaN spreads
        divisor = entrywise(lambda free, variance: jnp.where(free, variance, jnp.inf), free, variance)
        shares = masked(order > place, rows @ weighted.T) / divisor
        taken = shares * row
        return (rows - taken, subtracted + abs(taken)), (shares.T, row, variance, free, floor)

    start = spread.mix, matrices.zeros(size, len(spread.core), small)
    _, (shares, rows, variances, free, floors) = matrices.row_by_row(eliminate, start, size, (spread, least))
    if spread.is_diagonal:
        core = variances[:, 0]
    elif diagonal:
        core = entrywise(lambda free, variance: jnp.where(free, variance, 0), free, variances)[:, 0]
    else:
        independent = free & free.T & (order != order.T)
        core = _without_negative_diagonal(jnp.where(independent, 0, rows @ spread.core @ rows.T))
    return Triangle(Spread(matrices.identity(size, small) + shares.T, core), free, floors)


def measured(spread: Spread, view: Matrix, noise: Matrix, floor: Matrix) -> tuple[Spread, Matrix, Matrix]:
    """Condition L D Lᵀ on one number, ``view @ x`` plus noise (Bierman, 1977).

    This is what ``triangular`` finds for the joint covariance, in closed form: it takes n² operations rather than n³.

    Args:
        spread: A unit lower triangle, with a vector of variances.
        view: Of shape (1, n).
        noise: Its variance, of shape (1, 1).
        floor: A variance of the measurement that is no larger than this counts as 0.

    Returns:
        The new factors, the Kalman gain as a column, and the variance of the measurement.
    """
    slopes = view @ spread.mix
    covariances = spread.weighted(slopes)
    # At place j: the measurement's variance, and its covariances with x, given the coordinates before j.
    left = matrices.sums_to_the_end(joined([[slopes * covariances, noise]]))
    left = entrywise(lambda variance, floor: jnp.where(variance <= floor, 0, variance), left, floor)
    inverses = entrywise(lambda variance: 1 / jnp.where(variance == 0, jnp.inf, variance), left[:, :-1])
    gains = matrices.sums_to_the_end(spread.mix * covariances) * inverses

    def shrunk(variance: jax.Array, inverse: jax.Array, after: jax.Array) -> jax.Array:
        return jnp.where(inverse == 0, variance, variance * inverse * after)

    size, small = len(spread.mix), is_small(view)
    taken = masked(np.tri(size, k=-1, dtype=bool), joined([[gains[:, 1:], matrices.zeros(size, 1, small)]]) * slopes)
    mix = _cleaned(spread.mix - taken, abs(taken), tolerance_of(size))
    return Spread(mix, entrywise(shrunk, spread.core[None], inverses, left[:, 1:])[0]), gains[:, :1], left[:, :1]


def beside(first: Spread, second: Spread) -> Spread:
    """Of the sum of two independent vectors, whose cores are both diagonal or both square."""
    mix = joined([[first.mix, second.mix]])
    if first.is_diagonal:
        return Spread(mix, joined([[first.core[None], second.core[None]]])[0])
    return Spread(mix, block_diag(first.core, second.core))


def inverse_of_triangle(triangle: Matrix) -> Matrix:
    """Of a unit lower triangle, by forward substitution."""
    size = len(triangle)
    below = masked(np.tri(size, k=-1, dtype=bool), triangle)

    def substitute(inverse: Matrix, place: jax.Array) -> tuple[Matrix, tuple[()]]:
        return inverse - below[:, place][:, None] * inverse[place][None], ()

    return matrices.row_by_row(substitute, matrices.identity(size, is_small(triangle)), size - 1, triangle)[0]
