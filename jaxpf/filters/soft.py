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
    """Choose ancestors with the chances q = alpha w + (1 - alpha) / N, and give each copy the weight w / (N q).

    The likelihood is unbiased. The gradient is that of the value that is returned, with the ancestors held as they
    are. It reaches earlier steps through w / q, but leaves out how the choice of ancestors changes, and so is a biased
    estimate of the score, however many particles there are.

    Args:
        alpha: from 0 to 1. At 1 this is ordinary resampling, which the gradient ignores. Lower values lower the
            gradient's bias and raise the likelihood's variance.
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
