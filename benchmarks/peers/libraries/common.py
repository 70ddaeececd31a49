"""What the JAX libraries share: draws, one particle's transition, and mapping a filter over runs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from benchmarks.peers.by_hand import ALL_EQUATIONS
from benchmarks.peers.equations import Equations, State
from benchmarks.peers.workloads import Workload


class JaxDraws:
    """Draws from one key. A model calls ``normal`` once, which spares it a split."""

    def __init__(self, key: jax.Array, shape: tuple[int, ...] = (), binomial: Any = jax.random.binomial) -> None:
        self.key, self.shape, self.sampler, self.used = key, shape, binomial, 0

    def normal(self, count: int) -> jax.Array:
        return jax.random.normal(self.key, (count, *self.shape))

    def binomial(self, trials: Any, chance: Any) -> jax.Array:
        self.used += 1
        trials, chance = (jnp.broadcast_to(jnp.asarray(value, float), self.shape) for value in (trials, chance))
        return self.sampler(jax.random.fold_in(self.key, self.used), trials, chance).astype(float)


def equations_of(workload: Workload) -> Equations:
    return ALL_EQUATIONS[workload.model](jnp, jax.scipy.special)


def transition(model: Equations, p: Any, key: jax.Array, x: State, t: Any) -> State:
    """x_t from x_{t-1}, for one particle."""
    if model.substeps == 1:
        return model.move(p, x, t, JaxDraws(key))
    keys = jax.random.split(key, model.substeps)  # drawing all the sub-steps' noise ahead is no faster
    return jax.lax.scan(lambda x, key: (model.move(p, x, t, JaxDraws(key)), None), x, keys)[0]


def over_runs(
    log_likelihood: Callable[[Any, jax.Array], Any], workload: Workload, mapping: str, params: Any = None
) -> Callable[..., Any]:
    """Compile ``log_likelihood(params, key)`` for all runs, shared among the devices and mapped by "vmap" or "map"."""
    params = {name: np.float32(value) for name, value in (params or ALL_EQUATIONS[workload.model].params).items()}
    devices = jax.local_devices()[: np.gcd(workload.runs, jax.local_device_count())]

    def one(params: Any, key: jax.Array) -> jax.Array:
        if not workload.gradient:
            return log_likelihood(params, key)[None]
        return jnp.stack(jax.tree.leaves(jax.value_and_grad(log_likelihood)(params, key)))

    def share(params: Any, keys: jax.Array) -> jax.Array:
        if len(keys) == 1:
            return one(params, keys[0])[None]
        if mapping == "vmap":
            return jax.vmap(one, (None, 0))(params, keys)
        return jax.lax.map(lambda key: one(params, key), keys)

    @jax.jit
    def every(params: Any, seed: int) -> jax.Array:
        keys = jax.random.split(jax.random.key(seed), workload.runs)
        if len(devices) == 1:
            return share(params, keys)
        mesh, split = Mesh(np.array(devices), ("runs",)), PartitionSpec("runs")
        shared = jax.shard_map(share, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)
        return shared(params, keys)

    return lambda seed: every(params, seed)
