"""Check jaxpf's results on this machine's GPU or TPU, and time a sweep on it: ``python -m benchmarks.device``."""

import argparse
import functools
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

import jaxpf
from benchmarks.measure import seconds
from benchmarks.trust.exact import kalman
from jaxpf import control, filters
from jaxpf import distributions as dist

SIGMAS = 4.0
"""A right estimate misses by this many standard errors 6 times in 100,000."""
LARGEST_ERROR = 0.05
"""Every quantity that is checked has a size near 1. With a larger standard error, agreement would show little."""
RUNS, PARTICLES = 1024, 256
SERIES = np.array([0.4, 1.5, 0.9, 2.1, 1.2, -0.3, 0.2, -1.4, -0.8, -2.0, -0.6, 0.5, 1.1, 0.1, 1.7, 1.3])
LINEAR = jaxpf.models.linear_gaussian(0.9, 0.5, 1.0, 1.0, 0.0, 1.0)


class Check(NamedTuple):
    """Independent, unbiased estimates of a known number."""

    name: str
    estimates: np.ndarray
    exact: float

    @property
    def error(self) -> float:
        return self.estimates.std(ddof=1) / np.sqrt(len(self.estimates))

    @property
    def passed(self) -> bool:
        return bool(abs(self.estimates.mean() - self.exact) <= SIGMAS * self.error <= SIGMAS * LARGEST_ERROR)

    def __str__(self) -> str:
        found = f"{self.estimates.mean():.3f} ± {self.error:.3f}"
        return f"{'ok' if self.passed else 'FAILED':8}{self.name:48}{found}, exactly {self.exact:.3f}"


def _exact_filter(coefficient: float = 0.9) -> Any:
    return kalman(SERIES, coefficient, 0.5, 1.0, 1.0, 1.0)


def _ratios(log_likelihoods: Any, exact: float) -> np.ndarray:
    return np.exp(np.asarray(log_likelihoods, float) - exact)


def check_method(name: str, particles: Any = PARTICLES, **options: Any) -> list[Check]:
    """A sweep against the Kalman filter. A filtered mean is unbiased once it is weighted by its run's likelihood."""
    exact = _exact_filter()
    found = jaxpf.sweep(jax.random.key(0), LINEAR, particles, runs=RUNS, observations=SERIES, keep=["mean"], **options)
    ratios = _ratios(found["log_likelihood"], exact.log_likelihood)
    return [
        Check(f"{name}: likelihood / exact", ratios, 1.0),
        Check(f"{name}: last filtered mean", ratios * found["mean"].values[:, -1], exact.mean[-1, 0]),
    ]


def check_gradient() -> Check:
    """The score in the transition's coefficient, which is unbiased with the same weights."""

    def log_likelihood(coefficient: Any, key: jax.Array) -> jax.Array:
        model = LINEAR.replace(params=LINEAR.params | {"transition_matrix": coefficient})
        return jaxpf.log_likelihood(key, model, SERIES, PARTICLES)

    keys = jax.random.split(jax.random.key(1), RUNS)
    values, scores = jax.jit(jax.vmap(jax.value_and_grad(log_likelihood), (None, 0)))(0.9, keys)
    exact = (_exact_filter(0.9 + 1e-6).log_likelihood - _exact_filter(0.9 - 1e-6).log_likelihood) / 2e-6
    ratios = _ratios(values, _exact_filter().log_likelihood)
    return Check("gradient / exact", ratios * np.asarray(scores) / exact, 1.0)


def check_counts() -> Check:
    """A population that dies out, seen through Poisson counts, against the forward algorithm."""
    seen, sizes = np.array([44.0, 29.0, 27.0, 18.0, 19.0, 11.0, 12.0, 6.0]), np.arange(51)
    chances = (sizes == 50).astype(float)
    for count in seen:
        chances = chances @ stats.binom.pmf(sizes, sizes[:, None], 0.8) * stats.poisson.pmf(count, sizes + 0.5)
    model = jaxpf.Model(
        initial=lambda p: dist.Dirac(50),
        transition=lambda p, x, step: dist.Binomial(x, 0.8),
        observation=lambda p, x, step: dist.Poisson(x + 0.5),
    )
    found = jaxpf.sweep(jax.random.key(2), model, PARTICLES, runs=RUNS, observations=seen)
    return Check("count data: likelihood / exact", _ratios(found["log_likelihood"], np.log(chances.sum())), 1.0)


def all_checks() -> Iterator[Check]:
    yield from check_method("bootstrap")
    yield from check_method("multinomial", resampling="multinomial")
    yield from check_method("adaptive count", control.Uniformity(initial=128, minimum=64, maximum=512, window=4))
    yield from check_method("Laplace proposal, SQMC", filter=filters.combine(filters.Laplace(), filters.Quasi()))
    yield check_counts()
    yield check_gradient()


def time_sweep(name: str, particles: Any, runs: int) -> str:
    """The first call, which compiles, and the faster of two more."""
    model = jaxpf.models.stochastic_growth()
    sweep = functools.partial(jaxpf.sweep, jax.random.key(3), model, particles, runs=runs, steps=500, progress=False)
    first, warm = seconds(sweep), min(seconds(sweep), seconds(sweep))
    each = 1e9 * warm / sweep()["cost"].values.sum(dtype=float)
    return f"{name}, {runs:,} runs: first call {first:.1f} s, warm {warm:.2f} s, {each:.3g} ns a particle-step"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, help="in each timed sweep; by default 8,192, or 256 on a CPU")
    arguments, devices = parser.parse_args(), jax.local_devices()
    on_cpu = devices[0].platform == "cpu"
    print(f"jaxpf {jaxpf.__version__}, JAX {jax.__version__}, {len(devices)} x {devices[0].device_kind}")
    if on_cpu:
        print('JAX found no GPU or TPU, so this checks the CPU. For one, pip install ".[cuda]" or ".[tpu]".')
    failures = 0
    for check in all_checks():
        print(check, flush=True)
        failures += not check.passed
    runs = arguments.runs or (256 if on_cpu else 8192)
    print(time_sweep("1,024 particles", 1024, runs), flush=True)
    print(time_sweep("Uniformity()", control.Uniformity(), runs))
    print(f"{failures} checks failed." if failures else "All checks passed.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
