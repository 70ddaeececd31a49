"""The models, and the rules that are compared on them."""

from typing import Any, NamedTuple

import jax.numpy as jnp

import jaxpf
from jaxpf import control, models
from jaxpf import distributions as dist

SEED = 2
"""Auto's constants were chosen on the first three models with seed 1000, and on the cases of benchmarks.trust."""
_GROWTH = models.stochastic_growth()


def _level(p: Any, name: str, step: jaxpf.Step) -> Any:
    return jnp.where(step.number <= 500, *p[name])


def _transition(p: Any, x: Any, step: jaxpf.Step) -> dist.Normal:
    return _GROWTH.transition({"phi": 0.4, "sigma_u": _level(p, "sigma_u", step)}, x, step)


def _observation(p: Any, x: Any, step: jaxpf.Step) -> dist.Normal:
    return _GROWTH.observation({"sigma_v": _level(p, "sigma_v", step)}, x, step)


def growth(sigma_u: tuple[float, float], sigma_v: tuple[float, float]) -> jaxpf.Model:
    """The growth model with noise levels for the first 500 steps and for the rest."""
    return jaxpf.Model(_GROWTH.initial, _transition, _observation, {"sigma_u": sigma_u, "sigma_v": sigma_v})


class Case(NamedTuple):
    model: jaxpf.Model
    runs: int
    steps: int
    converged: int
    """The count of the reference filter."""


class Planned(NamedTuple):
    """``Schedule.from_pilot``, for a pilot of as many particles, which counts towards the cost."""

    mean: int


class Shared(NamedTuple):
    """``compare_models``, on the growth models. It is not told which of ``CANDIDATES`` holds at any time."""

    budget: int


CANDIDATES = {(u, v): models.stochastic_growth(sigma_u=u, sigma_v=v) for u, v in ((0.3, 0.5), (1.0, 0.5), (2.0, 0.1))}
CASES = {
    "growth 1": Case(growth((1.0, 1.0), (0.5, 0.5)), 96, 1000, 16384),
    "growth 2": Case(growth((2.0, 2.0), (0.1, 0.1)), 384, 1000, 16384),
    "Lorenz": Case(models.lorenz63(substeps=20), 96, 1000, 8192),
    "volatility": Case(models.stochastic_volatility(), 24, 1000, 16384),
    "SIR": Case(models.sir(), 24, 200, 8192),
    "changing": Case(growth((0.3, 2.0), (0.5, 0.1)), 96, 1000, 16384),
}
GROUPS = (["growth 1", "growth 2", "changing", "volatility", "SIR"], ["Lorenz"])
"""Each group is about half of the work. The growth models share their compiled programs."""

RULES: dict[str, list[Any]] = {
    "fixed": [64, 128, 256, 512, 1024, 2048, 4096],
    "Auto": [control.Auto(accuracy=1 / share) for share in (256, 128, 64, 32, 16)],
    "Uniformity": [control.Uniformity(low=low, high=low + 0.4) for low in (0.2, 0.3, 0.4)],
    "Correlation": [control.Correlation()],
    "PitUniformity": [control.PitUniformity()],
    "PitMoments": [control.PitMoments()],
    "KLD": [control.KLD(error=error) for error in (0.2, 0.05)],
    "EssTarget": [control.EssTarget(target=target) for target in (25, 100)],
    "VarianceTarget": [control.VarianceTarget(tolerance=tolerance) for tolerance in (0.3, 0.15)],
    "Alive": [control.Alive(target=target, maximum=16384) for target in (25, 100)],
    "planned": [Planned(mean) for mean in (128, 512)],
    "shared": [Shared(512)],
}
THRIFTY = control.Auto(accuracy=1 / 32)
"""A setting that retries often, for the likelihood's bias."""
