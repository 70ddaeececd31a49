"""Influenza in a boarding school."""

from typing import Any

import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxpf import distributions as dist
from jaxpf.distributions.counts import as_count, require_room
from jaxpf.distributions.elementary import real
from jaxpf.model import Model, Step

_SUBSTEPS = 12


def _initial(p: Any) -> dist.Dirac:
    return dist.Dirac({"susceptible": as_count(p["population"]) - 1, "infected": 1, "in_bed": 0})


def _transition(p: Any, x: Any, step: Step) -> dist.Substeps:
    def leaving(count: Any, rate: Any) -> dist.Binomial:
        return dist.Binomial(count, -jnp.expm1(-rate * step.dt / _SUBSTEPS))

    def advance(x: Any, _: Any) -> dist.Transformed:
        def state(events: Any) -> dict[str, Any]:
            caught, confined, discharged = events
            return {
                "susceptible": x["susceptible"] - caught,
                "infected": x["infected"] + caught - confined,
                "in_bed": x["in_bed"] + confined - discharged,
            }

        force = p["beta"] * real(x["infected"]) / real(p["population"])
        events = leaving(x["susceptible"], force), leaving(x["infected"], p["mu"]), leaving(x["in_bed"], p["discharge"])
        return dist.Transformed(events, state)

    return dist.Substeps(x, advance, _SUBSTEPS)


def _observation(p: Any, x: Any, step: Step) -> dist.Poisson:
    return dist.Poisson(p["rho"] * real(x["in_bed"]) + 1e-6)


def flu(
    beta: ArrayLike = 3.4095,
    mu: ArrayLike = 1.9810,
    rho: ArrayLike = 0.9903,
    discharge: ArrayLike = 512 / 1540,
    population: int = 763,
) -> Model:
    """King and Ionides' model of ``jaxpf.data.flu()``. The defaults are their fit, with a log-likelihood of -73.55.

    The state is a dict of integers, and starts with one ``infected``. In each of 12 sub-steps, a ``susceptible`` is
    infected at rate beta infected / population, an infected goes to bed at rate mu, and one ``in_bed`` gets up at rate
    ``discharge``. The observation is Poisson with mean rho in_bed + 1e-6. Rates are per day.

    Args:
        beta: the rate of transmission.
        mu: the rate at which the infected go to bed.
        rho: the share of those in bed who are counted.
        discharge: the rate at which they get up.
        population: the number of boys.

    Returns:
        A ``Model`` whose state is a dict of integers, and whose observation is one count.

    Raises:
        ValueError: if ``population`` is beyond int32, and ``jax_enable_x64`` is off.

    Examples:
        >>> flu(beta=2.0).params["beta"]
        2.0
    """
    require_room("population", population)
    params = {"beta": beta, "mu": mu, "rho": rho, "discharge": discharge, "population": population}
    constraints = dict.fromkeys(params, "positive") | {"rho": (0, 1)}
    return Model(_initial, _transition, _observation, params, constraints=constraints)
