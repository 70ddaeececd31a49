"""Predictive statistics, and the tests on them.

The tests take a series of shape ``(steps,)`` or ``(steps, coordinates)``, in which a negative rank or a NaN PIT marks a
missing observation, and return one p-value. They work under ``jit`` and ``vmap``.
"""

from jaxpf.assessment.hypothesis import (
    autocorrelation,
    correlation_test,
    pit_moments_test,
    pit_uniformity_test,
    uniformity_test,
)

__all__ = ["autocorrelation", "correlation_test", "pit_moments_test", "pit_uniformity_test", "uniformity_test"]
