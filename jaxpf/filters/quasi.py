"""Sequential quasi-Monte Carlo (Gerber and Chopin, 2015)."""

import jax
from jax import lax

from jaxpf._kernels.ordering import MOST_COORDINATES, order_along_curve
from jaxpf._kernels.particles import take
from jaxpf._kernels.random import real_dtype
from jaxpf._kernels.vectors import apart
from jaxpf.core.cloud import Cloud
from jaxpf.core.context import Now
from jaxpf.core.filter import Filter, built_in
from jaxpf.core.packed import PackedCloud
from jaxpf.core.summaries import average


class Quasi(Filter):
    """Sequential quasi-Monte Carlo, or SQMC (Gerber and Chopin, 2015).

    The particles are sorted along a Hilbert curve before resampling, and take their noise from a randomly shifted
    lattice. The likelihood is unbiased, and varies less. The gain is small beyond four coordinates, and a state of more
    than 16 is refused with a ``ValueError``. The shorthand is ``quasi=True``.

    Examples:
        >>> import jax, jaxpf
        >>> key, model, flow = jax.random.key(0), jaxpf.models.local_level(), jaxpf.data.nile()
        >>> jaxpf.run(key, model, flow, 256, filter=jaxpf.filters.Quasi()).mean.shape
        (100,)
    """

    _quasi_random = True
    _relies_on = ("resample", "propagate")

    @built_in
    def resample(self, now: Now, cloud: Cloud) -> Cloud:
        """Resample the sorted cloud."""
        order = now.hooks.chosen_order(self._order(lax.stop_gradient(cloud._scaled()), cloud))
        chosen = super().resample(now, _sorted(cloud, order))
        ancestors = take(order, chosen.ancestors)
        if self._is_users("resample"):  # which may have moved the particles
            return cloud._continued(chosen, ancestors)
        copies = cloud._copied(ancestors, chosen.count, chosen._log_weights, chosen.resampled)  # one gather, not two
        return copies.with_extras(**chosen._extras)

    def _order(self, weights: PackedCloud, cloud: Cloud) -> jax.Array:
        leaves = jax.tree.leaves(apart(lax.stop_gradient(self._centres(cloud._axis_last))))
        coordinates = [row.astype(real_dtype()) for leaf in leaves for row in leaf.reshape(-1, cloud.capacity)]
        if len(coordinates) > MOST_COORDINATES:
            raise ValueError(
                f"quasi=True puts the particles in order, which serves states of up to {MOST_COORDINATES} "
                f'coordinates, and this one has {len(coordinates)}. Leave it out, and try proposal="laplace" or '
                "marginalise."
            )

        def scores(values: jax.Array) -> jax.Array:
            offsets = values - average(weights, values)
            return offsets * lax.rsqrt(average(weights, offsets * offsets) + 1e-30)

        return order_along_curve(list(map(scores, coordinates)), cloud.count)


def _sorted(cloud: Cloud, order: jax.Array) -> Cloud:
    """The same particles in this order, as if the step had begun with them."""
    scaled = cloud._scaled()
    slots = jax.tree.map(lambda leaf: take(leaf, order), scaled.with_particles(cloud._axis_last).slots)
    return Cloud._of(scaled._replace(slots=slots))
