"""A user's sweep, run as a program of its own: ``user_script.py MODE OUT``."""

import os
import signal
import sys

import jax

import jaxpf
from jaxpf import control
from jaxpf import distributions as dist

SETTINGS = {
    "runs": 24,
    "steps": 40,
    "grid": {"a": [0.9, 0.5]},
    "keep": ["num_particles"],
    "capacities": [32, 128],
    "batch_size": 4,
}
model = jaxpf.Model(
    lambda p: dist.Normal(),
    lambda p, x, step: dist.Normal(p["a"] * x, 1.0),
    lambda p, x, step: dist.Normal(x, 0.5),
    {"a": 0.9},
)


def sweep(**changes):
    controller = control.Uniformity(initial=32, maximum=128, window=5)
    return jaxpf.sweep(jax.random.key(3), changes.pop("model", model), controller, **SETTINGS | changes)


def after_third_batch(action):
    """Call ``action`` when the third batch has been stored."""
    from jaxpf.sweeps.store import Store

    add, calls = Store.add, []

    def counted(*arguments):
        add(*arguments)
        calls.append(1)
        if len(calls) == 3:
            action()

    Store.add = counted


if __name__ == "__main__":
    mode, out = sys.argv[1:]
    if mode == "kill":
        after_third_batch(lambda: os.kill(os.getpid(), signal.SIGKILL))
        sweep(out=out)
    elif mode == "devices":
        from jaxpf.sweeps.job import Job

        jax.config.update("jax_num_cpu_devices", 2)
        compute, used = Job.compute, set()
        Job.compute = lambda job, batch, device, cores: used.add(device) or compute(job, batch, device, cores)
        sweep(out=out)
        assert len(used) == 2
        from jaxpf._runtime.chunks import Plan

        filter_on, used = Plan.filter, set()
        Plan.filter = lambda plan, *given: used.add(plan._device) or filter_on(plan, *given)
        assert jaxpf.estimate(jax.random.key(0), model, [0.0] * 20).converged and len(used) == 2
    else:
        from distributed import Client, LocalCluster

        options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(**options) as cluster, Client(cluster) as client:
            victim = min(client.run(os.getpid).values())
            after_third_batch(lambda: os.kill(victim, signal.SIGKILL))
            sweep(out=out, executor=client)
            assert victim not in client.run(os.getpid).values()
