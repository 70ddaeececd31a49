"""Polio in Wisconsin, 1932 to 1953: the model of Martinez-Bakker, King and Rohani (2015, PLoS Biology).

It is written as in King and Ionides' course on simulation-based inference, which gives the guess, the box and the
maximum. The data are theirs too, unchanged: polio/polio_wisconsin.csv in github.com/kingaa/short-course.
"""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import interpolate

import jaxpf
from jaxpf import distributions as dist

PUBLISHED = -794.72
"""pomp's log-likelihood at ``MAXIMUM``, to 0.08."""
_NAMES = "b", "psi", "rho", "tau", "sigma_dem", "sigma_env", "SO_0", "IO_0"
_BEST_SEASON = np.array([3.0750029, 1.0926970, 1.7181222, 6.3054426, 4.8967805, 2.7098065])
_BEST_REST = 0.00200272, 0.01291531, 0.00108756, 0.03959847, 0.46267486, 0.14561082, 7.389208e-4
MAXIMUM = dict(zip(_NAMES, (_BEST_SEASON, *_BEST_REST), strict=True))
GUESS = dict(zip(_NAMES, (np.array([3, 0, 1.5, 6, 5, 3]), 0.002, 0.01, 0.001, 0.04, 0.5, 0.12, 0.001), strict=True))
BOX = dict(zip(_NAMES, ((-2, 8), (0, 0.1), (0, 0.1), (0, 0.1), (0, 0.5), (0, 1), (0, 1), (0, 0.01)), strict=True))
CONSTRAINTS = dict.fromkeys(_NAMES, "positive") | {"b": "real", "SO_0": (0, 1), "IO_0": (0, 1)}

_START, _MONTHS = 15, 249  # the row of April 1932, which is time 0; and the months after it that are fitted
_DEATH_RATE, _INFANT_MONTHS = 1 / 60, 6


def _seasonal_basis(years: np.ndarray) -> np.ndarray:
    """Six periodic cubic B-splines, of which the first peaks at New Year."""
    distance = np.abs((6 * years[:, None] - np.arange(6) + 3) % 6 - 3)
    return (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6


def load() -> tuple[jaxpf.Model, np.ndarray]:
    """The model at the course's guess, and the monthly cases."""
    table = pd.read_csv(Path(__file__).with_name("polio_wisconsin.csv"), sep=" ", comment="#")
    years, births = table["time"].to_numpy(), table["births"].to_numpy(float)
    censuses = table["pop"].to_numpy(float)[11::12]
    people = interpolate.make_smoothing_spline(1931.0 + np.arange(len(censuses)), censuses)(years)
    columns = {"births": births, "people": people, "season": _seasonal_basis(years)}
    covariates = jaxpf.interpolate(np.arange(len(table)) - _START, columns)

    def initial(p: Any) -> dist.Dirac:
        older = {"susceptible": p["SO_0"] * people[_START], "infected": p["IO_0"] * people[_START]}
        return dist.Dirac(older | {"infected_infants": 0.0})

    def transition(p: Any, x: Any, step: jaxpf.Step) -> dist.Transformed:
        now = covariates(step.time - step.dt)
        prevalence = (x["infected"] + x["infected_infants"]) / now["people"]
        mean_force = jnp.exp((p["b"] * now["season"]).sum()) * prevalence + p["psi"]
        shape = 1 / (p["sigma_env"] ** 2 + p["sigma_dem"] ** 2 / mean_force)

        def month(noise: Any) -> dict[str, Any]:
            force = mean_force * noise
            escapes = jnp.exp(-(force + _DEATH_RATE) / 12)
            caught = (1 - escapes) * force / (force + _DEATH_RATE)
            # The course ages its six cohorts of infants in place, so all descend from this month's births.
            cohorts = [now["births"] * escapes**age for age in range(_INFANT_MONTHS)]
            susceptible = (x["susceptible"] + cohorts[-1]) * escapes
            return {
                "susceptible": susceptible,
                "infected": susceptible * caught,
                "infected_infants": sum(cohorts) * caught,
            }

        return dist.Transformed(dist.Gamma(shape, shape), month)

    def observation(p: Any, x: Any, step: jaxpf.Step) -> dist.Rounded:
        expected = p["rho"] * x["infected"]
        return dist.Rounded(dist.Normal(expected, jnp.sqrt(expected + (p["tau"] * x["infected"]) ** 2)), minimum=0)

    cases = table["cases"].to_numpy(float)[_START + 1 : _START + 1 + _MONTHS]
    return jaxpf.Model(initial, transition, observation, GUESS, constraints=CONSTRAINTS), cases
