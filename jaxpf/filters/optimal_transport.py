"""Resampling by entropy-regularised optimal transport (Corenflos, Thornton, Deligiannidis and Doucet, 2021)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp

from jaxpf import checks
from jaxpf.core.cloud import Cloud, either
from jaxpf.core.context import Now
from jaxpf.core.filter import Filter, built_in, is_due
from jaxpf.filters.rows import as_rows

_NO_WEIGHT = -1e4  # stands for a log-weight of minus infinity, whose derivatives would be NaN
_FIRST_EPSILON = 2.0  # the mean cost of a pair, at most
_ANNEALED_SHARE = 0.5  # of the rounds
_ROUND = 6  # iterations that share a kernel. Each can shrink a scaling by 1 / N, and N⁻⁵ must stay above _TINY
_TINY = 1e-25  # added to a margin that may underflow: its reciprocal, times a derivative, still fits in float32


class OptimalTransport(Filter):
    r"""Replace resampling by a smooth map, which moves evenly weighted particles to where the weights are.

    This is the filter of Corenflos, Thornton, Deligiannidis and Doucet (2021). Among all matrices $P$ whose rows sum to
    $1/N$ and whose columns sum to the weights $w_j$, Sinkhorn's iteration finds the one that minimises

    $$\sum_{ij} P_{ij} \lVert x_i - x_j \rVert^2 + \varepsilon \sum_{ij} P_{ij} \log P_{ij},$$

    and particle $i$ becomes $N \sum_j P_{ij} x_j$. Distances are in units of $\sqrt{d}$ times the largest standard
    deviation of the state's $d$ coordinates. A step's time and memory grow as $N^2$.

    The map keeps the cloud's mean and shrinks its variance, so the likelihood is biased. For a fixed key the likelihood
    is continuous in the parameters, and the gradient is its derivative, through every iteration. As an estimate of the
    score that is biased too. Both biases vanish only as $N$ grows and $\varepsilon$ falls.

    Args:
        epsilon: the strength $\varepsilon$ of the regularisation, from 1e-4 to 1e4. A new value does not recompile.
        iterations: the number of Sinkhorn's iterations, which is rounded up to a multiple of 6. A smaller ``epsilon``
            needs more: about ``8 / epsilon``.

    Raises:
        ValueError: if an argument is out of range; and from the run, if the state holds integers, or if the gradient
            would have to pass through a discrete draw.

    Examples:
        >>> import jaxpf
        >>> model, ys = jaxpf.models.linear_gaussian(), jnp.array([0.3, 1.1, 0.8])
        >>> jaxpf.run(jax.random.key(0), model, ys, 32, filter=OptimalTransport(epsilon=0.5)).mean.shape
        (3,)
    """

    epsilon: Any = 0.25
    iterations: int = 30

    unbiased = False
    traced = ("epsilon",)
    _differentiates_its_value = True
    _keeps_paths = False

    def __post_init__(self) -> None:
        checks.within("epsilon", self.epsilon, 1e-4, 1e4)
        if not checks.is_traced(self.epsilon):
            object.__setattr__(self, "epsilon", float(self.epsilon))
        object.__setattr__(self, "iterations", checks.whole("iterations", self.iterations))

    @built_in
    def resample(self, now: Now, cloud: Cloud) -> Cloud:
        """Transport the cloud."""
        rows, as_states = as_rows(self, cloud)
        slots = jnp.arange(cloud.capacity)
        offsets, starts = jnp.where(cloud._live[:, None], rows - rows[0], 0), slots % cloud.count
        scaled = _standardised(offsets, cloud)
        costs = ((scaled[starts, None] - scaled[None]) ** 2).sum(-1)
        even = jnp.where(slots < now.count, -jnp.log(now.count), _NO_WEIGHT)
        weights = jnp.where(cloud.log_weights > _NO_WEIGHT, cloud.log_weights, _NO_WEIGHT)
        images = rows[0] + _product(self._plan(costs, even, weights), offsets)
        moved = lax.stop_gradient(cloud).take(starts, now.count).replace(particles=as_states(images))
        due = is_due(now, lax.stop_gradient(cloud._scaled()))
        return moved if due is True else either(due, moved, cloud)

    def _plan(self, costs: jax.Array, log_rows: jax.Array, log_columns: jax.Array) -> jax.Array:
        """The plan with these margins, each row divided by its sum. Epsilon is lowered by degrees, which is quicker."""

        @jax.checkpoint
        def improve(potential: jax.Array, epsilon: jax.Array) -> tuple[jax.Array, None]:
            return epsilon * _sinkhorn_round(potential / epsilon, costs / epsilon, log_rows, log_columns), None

        rounds = -(-self.iterations // _ROUND)
        left = jnp.maximum(1 - (jnp.arange(rounds) + 1) / (_ANNEALED_SHARE * rounds), 0)
        epsilons = self.epsilon * jnp.maximum(_FIRST_EPSILON / self.epsilon, 1) ** left
        potential, _ = lax.scan(improve, 0 * log_columns, epsilons)
        return jax.nn.softmax(log_columns + (potential - costs) / self.epsilon, axis=1)


def _standardised(offsets: jax.Array, cloud: Cloud) -> jax.Array:
    """In units of √d times the largest standard deviation, unless all particles coincide."""
    unit = lax.stop_gradient(jnp.abs(offsets).max())  # cancels, and keeps the squares from underflowing
    offsets = offsets / jnp.where(unit > 0, unit, 1)
    variances = (offsets**2).sum(0) / cloud.count - (offsets.sum(0) / cloud.count) ** 2
    return offsets * lax.rsqrt(len(variances) * jnp.where(unit > 0, variances.max(), 1))


def _sinkhorn_round(potential: jax.Array, costs: jax.Array, log_rows: jax.Array, log_columns: jax.Array) -> jax.Array:
    """The columns' potential after ``_ROUND`` iterations. It and the costs are in units of epsilon.

    The first iteration works on logarithms, which cannot overflow, and leaves a kernel that has absorbed the
    potentials. The others only rescale that kernel's rows and columns, and so need no exponential of a matrix.
    """
    logits = (log_rows - logsumexp(log_columns + potential - costs, axis=1))[:, None] - costs
    largest = lax.stop_gradient(logits.max(0))
    kernel = jnp.exp(logits - largest)

    def rescale(log_scaling: jax.Array, _: None) -> tuple[jax.Array, None]:
        row_sums = _product(kernel, jnp.exp(log_columns + log_scaling))
        return -jnp.log(_product(jnp.exp(log_rows - jnp.log(row_sums + _TINY)), kernel) + _TINY), None

    return lax.scan(rescale, -jnp.log(kernel.sum(0)), length=_ROUND - 1)[0] - largest


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
