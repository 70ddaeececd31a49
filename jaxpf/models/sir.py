"""A stochastic SIR epidemic with counted cases."""

from typing import Any

import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxpf import distributions as dist
from jaxpf.distributions.counts import as_count, require_room
from jaxpf.distributions.elementary import real
from jaxpf.model import Model, Step


def _initial(p: Any) -> dist.Transformed:
    population = as_count(p["population"])

    def state(infected: Any) -> dict[str, Any]:
        return {"susceptible": population - infected, "infected": infected, "cases": jnp.zeros_like(infected)}

    return dist.Transformed(dist.Binomial(population, real(p["initial_infected"]) / real(population)), state)


def _transition(p: Any, x: Any, step: Step) -> dist.Transformed:
    population = as_count(p["population"])
    force = p["beta"] * (real(x["infected"]) + p["imports"]) / real(population)
    events = (
        dist.Binomial(x["susceptible"], -jnp.expm1(-force * step.dt)),
        dist.Binomial(x["infected"], -jnp.expm1(-p["gamma"] * step.dt)),
        dist.Binomial(population - x["susceptible"] - x["infected"], -jnp.expm1(-p["waning"] * step.dt)),
    )

    def state(events: Any) -> dict[str, Any]:
        cases, recovered, waned = events
        return {
            "susceptible": x["susceptible"] - cases + waned,
            "infected": x["infected"] + cases - recovered,
            "cases": cases,
        }

    return dist.Transformed(events, state)


def _observation(p: Any, x: Any, step: Step) -> dist.Poisson:
    return dist.Poisson(p["reporting"] * real(x["cases"]) + p["background"])


def sir(
    beta: ArrayLike = 0.4,
    gamma: ArrayLike = 0.2,
    reporting: ArrayLike = 0.5,
    population: int = 10_000,
    initial_infected: ArrayLike = 10.0,
    waning: ArrayLike = 0.01,
    imports: ArrayLike = 0.5,
    background: ArrayLike = 0.1,
) -> Model:
    """A chain-binomial epidemic. The state is a dict of integers: ``susceptible``, ``infected`` and new ``cases``.

    In a step, each susceptible is infected at rate beta (infected + imports) / population, each infected recovers at
    rate gamma, and each recovered becomes susceptible again at rate ``waning``. The observation is Poisson with mean
    reporting * cases + background. With ``waning=0, imports=0`` there is a single outbreak.

    Args:
        beta: the rate of transmission, for each unit of time.
        gamma: the rate of recovery.
        reporting: the share of new cases that is reported.
        population: the number of people.
        initial_infected: the expected number infected at the start. The actual number is binomial.
        waning: the rate at which immunity is lost.
        imports: the infected visitors, who keep the epidemic from dying out.
        background: the mean number of false reports in a step.

    Returns:
        A ``Model`` whose state is a dict of integers, and whose observation is one count.

    Raises:
        ValueError: if ``population`` is beyond int32, and ``jax_enable_x64`` is off.

    Examples:
        >>> sir(waning=0.0, imports=0.0).params["beta"]
        0.4
    """
    require_room("population", population)
    params = {
        "beta": beta,
        "gamma": gamma,
        "reporting": reporting,
        "population": population,
        "initial_infected": initial_infected,
        "waning": waning,
        "imports": imports,
        "background": background,
    }
    constraints = dict.fromkeys(params, "positive") | {"reporting": (0, 1)}
    return Model(_initial, _transition, _observation, params, constraints=constraints)
