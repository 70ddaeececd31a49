"""Structural time series with a season. Each noise, ``sensor`` and ``first`` is a standard deviation."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import linalg

import jaxpf
from benchmarks.trust.exact import Case, kalman
from jaxpf import distributions as dist

STEPS = 100


def _initial(p: Any) -> dist.Normal:
    return dist.Normal(jnp.zeros_like(p["first"]), p["first"])


def _transition(p: Any, x: Any, step: jaxpf.Step) -> dist.Transformed:
    noise = dist.Normal(jnp.zeros(p["loadings"].shape[1]), 1.0)
    return dist.Transformed(noise, lambda noise: p["a"] @ x + p["loadings"] @ noise)


def _observation(p: Any, x: Any, step: jaxpf.Step) -> dist.Normal:
    return dist.Normal(p["h"] @ x, p["sensor"])


def _structural(a: np.ndarray, noises: list[float], seen: list[int], sensor: float, first: float) -> Case:
    """The leading coordinates have ``noises``, and the sum of those that are ``seen`` is observed."""
    loadings, h = np.eye(len(a), len(noises)) * noises, np.isin(np.arange(len(a)), seen).astype(float)
    params = {"a": a, "loadings": loadings, "h": h, "sensor": float(sensor), "first": np.full(len(a), float(first))}
    model = jaxpf.Model(_initial, _transition, _observation, params)
    return Case(model, lambda ys: kalman(ys, a, loadings @ loadings.T, h, sensor**2, first**2 * np.eye(len(a))), STEPS)


def dummies(period: int, trend: list[float], season: float, sensor: float, first: float) -> Case:
    """A level, perhaps a slope, and ``period - 1`` seasonal dummies. ``trend`` has the noise of one or of both."""
    seasons = np.eye(period - 1, k=-1)
    seasons[0] = -1
    a = linalg.block_diag(np.triu(np.ones((len(trend), len(trend)))), seasons)
    return _structural(a, [*trend, season], [0, len(trend)], sensor, first)


def harmonics(period: int, count: int, level: float, season: float, sensor: float, first: float) -> Case:
    """A level and a trigonometric season: ``count`` pairs of coordinates that turn."""
    angles = 2 * np.pi * np.arange(1, count + 1) / period
    turns = ([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]] for angle in angles)
    seen = [0, *range(1, 2 * count, 2)]
    return _structural(linalg.block_diag(1.0, *turns), [level] + [season] * 2 * count, seen, sensor, first)
