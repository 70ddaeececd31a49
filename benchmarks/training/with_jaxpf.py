"""One case in jaxpf. Arguments: its name and the number of steps to time."""

import functools
import sys

import jax
import jax.numpy as jnp
import optax

import jaxpf
from benchmarks.training import cases
from jaxpf import distributions as dist
from jaxpf import filters

OPTIONS = {
    "stop-gradient": {},
    "plain": {"discount": 0.0},
    "soft": {"filter": filters.Soft(cases.ALPHA)},
    "transport": {"filter": filters.OptimalTransport(cases.EPSILON)},
}


def volatility(params):
    return jaxpf.Model(
        initial=lambda p: dist.Normal(0.0, 1.0),
        transition=lambda p, x, step: dist.Normal(p["rho"] * x, jnp.exp(p["log_sigma"])),
        observation=lambda p, x, step: dist.Normal(0.0, jnp.exp(p["log_beta"] + x / 2)),
        params={name: params[name] for name in cases.MODEL},
    )


def network(w, p, x, y, step):
    shift, log_scale = jnp.tanh(jnp.stack([x, y]) @ w["w_in"] + w["b_in"]) @ w["w_out"] + w["b_out"]
    return dist.Normal(p["rho"] * x + shift, jnp.exp(p["log_sigma"] + log_scale))


def loss(case, values, key, batch):
    proposal = jax.tree_util.Partial(network, values) if case.has_network else None
    options = {"particles": case.particles, "proposal": proposal, **OPTIONS[case.resampling]}
    of_series = jax.vmap(lambda key, ys: jaxpf.log_likelihood(key, volatility(values), ys, **options))
    return -of_series(jax.random.split(key, len(batch)), batch).sum() / batch.size


def main(name: str, repeats: str) -> None:
    case, optimiser = cases.CASES[name], optax.adam(cases.LEARNING_RATE)
    values, batch = jax.device_put((cases.first_values(case), cases.minibatch()))
    state, keys = optimiser.init(values), iter(list(jax.random.split(jax.random.key(0), int(repeats) + 1)))

    @jax.jit
    def train(values, state, key, batch):
        value, gradient = jax.value_and_grad(functools.partial(loss, case))(values, key, batch)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(values, updates), state, jnp.stack([value, *map(gradient.get, cases.MODEL)])

    cases.report(lambda: jax.block_until_ready(train(values, state, next(keys), batch))[2].tolist(), int(repeats))


if __name__ == "__main__":
    main(*sys.argv[1:])
