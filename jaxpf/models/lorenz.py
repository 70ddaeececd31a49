"""The stochastic Lorenz 63 system."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxpf import distributions as dist
from jaxpf.model import Model, Step


def _initial(p: Any) -> dist.Normal:
    return dist.Normal(jnp.array([-5.9165, -5.5233, 24.5723]), 10**0.5)


@dataclasses.dataclass(frozen=True)  # equal for equal substeps, so a second model reuses the compiled filter
class _Transition:
    substeps: int

    def __call__(self, p: Any, x: Any, step: Step) -> dist.EulerMaruyama:
        def drift(x: Any) -> Any:
            return jnp.stack([p["s"] * (x[1] - x[0]), x[0] * (p["r"] - x[2]) - x[1], x[0] * x[1] - p["b"] * x[2]])

        return dist.EulerMaruyama(x, drift, p["sigma_x"], p["interval"] * step.dt, self.substeps)


def _observation(p: Any, x: Any, step: Step) -> dist.Normal:
    return dist.Normal(x[0], p["sigma_y"])


def lorenz63(
    s: ArrayLike = 10.0,
    r: ArrayLike = 28.0,
    b: ArrayLike = 8 / 3,
    sigma_x: ArrayLike = 1.0,
    sigma_y: ArrayLike = 0.5**0.5,
    interval: ArrayLike = 0.2,
    substeps: int = 200,
) -> Model:
    """A chaotic system in three dimensions, of which the first is observed.

        dx = (s (x2 - x1), x1 (r - x3) - x2, x1 x2 - b x3) dt + sigma_x dW
        y_t = x1 + sigma_y N(0, 1),   x_0 ~ N((-5.9165, -5.5233, 24.5723), 10 I)

    One step covers ``interval`` units of the system's time in ``substeps`` Euler-Maruyama steps. The defaults are those
    of Elvira, Míguez and Djurić (2017).

    Args:
        s: the Prandtl number.
        r: the Rayleigh number.
        b: the geometric factor.
        sigma_x: the diffusion of each coordinate.
        sigma_y: the standard deviation of the observation's noise.
        interval: the system's time between observations, which is multiplied by ``step.dt``.
        substeps: the Euler-Maruyama steps between observations. It is not a parameter.

    Returns:
        A ``Model`` whose state has shape ``(3,)``, and whose observation is one number.

    Examples:
        >>> lorenz63(substeps=20).params["r"]
        28.0
    """
    params = {"s": s, "r": r, "b": b, "sigma_x": sigma_x, "sigma_y": sigma_y, "interval": interval}
    constraints = dict.fromkeys(params, "positive") | dict.fromkeys(("s", "r", "b"), "real")
    return Model(_initial, _Transition(substeps), _observation, params, constraints=constraints)
