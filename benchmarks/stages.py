"""What it costs to write a filter's stages yourself: ``python -m benchmarks.stages``.

One bootstrap filter in plain JAX is run as the stages of a ``Filter``, and alone in a ``scan``.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax

import jaxpf
from benchmarks.measure import warm
from benchmarks.peers.machine import describe_machine
from jaxpf import distributions as dist

STEPS = 500


def ancestors(key, log_weights, count):
    points = (jnp.arange(len(log_weights)) + jax.random.uniform(key)) / count
    return jnp.searchsorted(jnp.cumsum(jnp.exp(log_weights)), points)


def moved(key, model, particles, step):
    keys = jax.random.split(key, len(particles))
    return jax.vmap(lambda key, x: dist.sample(key, model.transition(model.params, x, step)))(keys, particles)


def log_densities(model, particles, y, step):
    return jax.vmap(lambda x: dist.log_prob(model.observation(model.params, x, step), y))(particles)


class Plain(jaxpf.Filter):
    unbiased = True

    def resample(self, now, cloud):
        return cloud.take(ancestors(now.key, cloud.log_weights, now.count), now.count)

    def propagate(self, now, cloud):
        return cloud.replace(particles=moved(now.key, now.model, cloud.particles, now.step))

    def weigh(self, now, cloud):
        gained = log_densities(now.model, cloud.particles, now.y, now.step)
        return cloud.replace(log_weights=cloud.log_weights + gained)


@functools.partial(jax.jit, static_argnums=3)
def alone(key, model, ys, count):
    """The log-likelihood and the means."""

    def one_step(held, row):
        (particles, log_weights), (keys, y, number) = held, row
        step = jaxpf.Step(number, number.astype(float), 1.0, None)
        particles = moved(keys[1], model, particles[ancestors(keys[0], log_weights, count)], step)
        log_weights = log_densities(model, particles, y, step) - jnp.log(count)
        log_total = jax.nn.logsumexp(log_weights)
        return (particles, log_weights - log_total), (log_total, jnp.exp(log_weights - log_total) @ particles)

    first, later = jax.random.split(key)
    particles = jax.vmap(lambda key: dist.sample(key, model.initial(model.params)))(jax.random.split(first, count))
    rows = jax.random.split(later, (len(ys), 2)), ys, jnp.arange(1, len(ys) + 1)
    terms, means = lax.scan(one_step, (particles, jnp.full(count, -jnp.log(count))), rows)[1]
    return terms.sum(), means


def main() -> None:
    print(describe_machine(), "\n\n| Model | Particles | Alone, ms | As stages | Under `jit` | Built in |")
    print("|---|---|---|---|---|---|")
    key = jax.random.key(0)
    vector = jaxpf.models.linear_gaussian(0.9, 0.5, jnp.eye(2, 4), 1.0, jnp.zeros(4))
    for name, model in {"growth": jaxpf.models.stochastic_growth(), "4 coordinates": vector}.items():
        ys = jaxpf.simulate(key, model, STEPS)[1]
        for count in (256, 1024, 16384):
            run = functools.partial(jaxpf.run, observations=ys, particles=count, keep="mean")
            staged = functools.partial(run, filter=Plain())
            ways = staged, jax.jit(staged), run
            calls = [functools.partial(alone, key, model, ys, count), *(functools.partial(f, key, model) for f in ways)]
            base, *others = warm(*calls)
            print(f"| {name} | {count:,} | {1e3 * base:.3g} | {' | '.join(f'{each / base:.2f}×' for each in others)} |")


if __name__ == "__main__":
    main()
