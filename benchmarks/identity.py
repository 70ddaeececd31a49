"""What it costs a warm call to look at a model's code: ``python -m benchmarks.identity``."""

import time
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

import jaxpf
from benchmarks.peers.machine import describe_machine
from jaxpf import distributions as dist
from jaxpf._runtime.problems import identified
from jaxpf.core.data import Data

CALLS = 50


def reading(scale: Callable[[], object]) -> jaxpf.Model:
    return jaxpf.Model(
        lambda p: dist.Normal(),
        lambda p, x, step: dist.Normal(0.9 * x, 1.0),
        lambda p, x, step: dist.Normal(x, scale()),
    )


def milliseconds(model: Callable[[], jaxpf.Model]) -> float:
    identified(model(), Data(None))
    began = time.process_time()
    for _ in range(CALLS):
        identified(model(), Data(None))
    return 1000 * (time.process_time() - began) / CALLS


if __name__ == "__main__":
    table = np.ones(2**17)
    plain, with_table = reading(lambda: 1.0), reading(lambda: jnp.asarray(table)[0])
    with_clock = reading(lambda: 1.0 + 0 * time.time())
    cases = {
        "a built-in model": jaxpf.models.local_level,
        "the user's model": lambda: plain,
        "the same from fresh lambdas": lambda: reading(lambda: 1.0),
        "one that reads 1 MB of NumPy": lambda: with_table,
        "one that must be traced at each call": lambda: with_clock,
    }
    print(describe_machine())
    for name, model in cases.items():
        print(f"{name}: {milliseconds(model):.2f} ms of CPU time")
