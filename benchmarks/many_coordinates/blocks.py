"""The block particle filter from 10 to 1,000 units: its time, its memory, and its error against Kalman's filter.

The units lie on a ring: x' = 0.7 x + 0.1 (left + right) + N(0, 0.3²) from N(0, 0.5²), each seen through N(0, 0.5²).
"""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf
from benchmarks.controllers.report import table
from benchmarks.measure import apart
from benchmarks.peers.machine import CORES, describe_machine
from jaxpf import distributions as dist

UNITS, STEPS, PARTICLES, BLOCK = (10, 100, 1000), 50, 256, 2
_OWN, _NEIGHBOUR, _NOISE, _FIRST, _SENSOR = 0.7, 0.1, 0.3, 0.5, 0.5
_UNIT_RUNS = 2000  # at each size, so that all errors are known equally well


def ring(units: int) -> jaxpf.Model:
    def transition(p: Any, x: Any, step: jaxpf.Step) -> dist.Normal:
        return dist.Normal(_OWN * x + _NEIGHBOUR * (jnp.roll(x, 1) + jnp.roll(x, -1)), _NOISE)

    return jaxpf.Model(
        lambda p: dist.Normal(jnp.zeros(units), _FIRST), transition, lambda p, x, step: dist.Normal(x, _SENSOR)
    )


def simulate(generator: np.random.Generator, units: int, steps: int) -> np.ndarray:
    states = [generator.normal(0, _FIRST, units)]
    for _ in range(steps):
        x = states[-1]
        states.append(generator.normal(_OWN * x + _NEIGHBOUR * (np.roll(x, 1) + np.roll(x, -1)), _NOISE))
    return generator.normal(states[1:], _SENSOR).astype(np.float32)


def kalman(ys: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood, the means, and each step's deviation. On a ring, each frequency is a filter of its own."""
    gains = _OWN + 2 * _NEIGHBOUR * np.cos(2 * np.pi * np.fft.fftfreq(ys.shape[1]))
    mean, variance, total, means, deviations = 0 * gains, _FIRST**2, 0.0, [], []
    for y in np.fft.fft(ys.astype(float), norm="ortho"):
        mean, variance = gains * mean, gains**2 * variance + _NOISE**2
        spread = variance + _SENSOR**2
        total -= np.sum(np.log(2 * np.pi * spread) + np.abs(y - mean) ** 2 / spread) / 2
        mean, variance = mean + variance / spread * (y - mean), variance * _SENSOR**2 / spread
        means.append(np.fft.ifft(mean, norm="ortho").real)
        deviations.append(variance.mean() ** 0.5)
    return total, np.array(means), np.array(deviations)


def measure(units: int) -> list[str]:
    model, blocks, runs = ring(units), jaxpf.filters.BlockParticle(BLOCK), max(_UNIT_RUNS // units, 2)

    def filtered(key: jax.Array, ys: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = jaxpf.run(key, model, ys, PARTICLES, filter=blocks, keep=("mean",))
        return result.log_likelihood, result.mean

    program = jax.jit(filtered).lower(jax.random.key(0), np.zeros((STEPS, units), np.float32)).compile()
    times, squares, misses, generator = [], [], [], np.random.default_rng(0)
    for key in jax.random.split(jax.random.key(0), runs):
        ys = simulate(generator, units, STEPS)
        start = time.process_time()
        log_likelihood, means = jax.device_get(program(key, ys))
        times.append(time.process_time() - start)
        exact, exact_means, deviations = kalman(ys)
        squares.append(np.mean(((means - exact_means) / deviations[:, None]) ** 2))
        misses.append((log_likelihood - exact) / units)
    sizes = program.memory_analysis()
    held = sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes
    per_unit = [f"{1e3 * np.median(times) / units:.2f}", f"{held / 1024 / units:.1f}"]
    return [f"{units:,}", *per_unit, f"{np.mean(squares) ** 0.5:.3f}", f"{np.mean(misses):.3f}"]


def measure_all() -> list[list[str]]:
    return list(map(measure, UNITS))


if __name__ == "__main__":
    header = ["Units", "ms per unit", "KiB per unit", "Error of a mean", "Bias of the log-likelihood per unit"]
    print(table(header, *apart(CORES[-1:], measure_all)))
    print(f"\nCPU time on one core of an {describe_machine()['cpu']}, with JAX {jax.__version__}.")
