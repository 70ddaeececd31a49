"""A parameter's profile likelihood, and its confidence interval."""

from __future__ import annotations

import dataclasses
import itertools
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np

from jaxpf import checks, contexts, notices
from jaxpf.control import Controller
from jaxpf.fitting import statements
from jaxpf.fitting.coordinates import entries, listed, named, with_values
from jaxpf.fitting.fitted import Fit
from jaxpf.fitting.job import Job, Settings
from jaxpf.fitting.mcap import FEWEST, adjusted_interval
from jaxpf.fitting.outcome import as_fit
from jaxpf.fitting.problem import checked_series
from jaxpf.fitting.ranges import find_ranges
from jaxpf.fitting.starts import MOST_SEARCHES, check_size, starting_points
from jaxpf.inference.arguments import require_model
from jaxpf.model import Model
from jaxpf.panel import Panel, Series
from jaxpf.results.base import BaseResult
from jaxpf.results.labels import Labels, labels_of

if TYPE_CHECKING:
    import xarray as xr

_RELEVANT = 12.0  # values further below the best have no say in the interval: they are 5 standard errors away
_LEVEL_WITH_TOP = 1.0  # half of the 95% cutoff


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile(BaseResult):
    """The outcome of ``profile``. Print it for a summary; ``to_pandas`` gives a row for each value.

    Attributes:
        name, values: the parameter, and where it was held, in increasing order.
        log_likelihood, log_likelihood_error: at each, with the other parameters fitted.
        estimate: where the smoothed profile is highest.
        interval: the values that it holds within ``cutoff`` of that. An end that ``values`` do not reach is the end of
            the parameter's range, which may be infinite.
        level, cutoff: the interval's confidence, and the fall in log-likelihood that goes with it here.
        curve: the smoothed profile, as a row of values and a row of log-likelihoods.
        converged, message: whether both ends were found and all fits that bear on them converged; and why not.
        fits: the fit at each value.
        labels: those of the data.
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
    labels: Labels | None = None
    _row: ClassVar[str] = "value"

    def to_xarray(self) -> xr.Dataset:
        """By ``value``: the log-likelihood, whether that fit converged, and the other parameters' estimates."""
        import xarray as xr

        rows = {field: getattr(self, field) for field in ("log_likelihood", "log_likelihood_error")}
        rows["fit_converged"] = [each.converged for each in self.fits]
        estimates = [each.by_entry() for each in self.fits]
        for entry in dict.fromkeys(itertools.chain(*estimates)):
            rows[f"params_{entry}"] = [each.get(entry, np.nan) for each in estimates]
        totals = {
            field: getattr(self, field) for field in ("name", "estimate", "level", "cutoff", "converged", "message")
        }
        contents = {name: ("value", row) for name, row in rows.items()} | {"interval": ("end", list(self.interval))}
        return xr.Dataset(contents | totals, {"value": self.values, "end": ["low", "high"]})

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        low, high = self.interval
        interval = f"{100 * self.level:g}% interval from {low:.4g} to {high:.4g}"
        return f"{self.name} is about {self.estimate:.4g}, with a {interval}. {self.message}".strip(), []


def _checked_values(values: Iterable[float]) -> np.ndarray:
    held = np.asarray(list(itertools.islice(values, MOST_SEARCHES + 1)), float)
    check_size("values", len(held), 1)
    if held.ndim != 1 or len(np.unique(held)) < FEWEST or not np.isfinite(held).all():
        raise ValueError(f"values must be at least {FEWEST} different finite numbers, as from np.linspace.")
    return np.unique(held)


def profile(
    key: jax.Array,
    model: Model,
    observations: Series | Panel,
    name: str,
    values: Iterable[float],
    particles: int | Controller | None = None,
    *,
    level: float = 0.95,
    executor: Any = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Profile:
    """Hold one parameter at each of ``values``, fit the others, and give a confidence interval for it.

    Args:
        key: a JAX random key.
        model: the state-space model. A fitted one is the best start.
        observations: shape (T,) or (T, d), as an array, a pandas or xarray object or a ``Table``; or a ``Panel``.
        name: a scalar parameter, or one entry of an array, as in "b[2]".
        values: at least five, within the parameter's range. Ten or more that reach beyond both ends of the interval
            are best.
        particles: a count or a controller. By default each fit finds its own count.
        level: the interval's confidence.
        executor: a Dask client, whose workers then run the filters.
        out: a NetCDF file in which the searches are kept every 10 seconds. If it exists, the same call goes on from it.
        progress: whether to show a bar; by default on terminals and in notebooks.
        **options: any other argument of ``fit``, such as ``fixed``, ``times`` or ``filter``. With several ``starts``,
            the best is kept at each value.

    Returns:
        A ``Profile``: the fit at each value, the curve through them, and the interval.

    Raises:
        ValueError: if a name or a range is wrong, ``values`` leave the range, the likelihood is finite at under five of
            them, or ``out`` holds another search.

    Examples:
        >>> import jaxpf
        >>> model, flow = jaxpf.models.local_level(), jaxpf.data.nile()
        >>> found = profile(jax.random.key(0), model, flow, "observation_variance", np.linspace(7000, 28000, 8), 500)
        >>> 9000 < found.interval[0] < 10_500 and 21_000 < found.interval[1] < 23_000
        True
    """
    given = {field.name: options.pop(field.name) for field in dataclasses.fields(Settings) if field.name in options}
    settings = Settings(particles, executor=executor, out=out, progress=progress, **given)
    settings = dataclasses.replace(settings, may_twist=options.get("filter") is None)
    choice = [options.pop(*each) for each in (("free", None), ("fixed", ()), ("positive", ()), ("bounds", None))]
    starts, box, held = options.pop("starts", 1), options.pop("box", None), _checked_values(values)
    checks.within("level", level, 0.01, 0.9999)
    leaves = named(require_model(model).params)
    (leaf, entry), *others = entries("name", name, leaves).items()
    if others or entry.sum() != 1:
        raise ValueError(f"{name} holds several numbers, and a profile is of one. Name an entry, as in 'b[2]'.")
    if not entry.ndim:  # it may be a whole number, or on a bound, and has to be neither for its range to be found
        inner = held[1:-1][np.abs(held[1:-1] - np.asarray(leaves[leaf])).argmin()]
        model = model.replace(params=with_values(model.params, {leaf: np.asarray(inner)}))
    series = checked_series("profile", key, model, observations, particles, options)

    with contexts.marks_allowed():
        with notices.about(f"the profile of {name}"):
            ranges = find_ranges(series, choice[0], listed(choice[1]), *choice[2:], profiled=name)
        if leaf not in ranges.space.maps or not (transform := ranges.space.maps[leaf]).movable[entry].all():
            raise ValueError(f"{name} starts on a bound. Start it inside its range.")
        low, high = (float(np.broadcast_to(bound, entry.shape)[entry][0]) for bound in transform.bounds)
        if held[0] < low or held[-1] > high:
            if leaf not in ranges.guessed:
                raise ValueError(f"values leave the range of {name}, {low:g} to {high:g}. Keep them within it.")
            low, high = -np.inf, np.inf  # a guess does not overrule the user
        job = Job(key, series, ranges, settings)
        generator, params = np.random.default_rng(job.problem.seed), series.spec.model.params
        points = starting_points(ranges.space, params, starts, box, generator)
        check_size("values, times starts,", len(held) * len(points), points.shape[1])
        for value in held:
            space = ranges.space.replace(maps=ranges.space.maps | {leaf: transform.holding(entry, value)})
            for point in points:
                vector = np.zeros(len(space.owners))
                vector[ranges.space.in_use] = point
                job.add(space, vector[space.in_use])
        job.run()
        labels = labels_of(observations)
        fits = [as_fit(job, search, model, labels) for search in job.searches]
    groups = [fits[first : first + len(points)] for first in range(0, len(fits), len(points))]
    best = [max(group, key=lambda each: each.log_likelihood) for group in groups]
    found = _summarised(name, held, best, level, (low, high))
    return dataclasses.replace(found, message=" ".join([found.message, *statements.on_ranges(ranges)]).strip())


def _end(values: np.ndarray, relevant: np.ndarray, heights: np.ndarray, bound: float) -> tuple[float, str | None]:
    """An end of the interval that the smoothed curve does not reach, and any doubt. ``values`` run inward from it."""
    if beyond := int(relevant.argmax()):  # the profile has fallen far at the next value, so that bounds the interval
        return float(values[beyond - 1]), "Few values lie near the top: add some between them."
    beside_bound = abs(values[0] - bound) <= abs(values[-1] - values[0]) / 10
    if values[0] == bound or (beside_bound and heights[0] > heights.max() - _LEVEL_WITH_TOP):
        return bound, None
    towards = f" towards {bound:g}" if np.isfinite(bound) else ""
    return bound, f"The values do not reach both ends of the interval: extend them{towards}."


def _summarised(name: str, values: np.ndarray, fits: list[Fit], level: float, bounds: tuple[float, float]) -> Profile:
    heights, errors = np.array([(each.log_likelihood, each.log_likelihood_error) for each in fits]).T
    usable = np.isfinite(heights) & np.isfinite(errors)
    if usable.sum() < FEWEST:
        raise ValueError(f"The log-likelihood is finite at only {usable.sum()} of values. Choose others.")
    relevant = usable & (heights >= min(heights.max() - _RELEVANT, np.sort(heights[usable])[-FEWEST]))
    found = adjusted_interval(values[relevant], heights[relevant], errors[relevant], level, bounds)
    ends, doubts = list(found.pop("interval")), list[str | None]()
    for side, inward in enumerate((slice(None), slice(None, None, -1))):
        if np.isinf(ends[side]):
            ends[side], doubt = _end(values[inward], relevant[inward], heights[inward], bounds[side])
            doubts.append(doubt)
    bearing = heights > heights.max() - 2 * found["cutoff"]
    if found["estimate"] in found["curve"][0, [0, -1]] and any(doubts):
        doubts.append("The profile is highest at the end of the values, so its top may lie beyond them.")
    for below, above in found.pop("sparse"):
        doubts.append(f"The top or an end lies somewhere between {below:g} and {above:g}: add values there.")
    if bearing.sum() < 3:
        doubts.append("Few values lie near the top: add some between them.")
    if failed := [f"{values[place]:g}" for place in np.flatnonzero(bearing) if not fits[place].converged]:
        doubts.append(f"The fit did not converge at {', '.join(failed)}: see fits.")
    message = " ".join(dict.fromkeys(filter(None, doubts)))
    found |= {"interval": tuple(ends), "level": level, "converged": not message, "message": message}
    return Profile(name, values, heights, errors, **found, fits=tuple(fits), labels=fits[0].labels)
