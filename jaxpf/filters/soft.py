"""Soft resampling (Karkus, Hsu and Lee, 2018)."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxpf import checks
from jaxpf._kernels.particles import take
from jaxpf._kernels.resampling import draw_ancestors
from jaxpf.core.cloud import Cloud, either, even_log_weights
from jaxpf.core.context import Now
from jaxpf.core.filter import Filter, built_in, is_due


class Soft(Filter):
    r"""Resample from a mixture of the weights and the uniform distribution, so that new weights depend on old.

    This is the soft resampling of Karkus, Hsu and Lee (2018). Particle $j$ is chosen with the probability $q_j$, and
    each of its copies gets the weight $w'$:

    $$q_j = \alpha w_j + \frac{1 - \alpha}{N}, \qquad w' = \frac{w_j}{N q_j}.$$

    The likelihood is unbiased. The gradient is the derivative of the value that is returned, with the ancestors held
    fixed. It reaches earlier weights through $w_j / q_j$, but leaves out how the choice of ancestors changes. So it is
    a biased estimate of the score, however many particles there are.

    Args:
        alpha: from 0 to 1. At 1 this is ordinary resampling, and at 0 the weights play no part in it. Lower values
            let more of the gradient through, and raise the likelihood's variance. A new value does not recompile.

    Raises:
        ValueError: if ``alpha`` is out of range; and from the run, if the gradient would have to pass through a
            discrete draw.

    Examples:
        >>> import jax, jaxpf
        >>> model, ys = jaxpf.models.linear_gaussian(), jnp.array([0.3, 1.1, 0.8])
        >>> jaxpf.run(jax.random.key(0), model, ys, 32, filter=Soft(alpha=0.7)).mean.shape
        (3,)
    """

    alpha: Any = 0.5

    traced = ("alpha",)
    _differentiates_its_value = True

    def __post_init__(self) -> None:
        checks.within("alpha", self.alpha, 0, 1)
        if not checks.is_traced(self.alpha):
            object.__setattr__(self, "alpha", float(self.alpha))

    @built_in
    def resample(self, now: Now, cloud: Cloud) -> Cloud:
        """Resample from the mixture of the weights and the uniform law."""
        chances = jnp.where(cloud._live, self.alpha * cloud.weights + (1 - self.alpha) / cloud.count, 0)
        fixed = lax.stop_gradient(chances)
        ancestors = draw_ancestors(self.resampling, now._fresh("resample"), fixed, fixed.sum(), now.count)
        ancestors, due = now.hooks.chosen(ancestors, is_due(now, lax.stop_gradient(cloud._scaled())), now.count)
        ratios = take(cloud._log_weights, ancestors) - jnp.log(take(chances, ancestors))
        copies = cloud._copied(ancestors, now.count, even_log_weights(now.count) + ratios)
        return copies if due is True else either(due, copies, cloud)
