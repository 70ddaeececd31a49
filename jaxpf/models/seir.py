"""A stochastic SEIR epidemic with reported cases."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxpf import checks
from jaxpf import distributions as dist
from jaxpf.distributions.counts import as_count, require_room
from jaxpf.distributions.elementary import real
from jaxpf.model import Model, Step


def _initial(p: Any) -> dist.Transformed:
    population = as_count(p["population"])

    def state(infected: Any) -> dict[str, Any]:
        return {"susceptible": population - infected, "exposed": 0, "infected": infected, "cases": 0}

    return dist.Transformed(dist.Binomial(population, real(p["initial_infected"]) / real(population)), state)


@dataclasses.dataclass(frozen=True)  # equal for equal substeps, so a second model reuses the compiled filter
class _Transition:
    substeps: int

    def __call__(self, p: Any, x: Any, step: Step) -> dist.Substeps:
        def advance(x: Any, _: Any) -> dist.Transformed:
            force = p["beta"] * (real(x["infected"]) + p["imports"]) / real(p["population"])
            rates = {"susceptible": force, "exposed": p["sigma"], "infected": p["gamma"]}
            dt = step.dt / self.substeps
            leavers = {name: dist.Binomial(x[name], -jnp.expm1(-rate * dt)) for name, rate in rates.items()}

            def state(left: Any) -> dict[str, Any]:
                return {
                    "susceptible": x["susceptible"] - left["susceptible"],
                    "exposed": x["exposed"] + left["susceptible"] - left["exposed"],
                    "infected": x["infected"] + left["exposed"] - left["infected"],
                    "cases": x["cases"] + left["exposed"],
                }

            return dist.Transformed(leavers, state)

        return dist.Substeps(x | {"cases": 0}, advance, self.substeps)


def _observation(p: Any, x: Any, step: Step) -> dist.NegativeBinomial:
    return dist.NegativeBinomial(p["reporting"] * real(x["cases"]) + p["background"], p["size"])


def seir(
    beta: ArrayLike = 0.5,
    sigma: ArrayLike = 0.3,
    gamma: ArrayLike = 0.2,
    reporting: ArrayLike = 0.4,
    size: ArrayLike = 10.0,
    population: int = 100_000,
    initial_infected: ArrayLike = 20.0,
    imports: ArrayLike = 0.5,
    background: ArrayLike = 0.1,
    substeps: int = 4,
) -> Model:
    """One outbreak. The state is a dict of integers: ``susceptible``, ``exposed``, ``infected`` and new ``cases``.

    In each of a step's ``substeps``, a susceptible is exposed at rate beta (infected + imports) / population, an
    exposed becomes an infected case at rate sigma, and an infected recovers at rate gamma. The observation is negative
    binomial with mean m = reporting * cases + background, and variance m + m² / size.

    Args:
        beta: the rate of transmission, for each unit of time.
        sigma: the rate at which the exposed become infectious.
        gamma: the rate of recovery.
        reporting: the share of new cases that is reported.
        size: of the negative binomial. The smaller it is, the more the reports vary.
        population: the number of people.
        initial_infected: the expected number infected at the start. The actual number is binomial.
        imports: the infected visitors, who keep the epidemic from dying out.
        background: the mean number of false reports in a step.
        substeps: the sub-steps between observations. It is not a parameter.

    Returns:
        A ``Model`` whose state is a dict of integers, and whose observation is one count.

    Raises:
        ValueError: if ``population`` is beyond int32, and ``jax_enable_x64`` is off.

    Examples:
        >>> seir(population=5000).params["population"]
        5000
    """
    require_room("population", population)
    params = {
        "beta": beta,
        "sigma": sigma,
        "gamma": gamma,
        "reporting": reporting,
        "size": size,
        "population": population,
        "initial_infected": initial_infected,
        "imports": imports,
        "background": background,
    }
    constraints = dict.fromkeys(params, "positive") | {"reporting": (0, 1)}
    return Model(
        _initial, _Transition(checks.whole("substeps", substeps)), _observation, params, constraints=constraints
    )
