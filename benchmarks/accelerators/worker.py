"""Compile cases for one platform, in its own environment, and print a line of JSON for each.

Usage: python -m benchmarks.accelerators.worker cuda|tpu CASE...
"""

import json
import os
import sys
from collections.abc import Callable
from typing import Any

# Before JAX loads libtpu, which would otherwise ask a cloud's metadata service what machine this is.
os.environ["TPU_SKIP_MDS_QUERY"] = "1"
os.environ |= {"TPU_ACCELERATOR_TYPE": "v5litepod-4", "TPU_WORKER_HOSTNAMES": "localhost", "TPU_LOG_DIR": "disabled"}
os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
from jax.experimental import topologies

import jaxpf
from benchmarks.accelerators import baseline, counting
from benchmarks.accelerators.catalogue import MANY_COORDINATES, PARTICLES, RUNS, STEPS, SWEEP_RUNS
from benchmarks.many_coordinates.lorenz96 import filter_of
from benchmarks.many_coordinates.settings import SETTINGS
from benchmarks.methods.problems import counts_model
from benchmarks.peers.by_hand import Ring
from benchmarks.peers.equations import EQUATIONS
from benchmarks.peers.libraries.jaxpf import MODELS
from jaxpf._runtime import memory
from jaxpf._runtime.cores import SharedCores
from jaxpf.core.data import Data
from jaxpf.sweeps import grid, plan
from jaxpf.sweeps.outputs import checked_outputs

_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3352 * 10**9,
    "cuda_compute_capability": "{ major: 9 }",
}
# What a sweep plans for: half of what JAX may allocate, which on a GPU is three quarters of the card.
_PLANNED = {"cuda": 79 * 2**30 * 3 // 8, "tpu": 16 * 2**30 // 2}
_PARTICLES = {"fixed": PARTICLES, "block": jaxpf.control.Uniformity(), "auto": jaxpf.control.Auto()}


def _device(platform: str) -> Any:
    if platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", platform).devices[0]
    sizes = " ".join(f"{name}: {value}" for name, value in _H100.items())
    card = f'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" gpu_device_info {{ {sizes} }}'
    return topologies.get_topology_desc("h100", platform, topology="1x1x1", target_config=card).devices[0]


def _filter(name: str, way: str, device: Any) -> dict[str, float]:
    model = MODELS[name](EQUATIONS[name].params)

    def one_run(key: jax.Array, rows: jax.Array) -> Any:
        if way == "plain":
            return baseline.log_likelihood(name, key, rows, PARTICLES)
        observations = rows[:, 0] if rows.shape[1] == 1 else rows
        if way == "gradient":
            score = jax.grad(lambda p: jaxpf.log_likelihood(key, model.replace(params=p), observations, PARTICLES))
            return score(model.params)
        result = jaxpf.run(key, model, observations, _PARTICLES[way])
        return result.log_likelihood if way == "fixed" else (result.log_likelihood, result.mean)

    return _figures(one_run, 2 if name == "tracker" else 1, device)


def _many_coordinates(name: str, way: str, device: Any) -> dict[str, float]:
    if name == "ring":
        model, size, count = counts_model(Ring), Ring.size - 1, PARTICLES
        filter = jaxpf.filters.Twisted() if way == "twisted" else jaxpf.filters.BlockParticle(2)
    else:
        setting = dict(zip(("perturbed", "square-root", "local"), SETTINGS.values(), strict=True))[way]
        model, size, count, filter = jaxpf.models.lorenz96(), 40, setting.members, filter_of(setting)
    return _figures(lambda key, rows: jaxpf.log_likelihood(key, model, rows, count, filter=filter), size, device)


def _figures(one_run: Callable[[jax.Array, jax.Array], Any], columns: int, device: Any) -> dict[str, float]:
    where = jax.sharding.make_single_device_sharding(device)
    keys = jax.ShapeDtypeStruct((RUNS,), jax.random.key(0).dtype, sharding=where)
    rows = jax.ShapeDtypeStruct((STEPS, columns), np.float32, sharding=where)
    compiled = jax.jit(jax.vmap(one_run, (0, None))).lower(keys, rows).compile()
    temporaries = compiled.memory_analysis().temp_size_in_bytes
    return counting.figures(compiled.as_text(), STEPS) | {"temporaries": temporaries}


def _sweep(way: str, device: Any, planned: int) -> dict[str, float]:
    """Plan a large sweep as ``jaxpf.sweep`` does, and size it as a worker does."""
    (spec,) = grid.cells(jaxpf.models.stochastic_growth(), _PARTICLES[way], {}, {})
    outputs = checked_outputs(None)
    job, _ = plan.make_job([spec], [0], jax.random.key(0), Data(None), spec.model, STEPS, outputs, SWEEP_RUNS)
    guessed, _ = plan.batches(job, np.ones((1, SWEEP_RUNS), bool), 1, planned, device.platform, None)
    job, compiled = memory.fitted(guessed, device, planned, SharedCores())
    return {"guessed_width": guessed.width, "width": job.width, "planned": planned, "compiled": compiled}


def main(platform: str, *cases: str) -> None:
    device = _device(platform)
    for case in cases:
        name, way = case.split("/")
        compile_filter = _many_coordinates if case in MANY_COORDINATES else _filter
        try:
            found: Any = (
                _sweep(way, device, _PLANNED[platform]) if name == "sweep" else compile_filter(name, way, device)
            )
        except jax.errors.JaxRuntimeError as error:
            print(f"{case}: {error}"[:2000], file=sys.stderr)
            found = {"error": "out of memory" if "RESOURCE_EXHAUSTED" in str(error) else "does not compile"}
        print(json.dumps({"case": case, "jax": jax.__version__} | found), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
