"""The memory that a sweep's job holds, by the compiler's figures."""

from typing import Any

import jax
import numpy as np

from jaxpf._runtime.cores import SharedCores
from jaxpf._runtime.programs import Compiled
from jaxpf.sweeps import pool, programs


def _compile(cores: SharedCores, program: programs.Program, *arguments: Any) -> Compiled:
    cores.raise_if_stopped()
    return program.compiled(*arguments)


def _rung_bytes(job: Any, runs: Any, inputs: programs.Inputs, enough: int, cores: SharedCores) -> int:
    """The most that a rung's program takes. On a CPU, a bound that is below ``enough`` saves compiling them all."""
    capacities, lanes = job.spec.options.capacities, job.lanes(inputs.platform)

    def compiled(index: int) -> Compiled:
        return _compile(cores, pool.advance_rung, index, lanes[index], runs, inputs)

    if inputs.platform == "cpu":
        start = capacities.index(job.first_capacity)
        first, particles = compiled(start), np.multiply(lanes, capacities)
        bound = first.total_bytes + int(first.temporary_bytes * particles.max() / particles[start])
        if bound <= enough:
            return bound
    most = 0
    for index in reversed(range(len(capacities))):
        most = max(most, compiled(index).total_bytes)
        if most > enough and job.width > 1:
            break  # the width must fall, so the other rungs would be compiled in vain
    return most


def held_bytes(job: Any, device: jax.Device, enough: int, cores: SharedCores) -> int:
    """The most that a job holds at once on a device, by the compiler's figures for each of its programs."""
    inputs, states, simulating = job.abstract_inputs(device), None, 0
    if job.truth is not None:
        program, arguments = job.simulation(inputs)
        simulation = _compile(cores, program, *arguments)
        (states, observations), simulating = simulation.outputs, simulation.total_bytes
        inputs = inputs.replace(simulated=observations)
    if job.in_turn:  # the next call is queued while this one runs
        filtering = _compile(cores, programs.run_in_turn, inputs)
        reducing = _compile(cores, programs.reduce_results, job.outputs, filtering.outputs, inputs, states)
        return 2 * (simulating + filtering.total_bytes + reducing.total_bytes)
    if not job.regrouped:
        return 2 * (simulating + _compile(cores, programs.run_together, job.outputs, inputs, states).total_bytes)
    filling = _compile(cores, pool.fill, inputs, np.int32(0))
    runs = filling.outputs[0]
    finishing = _compile(cores, pool.finish, runs.records, inputs)
    reducing = _compile(cores, programs.reduce_results, job.outputs, finishing.outputs, inputs, states)
    # The host waits for each rung, so only the end of one pool overlaps the next.
    beside = simulating + finishing.total_bytes + reducing.total_bytes
    return beside + max(filling.total_bytes, _rung_bytes(job, runs, inputs, enough - beside, cores))
