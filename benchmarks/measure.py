"""Timing that the benchmarks share."""

import concurrent.futures
import multiprocessing
import os
import time
from collections.abc import Callable
from typing import Any

import jax

from benchmarks.peers.machine import CAN_PIN


def seconds(function: Callable[..., Any], *arguments: Any) -> float:
    """The time of one call."""
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


def warm(*functions: Callable[[], Any], rounds: int = 5) -> list[float]:
    """The least time of each function after its first call. They take turns, so that drift affects all alike."""
    times = [[seconds(function) for function in functions] for _ in range(rounds + 1)]
    return [min(column) for column in zip(*times[1:], strict=True)]


def _pin(cores: list[int]) -> None:
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "0"
    jax.config.update("jax_enable_compilation_cache", False)
    if CAN_PIN:
        os.sched_setaffinity(0, cores)


def process(cores: list[int]) -> concurrent.futures.Executor:
    """A new process that has only these cores, and nothing compiled."""
    return concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _pin, (cores,))


def apart(cores: list[int], function: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``function`` in such a process."""
    with process(cores) as worker:
        return worker.submit(function, *arguments).result()
