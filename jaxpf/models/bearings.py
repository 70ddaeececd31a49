"""Tracking by bearings alone."""

from typing import Any

import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxpf import distributions as dist
from jaxpf.distributions.elementary import real
from jaxpf.model import Model, Step


def _initial(p: Any) -> dist.Normal:
    return dist.Normal(p["initial_mean"], p["initial_deviation"])


def _transition(p: Any, x: Any, step: Step) -> dist.MultivariateNormal:
    dt = step.dt
    along_one_axis = p["sigma_acceleration"] ** 2 * jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    ahead = jnp.stack([x[0] + dt * x[2], x[1] + dt * x[3], x[2], x[3]])
    return dist.MultivariateNormal(ahead, jnp.kron(along_one_axis, jnp.eye(2)))


def _observation(p: Any, x: Any, step: Step) -> dist.VonMises:
    sensor = jnp.zeros(2) if step.inputs is None else step.inputs
    if getattr(sensor, "shape", None) != (2,):
        raise ValueError("bearings_only takes the sensor's east and north as inputs. Give two columns, or no inputs.")
    east, north = x[0] - real(sensor[0]), x[1] - real(sensor[1])
    return dist.VonMises(jnp.arctan2(north, east), 1 / p["sigma_bearing"] ** 2)


def bearings_only(
    sigma_acceleration: ArrayLike = 0.01,
    sigma_bearing: ArrayLike = 0.02,
    initial_mean: ArrayLike = (-5.0, 4.0, 0.0, -0.2),
    initial_deviation: ArrayLike = (0.5, 0.5, 0.05, 0.05),
) -> Model:
    """A target of nearly constant velocity. The state is its position east and north, then its velocity.

        d position = velocity dt,   d velocity = sigma_acceleration dW,   x_0 ~ N(initial_mean, initial_deviation²)
        y_t ~ VonMises(the direction from the sensor to the target, 1 / sigma_bearing²)

    Directions are in radians from -π to π, anticlockwise from east. The sensor is at the origin, or at the two
    coordinates in each row of ``inputs``. Only a sensor that manoeuvres can tell the range better than the prior does.

    Args:
        sigma_acceleration: the diffusion of the velocity along each axis.
        sigma_bearing: about the standard deviation of a bearing, in radians.
        initial_mean: with shape ``(4,)``.
        initial_deviation: the standard deviations of x_0, with shape ``(4,)``.

    Returns:
        A ``Model`` whose state has shape ``(4,)``, and whose observation is one angle.

    Raises:
        ValueError: if ``initial_mean`` or ``initial_deviation`` has another shape.

    Examples:
        >>> bearings_only(sigma_bearing=0.05).params["sigma_bearing"]
        0.05
    """
    prior = {"initial_mean": real(initial_mean), "initial_deviation": real(initial_deviation)}
    for name, value in prior.items():
        if value.shape != (4,):
            raise ValueError(f"{name} has shape {value.shape}. Give four numbers: east, north, and their velocities.")
    params = {"sigma_acceleration": sigma_acceleration, "sigma_bearing": sigma_bearing}
    constraints = dict.fromkeys([*params, "initial_deviation"], "positive") | {"initial_mean": "real"}
    return Model(_initial, _transition, _observation, params | prior, constraints=constraints)
