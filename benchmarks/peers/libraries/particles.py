"""particles: a Feynman-Kac model in plain NumPy, which spares it SciPy's densities. It works in float64."""

from collections.abc import Callable
from typing import Any

import numpy as np
import particles
import scipy.special

from benchmarks.peers.by_hand import ALL_EQUATIONS, BY_HAND
from benchmarks.peers.equations import NumpyDraws, State, advance
from benchmarks.peers.workloads import Workload


class Bootstrap(particles.FeynmanKac):
    """Its step t, from 0, is x_{t+1}."""

    def __init__(self, workload: Workload, observations: np.ndarray, seed: int) -> None:
        super().__init__(workload.steps)
        self.model, self.observations = ALL_EQUATIONS[workload.model](np, scipy.special), observations.astype(float)
        self.draws = NumpyDraws(np.random.default_rng(seed), (workload.particles,))

    def columns(self, x: np.ndarray) -> State:
        return (x,) if self.model.size == 1 else tuple(x.T)

    def moved(self, x: State, t: int) -> np.ndarray:
        x = advance(self.model, x, t + 1, self.draws)
        return x[0] if self.model.size == 1 else np.column_stack(x)

    def M0(self, N: int) -> np.ndarray:
        return self.moved(self.model.initial(self.model.params, self.draws), 0)

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        return self.moved(self.columns(xp), t)

    def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.model.log_density(self.model.params, self.columns(x), self.observations[t])

    def time_to_resample(self, smc: Any) -> bool:
        return True


class _Quantiles:
    """Draws from the points that SQMC hands out."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points.reshape(len(points), -1).T

    def normal(self, count: int) -> np.ndarray:
        return scipy.special.ndtri(self.points[:count])


class ByHand(Bootstrap):
    """The log-weight stays out of the state, which SQMC sorts. That needs one normal number a step."""

    du = 1

    def columns(self, x: np.ndarray) -> State:
        return (x,) if x.ndim == 1 else tuple(x.T)

    def moved(self, x: State, t: int) -> np.ndarray:
        *x, self.log_weights = advance(self.model, x, t + 1, self.draws)
        return x[0] if len(x) == 1 else np.column_stack(x)

    def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.log_weights

    def Gamma0(self, u: np.ndarray) -> np.ndarray:
        self.draws = _Quantiles(np.random.random(len(u)))
        first, self.draws = self.model.initial(self.model.params, self.draws), _Quantiles(u)
        return self.moved(first, 0)

    def Gamma(self, t: int, xp: np.ndarray, u: np.ndarray) -> np.ndarray:
        self.draws = _Quantiles(u)
        return self.M(t, xp)


def build(workload: Workload, observations: np.ndarray, mapping: str) -> Callable[[int], Any]:
    def call(seed: int) -> list[list[float]]:
        np.random.seed(seed)  # resampling uses NumPy's global generator
        model, rows = (ByHand if workload.model in BY_HAND else Bootstrap)(workload, observations, seed), []
        for _ in range(workload.runs):
            method = particles.SMC(fk=model, N=workload.particles, qmc=mapping == "quasi", collect="off")  # systematic
            method.run()
            rows.append([method.logLt])
        return rows

    return call
