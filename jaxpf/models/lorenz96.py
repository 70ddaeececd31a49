"""The Lorenz 96 system."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from jaxpf import checks
from jaxpf import distributions as dist
from jaxpf.model import Model, Step

_FIRST_DEVIATION = 0.001**0.5


@dataclasses.dataclass(frozen=True)  # equal for equal sizes, so a second model reuses the compiled filter
class _Initial:
    size: int

    def __call__(self, p: Any) -> dist.Normal:
        return dist.Normal(jnp.where(jnp.arange(self.size) == 0, 1.0, 0.0), _FIRST_DEVIATION)


def _transition(p: Any, x: Any, step: Step) -> dist.Normal:
    def slope(x: Any) -> Any:
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + p["forcing"]

    duration = p["interval"] * step.dt
    first = slope(x)
    second = slope(x + duration / 2 * first)
    third = slope(x + duration / 2 * second)
    fourth = slope(x + duration * third)
    return dist.Normal(x + duration / 6 * (first + 2 * second + 2 * third + fourth), p["sigma_x"])


def _observation(p: Any, x: Any, step: Step) -> dist.Normal:
    return dist.Normal(x, p["sigma_y"])


def lorenz96(size: int = 40, forcing: Any = 8.0, sigma_x: Any = 0.0, sigma_y: Any = 1.0, interval: Any = 0.05) -> Model:
    """A chaotic system of ``size`` coordinates on a ring, all of which are observed.

        dx_i / dt = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + forcing
        y_t = x + sigma_y N(0, I),   x_0 ~ N((1, 0, ..., 0), 0.001 I)

    One step is a fourth-order Runge-Kutta step of length ``interval``, plus ``sigma_x`` N(0, I). The defaults are those
    of Sakov and Oke (2008). With no process noise, it needs ``filters.EnsembleKalman``.

    Args:
        size: the number of coordinates, at least 4.
        forcing: the constant in each slope.
        sigma_x, sigma_y: the standard deviations of the process noise and of the observation noise.
        interval: the system's time in one step.

    Returns:
        A model whose state and observation have the shape ``(size,)``. Its ``params`` are the other four arguments.

    Raises:
        ValueError: if ``size`` is below 4.

    Examples:
        >>> import jax, jaxpf
        >>> jaxpf.simulate(jax.random.key(0), lorenz96(), 20)[1].shape
        (20, 40)
    """
    params = {"forcing": forcing, "sigma_x": sigma_x, "sigma_y": sigma_y, "interval": interval}
    constraints = dict.fromkeys(params, "positive") | {"forcing": "real"}
    return Model(_Initial(checks.whole("size", size, 4)), _transition, _observation, params, constraints=constraints)
