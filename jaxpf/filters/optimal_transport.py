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
_ANNEALED_SHARE = 0.5  # of the iterations


class OptimalTransport(Filter):
    """Replace resampling by a smooth map, which moves evenly weighted particles to where the weights are.

    Sinkhorn's iterations find the plan P that minimises Σ P_ij |x_i - x_j|² + epsilon KL(P) from even weights to the
    cloud's, and particle i becomes N Σ_j P_ij x_j. Distances are in units of √d times the largest standard deviation of
    the state's d coordinates, which must be real. A step costs N² times ``iterations``.

    The likelihood is a smooth function of the parameters, and the gradient is its derivative. Both are biased, as the
    map shrinks the cloud. The bias vanishes only as N grows and ``epsilon`` falls.

    Args:
        epsilon: the strength of the regularisation.
        iterations: of Sinkhorn's. An ``epsilon`` below 0.05 needs more.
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
        variances = jnp.mean(offsets**2, 0, where=cloud._live[:, None]) - (offsets.sum(0) / cloud.count) ** 2
        scaled = offsets * lax.rsqrt(len(variances) * jnp.maximum(variances.max(), 1e-30))
        costs = ((scaled[starts, None] - scaled[None]) ** 2).sum(-1)
        even = jnp.where(slots < now.count, -jnp.log(now.count), _NO_WEIGHT)
        weights = jnp.where(cloud.log_weights > _NO_WEIGHT, cloud.log_weights, _NO_WEIGHT)
        images = rows[0] + self._plan(costs, even, weights) @ offsets
        moved = lax.stop_gradient(cloud).take(starts, now.count).replace(particles=as_states(images))
        due = is_due(now, lax.stop_gradient(cloud._scaled()))
        return moved if due is True else either(due, moved, cloud)

    def _plan(self, costs: jax.Array, log_rows: jax.Array, log_columns: jax.Array) -> jax.Array:
        """The plan with these margins, each row divided by its sum. Epsilon is lowered by degrees, which is quicker."""

        @jax.checkpoint
        def iterate(potential: jax.Array, epsilon: jax.Array) -> tuple[jax.Array, None]:
            of_rows = -epsilon * logsumexp(log_columns + (potential - costs) / epsilon, axis=1)
            return -epsilon * logsumexp(log_rows[:, None] + (of_rows[:, None] - costs) / epsilon, axis=0), None

        left = jnp.maximum(1 - (jnp.arange(self.iterations) + 1) / (_ANNEALED_SHARE * self.iterations), 0)
        epsilons = self.epsilon * jnp.maximum(_FIRST_EPSILON / self.epsilon, 1) ** left
        potential, _ = lax.scan(iterate, 0 * log_columns, epsilons)
        return jax.nn.softmax(log_columns + (potential - costs) / self.epsilon, axis=1)
