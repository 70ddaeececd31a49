"""Profile likelihoods, with intervals that allow for Monte Carlo error (Ionides, Bretó, Park, Smith and King, 2017)."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxpf import checks, contexts, notices
from jaxpf.control import Controller
from jaxpf.fitting.coordinates import NothingToFit, matching, named
from jaxpf.fitting.fit import fit
from jaxpf.fitting.fitted import Fit, Trace
from jaxpf.fitting.problem import checked_series, make_problem
from jaxpf.fitting.surface import FIRST_COUNT, Surface
from jaxpf.inference.arguments import require_model
from jaxpf.model import Model
from jaxpf.progress import progress_bar

_FEWEST, _GRID = 5, 400
_OF_FIT = ("method", "free", "fixed", "positive", "bounds", "starts", "optimizer", "iterations")
_RELEVANT = 12.0  # values further below the best have no say in the interval


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile:
    """The outcome of ``profile``. Print it for a summary.

    Attributes:
        name, values: the parameter, and where it was held, in increasing order.
        log_likelihood, log_likelihood_error: at each, with the other parameters fitted.
        estimate: where the smoothed profile is highest.
        interval: the values that it holds within ``cutoff`` of that. An end that ``values`` do not reach is infinite.
        level, cutoff: the interval's confidence, and the fall in log-likelihood that goes with it here.
        curve: the smoothed profile, as a row of values and a row of log-likelihoods.
        converged, message: whether both ends were found and all fits that bear on them converged; and why not.
        fits: the fit at each value.
    """

    name: str
    values: np.ndarray
    log_likelihood: np.ndarray
    log_likelihood_error: np.ndarray
    estimate: float
    interval: tuple[float, float]
    level: float
    cutoff: float
    curve: np.ndarray
    converged: bool
    message: str
    fits: tuple[Fit, ...]

    def __repr__(self) -> str:
        low, high = self.interval
        interval = f"{100 * self.level:g}% interval from {low:.4g} to {high:.4g}"
        return f"{self.name} is about {self.estimate:.4g}, with a {interval}. {self.message}".strip()


def _smoother(positions: np.ndarray, errors: np.ndarray, at: float) -> np.ndarray:
    """The linear map from the log-likelihoods to the value, slope and half-curvature of a local quadratic."""
    distances = np.abs(positions - at)
    neighbours = min(max(_FEWEST - 1, round(0.4 * len(positions))), len(positions) - 1)
    bandwidth = np.sort(distances)[neighbours] * 1.1
    weights = np.maximum(1 - (distances / bandwidth) ** 3, 0) ** 3 / (errors**2 + np.median(errors) ** 2 + 1e-6)
    terms = np.vander((positions - at) / bandwidth, 3, increasing=True)
    return np.linalg.solve(terms.T * weights @ terms, terms.T * weights) / bandwidth ** np.arange(3)[:, None]


def _interval(values: np.ndarray, heights: np.ndarray, errors: np.ndarray, level: float) -> dict[str, Any]:
    """The Monte Carlo error of the top's position widens the usual cutoff, by its share of the total variance."""
    from scipy import special

    in_logs = values[0] > 0 and values[-1] > 3 * values[0]  # where a scale's profile is nearer a parabola
    positions = np.log(values) if in_logs else values
    grid = np.linspace(positions[0], positions[-1], _GRID)
    curve = np.array([_smoother(positions, errors, at)[0] @ heights for at in grid])
    misfit = np.median(np.abs(heights - np.interp(positions, grid, curve))) * 2
    at_top = _smoother(positions, errors, grid[curve.argmax()])
    bend, slope_variance = -at_top[2] @ heights, at_top[1] ** 2 @ np.maximum(errors, misfit) ** 2
    cutoff = special.chdtri(1, 1 - level) * (0.5 + (slope_variance / (4 * bend) if bend > 0 else 0))

    grid, inside = np.exp(grid) if in_logs else grid, np.flatnonzero(curve >= curve.max() - cutoff)
    low = -np.inf if inside[0] == 0 else grid[inside[0] - 1 : inside[0] + 1].mean()
    high = np.inf if inside[-1] == _GRID - 1 else grid[inside[-1] : inside[-1] + 2].mean()
    found = {"estimate": float(grid[curve.argmax()]), "interval": (float(low), float(high)), "cutoff": float(cutoff)}
    return found | {"curve": np.stack([grid, curve])}


def _with(model: Model, name: str, value: float) -> Model:
    leaves = named(model.params) | {name: np.asarray(value, float)}
    return model.replace(params=jax.tree.unflatten(jax.tree.structure(model.params), leaves.values()))


def _evaluated(key: jax.Array, model: Model, observations: Any, particles: Any, name: str, options: Any) -> Fit:
    """Where nothing else is free, the profile is the likelihood itself."""
    options = {option: value for option, value in options.items() if option not in _OF_FIT}
    series = checked_series("profile", key, model, observations, particles, options)
    with contexts.marks_allowed():
        problem = make_problem(key, series, [name], bounds={name: (None, None)})
        surface = Surface(problem if series.spec.options.assess else problem.with_count(particles or FIRST_COUNT))
        point = problem.space.joined(problem.space.point(named(model.params)))
        if particles is None:
            surface.raise_count(point)
        (value,) = surface.pooled(point[None], 32)
    trace = Trace(jax.tree.map(lambda leaf: np.asarray(leaf)[None], model.params), np.array([value.log_likelihood]))
    return Fit(model, value.log_likelihood, value.error, value.error < 0.5, "Nothing else is free.", trace, ())


def profile(
    key: jax.Array,
    model: Model,
    observations: Any,
    name: str,
    values: Iterable[float],
    particles: int | Controller | None = None,
    *,
    level: float = 0.95,
    progress: bool | None = None,
    **options: Any,
) -> Profile:
    """Hold one parameter at each of ``values`` in turn, fit the others, and give a confidence interval for it.

    Args:
        key, model, observations, particles, options: as in ``fit``. A fitted model is the best start.
        name: a scalar parameter.
        values: at least five. Ten or more that reach beyond both ends of the interval are best.
        level: the interval's confidence.

    >>> import jaxpf
    >>> model, flow = jaxpf.models.local_level(), jaxpf.data.nile()
    >>> found = profile(jax.random.key(0), model, flow, "observation_variance", np.linspace(7000, 28000, 8), 500)
    >>> 9000 < found.interval[0] < 10_500 and 21_000 < found.interval[1] < 23_000
    True
    """
    key, leaves = checks.random_key(key), named(require_model(model).params)
    if matching("name", name, leaves) != [name] or np.ndim(leaves[name]):
        raise ValueError(f"{name} holds several numbers, and a profile is of one. Name each apart in params.")
    held = np.unique(np.asarray(list(values), float))
    if held.ndim != 1 or len(held) < _FEWEST or not np.isfinite(held).all():
        raise ValueError(f"values must be at least {_FEWEST} different finite numbers, as from np.linspace.")
    checks.within("level", level, 0.01, 0.9999)
    fixed = options.get("fixed", ())
    options["fixed"] = [name, *([fixed] if isinstance(fixed, str) else fixed)]

    def fit_at(place: int, start: Model) -> Fit:
        arguments = jax.random.fold_in(key, place), _with(start, name, held[place]), observations, particles
        with notices.about(f"the fit at {name} = {held[place]:g}"):
            try:
                return fit(*arguments, progress=False, **options)
            except NothingToFit:
                return _evaluated(*arguments, name, options)

    # Outward from the model's own value, each fit starts where its neighbour ended.
    nearest, found = int(np.abs(held - leaves[name]).argmin()), dict[int, Fit]()
    with progress_bar(len(held), "fit", progress) as bar:
        for place in [*range(nearest, len(held)), *reversed(range(nearest))]:
            neighbour = found.get(place - 1 if place > nearest else place + 1)
            found[place] = fit_at(place, neighbour.model if neighbour and neighbour.converged else model)
            bar.update()
    return _summarised(name, held, [found[place] for place in range(len(held))], level)


def _summarised(name: str, values: np.ndarray, fits: list[Fit], level: float) -> Profile:
    heights, errors = np.array([(each.log_likelihood, each.log_likelihood_error) for each in fits]).T
    usable = np.isfinite(heights + errors)
    if usable.sum() < _FEWEST:
        raise ValueError(f"The log-likelihood is finite at only {usable.sum()} of values. Choose others.")
    relevant = usable & (heights >= min(heights.max() - _RELEVANT, np.sort(heights[usable])[-_FEWEST]))
    found = _interval(values[relevant], heights[relevant], errors[relevant], level)
    low, high = found["interval"]
    # Beyond the last relevant value the profile has fallen far, so the next one bounds the interval.
    lower, upper = values[values < values[relevant][0]], values[values > values[relevant][-1]]
    coarse = (np.isinf(low) and lower.size) or (np.isinf(high) and upper.size)
    found["interval"] = (
        float(lower.max(initial=low) if np.isinf(low) else low),
        float(upper.min(initial=high) if np.isinf(high) else high),
    )

    doubts = []
    if np.isinf(found["interval"]).any():
        doubts.append("The values do not reach both ends of the interval: extend them.")
    if coarse or np.sum(heights > heights.max() - 2 * found["cutoff"]) < 3:
        doubts.append("Few values lie near the top: add some between them.")
    bearing = heights > heights.max() - 2 * found["cutoff"]
    if failed := [f"{values[place]:g}" for place in np.flatnonzero(bearing) if not fits[place].converged]:
        doubts.append(f"The fit did not converge at {', '.join(failed)}: see fits.")
    return Profile(
        name,
        values,
        heights,
        errors,
        **found,
        level=level,
        converged=not doubts,
        message=" ".join(doubts),
        fits=tuple(fits),
    )
