"""Fit simulated series, and compare each fit with the exact one."""

import time
from typing import Any

import jax
import numpy as np
from scipy import optimize

import jaxpf
from benchmarks.fits.exact import Case
from jaxpf.fitting.coordinates import Space
from jaxpf.fitting.problem import checked_series
from jaxpf.fitting.ranges import find_ranges

_STEP, _Z = 0.02, 1.96  # of the finite differences, in units near a standard error; and of a 95% interval


class Exact:
    """The exact likelihood of one series, in jaxpf's coordinates divided by each one's conditional standard error."""

    def __init__(self, case: Case, ys: np.ndarray, space: Space) -> None:
        self._case, self._ys, self.space, self._units = case, np.asarray(ys, float), space, 1.0
        truth, moves = self.point(case.model.params), 1e-3 * np.eye(space.in_use.sum())
        falls = 2 * self(truth[None]) - self(truth + moves) - self(truth - moves)
        self._units = 1e-3 / np.maximum(falls, 1e-6) ** 0.5

    def point(self, params: Any) -> np.ndarray:
        return self.space.joined(self.space.point(params))[self.space.in_use] / self._units

    def _whole(self, points: np.ndarray) -> np.ndarray:
        vectors = np.zeros((len(points), len(self.space.in_use)))
        vectors[:, self.space.in_use] = points * self._units
        return vectors

    def __call__(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.nan_to_num(self._case.log_likelihood(self.space.values(self._whole(points)), self._ys), nan=-1e9)

    def at(self, params: Any) -> float:
        return float(self._case.log_likelihood({k: np.asarray(v, float)[None] for k, v in params.items()}, self._ys)[0])

    def _loss_and_slope(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        values = -self(point + np.vstack([0 * point, 1e-6 * np.eye(len(point))]))
        return values[0], (values[1:] - values[0]) / 1e-6

    def maximum(self, starts: list[np.ndarray]) -> tuple[np.ndarray, float]:
        """The best of a BFGS search from each start."""
        ends = [optimize.minimize(self._loss_and_slope, start, jac=True, tol=2e-3) for start in starts]
        best = min(ends, key=lambda end: end.fun)
        return best.x, -best.fun

    def estimates(self, top: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's value, and its standard error from the Hessian."""
        moves = _STEP * np.eye(len(top))
        plus, minus = ((moves[:, None] + sign * moves).reshape(-1, len(top)) for sign in (1, -1))
        hessian = (self(top + plus) + self(top - plus) - self(top + minus) - self(top - minus)) / (4 * _STEP**2)
        values, vectors = np.linalg.eigh(-hessian.reshape(moves.shape))
        here, ahead, behind = (self.space.entry_values(self._whole(top + each)) for each in (0 * moves, moves, -moves))
        slopes = (ahead - behind).T / (2 * _STEP)
        return here[0], np.linalg.norm(slopes @ vectors / np.maximum(values, 1e-9) ** 0.5, axis=1)


def fit_one(case: Case, seed: int) -> dict[str, Any]:
    """Fit from a start that is off by about a factor of 2 in what is bounded, and by half its size in what is not."""
    data_key, fit_key = jax.random.split(jax.random.key(seed))
    options = {} if case.inputs is None else {"inputs": case.inputs}
    ys = np.asarray(jaxpf.simulate(data_key, case.model, case.steps, **options)[1], float)
    space = find_ranges(checked_series("fit", fit_key, case.model, ys, None, options), None, (), (), None).space
    truth = space.joined(space.point(case.model.params))
    spreads = np.where(np.isfinite(space.extent[0]), 0.7, space.sizes(truth) / 2)
    start = space.values(truth + spreads * np.random.default_rng(seed).normal(size=len(truth)))
    began = time.process_time()
    fitted = jaxpf.fit(fit_key, case.model.replace(params=start), ys, progress=False, **options)
    seconds, exact = time.process_time() - began, Exact(case, ys, space)

    near_end = {name: np.asarray(value, float) * (1 - 1e-6) for name, value in fitted.params.items()}
    top, maximum = exact.maximum([exact.point(case.model.params), exact.point(near_end)])
    (best, best_errors), true = exact.estimates(top), space.entry_values(truth)
    ours = np.array([fitted.by_entry()[name] for name in space.entry_names])
    errors = np.array([fitted.by_entry(fitted.standard_errors)[name] for name in space.entry_names])
    errors = np.full(len(ours), np.nan) if fitted.standard_errors is None else errors
    given = np.isfinite(errors)  # intervals are compared where the fit gives one
    return {
        "gap": maximum - exact.at(fitted.params),
        "converged": fitted.converged,
        "parameters": int(space.in_use.sum()),
        "entries": len(ours),
        "covered": (np.abs(ours - true) < _Z * errors)[given].tolist(),
        "exactly_covered": (np.abs(best - true) < _Z * best_errors)[given].tolist(),
        "error_ratios": (errors / best_errors)[given].tolist(),
        "seconds": seconds,
        "particles": fitted.num_particles,
        "message": fitted.message,
    }


def summary(name: str, rows: list[dict[str, Any]]) -> list[Any]:
    """The cells under ``HEADINGS``."""

    def joined(field: str) -> np.ndarray:
        return np.concatenate([row[field] for row in rows])

    gaps, claims = np.array([row["gap"] for row in rows]), np.array([row["converged"] for row in rows])
    sizes = sorted({row["parameters"] for row in rows})
    low, high = np.quantile(joined("error_ratios"), [0.1, 0.9])
    return [
        name,
        " to ".join(map(str, dict.fromkeys([sizes[0], sizes[-1]]))),
        len(rows),
        np.sum(gaps < 0.5),
        f"{gaps.max():.2f}",
        claims.sum(),
        np.sum(claims & (gaps > 1)),
        f"{len(joined('covered')) / sum(row['entries'] for row in rows):.0%}",
        f"{joined('covered').mean():.1%}",
        f"{joined('exactly_covered').mean():.1%}",
        f"{low:.2f} to {high:.2f}",
        f"{np.median([row['seconds'] for row in rows]):.1f}",
    ]


HEADINGS = (
    *("Model", "Parameters", "Series", "Within 0.5", "Largest gap", "Converged", "Of those, over 1 below"),
    *("Entries with an error", "Covered", "By the exact fit", "Error / exact, 10% to 90%", "CPU s"),
)
