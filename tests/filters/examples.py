"""The three filters of the page on extending, read from that page, and a few more of the kind that users write."""

import pathlib
import re

import jax
import jax.numpy as jnp

import jaxpf
from jaxpf import distributions as dist

_PAGE = (pathlib.Path(__file__).parents[2] / "docs" / "extending.md").read_text(encoding="utf-8")
_names = {"__name__": __name__}
for _block in re.findall(r"(?ms)^```python\n(.*?)^```", _PAGE)[:3]:
    exec(_block, _names)
Spacings, Regularised, ResampleMove = (_names[name] for name in ("Spacings", "Regularised", "ResampleMove"))


class Plain(jaxpf.Filter):
    """The bootstrap filter in plain JAX, with ancestors in no order."""

    unbiased = True

    def resample(self, now, cloud):
        uniforms = jax.random.uniform(now.key, (cloud.capacity,))
        return cloud.take(jnp.searchsorted(jnp.cumsum(cloud.weights), uniforms), now.count)

    def propagate(self, now, cloud):
        keys = jax.random.split(now.key, cloud.capacity)
        return cloud.replace(particles=jax.vmap(lambda k, x: dist.sample(k, now.transition(x)))(keys, cloud.particles))

    def weigh(self, now, cloud):
        gained = jax.vmap(lambda x: dist.log_prob(now.observation(x), now.y))(cloud.particles)
        return cloud.replace(log_weights=cloud.log_weights + gained)


class Tempered(jaxpf.Filter):
    power: float = 0.5

    def weigh(self, now, cloud):
        weighed = super().weigh(now, cloud)
        gained = jnp.where(cloud.log_weights > -jnp.inf, weighed.log_weights - cloud.log_weights, 0)
        return weighed.replace(log_weights=cloud.log_weights + self.power * gained)


class Never(jaxpf.Filter):
    """Sequential importance sampling."""

    def resample(self, now, cloud):
        return cloud
