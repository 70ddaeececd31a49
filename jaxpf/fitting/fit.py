"""Maximum likelihood."""

import dataclasses
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxpf import contexts
from jaxpf.control import Controller
from jaxpf.fitting.conventions import contradicts_initial_mean
from jaxpf.fitting.cooling import COOLING
from jaxpf.fitting.coordinates import listed, named
from jaxpf.fitting.fitted import Fit
from jaxpf.fitting.job import ITERATIONS, Job, Settings
from jaxpf.fitting.outcome import as_fit
from jaxpf.fitting.problem import checked_series
from jaxpf.fitting.ranges import find_ranges
from jaxpf.fitting.starts import starting_points
from jaxpf.model import Model
from jaxpf.panel import Panel, Series
from jaxpf.results.labels import labels_of

if TYPE_CHECKING:
    import pandas as pd

_SAME_MAXIMUM = 0.5  # judgement, in log-likelihood: one standard error in one parameter
_FAR_START = "initial_mean is held, and the first observation is far from it. Set it near that one, or name it in free."


def fit(
    key: jax.Array,
    model: Model,
    observations: Series | Panel,
    particles: int | Controller | None = None,
    *,
    method: str = "auto",
    free: Iterable[str] | None = None,
    fixed: Iterable[str] = (),
    positive: Iterable[str] = (),
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    starts: "int | Sequence[Any] | pd.DataFrame" = 1,
    box: Mapping[str, tuple[Any, Any]] | None = None,
    walk: float | Mapping[str, float] | None = None,
    cooling: float = COOLING,
    passes: int | None = None,
    optimizer: Any = None,
    iterations: int = ITERATIONS,
    executor: Any = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Fit the model's ``params`` by maximum likelihood, starting from their present values.

    Iterated filtering (IF2) or a gradient gets near the maximum, and Fisher scoring finishes. Each parameter's scale is
    measured, so units and offsets do not matter. Its range comes from the model's ``constraints``; one that is not
    declared is guessed, and the result says so. Ctrl-C returns the best point so far, with a warning.

    A name is a key of ``params``, with dots for nested ones, and covers all that lies under it. Brackets pick entries
    of an array, as in "b[2]" and "P[0, 1]".

    Args:
        key: a JAX random key.
        model: the state-space model. Its ``params`` are the start, and its ``constraints`` their ranges.
        observations: shape (T,) or (T, d), as an array, a pandas or xarray object, or a ``Table``. NaN is missing.
            A ``Panel`` of series is fitted as a whole.
        particles: a count or a controller. By default the count rises until one filter's log-likelihood varies by
            about 1, up to 32,768; and where the bootstrap filter would need many, ``filters.Twisted`` is tried.
        method: how to get near: by "iterated" filtering, which serves any model, or by "gradient". "auto" takes the
            gradient if there are more than 40 numbers to fit and it is valid.
        free: fit only these. By default all floats are fitted, except those that start on a bound and, in built-in
            models, those that set the prior of x_0 or a unit.
        fixed: hold these too.
        positive: keep these above 0.
        bounds: ``{name: (low, high)}``, with None for no bound. Both override the model's ``constraints``.
        starts: a list of ``params`` (a dict may leave some out); a data frame with a column for each name; or a count,
            for the model's own and others scattered around it. The best is returned.
        box: ``{name: (low, high)}``, from which all ``starts`` are drawn uniformly. It does not bound the search.
        walk: IF2's standard deviation for each step, as pomp's ``rw.sd``: one number, or some by name. It applies to
            the log or the logit of a bounded parameter. One that only sets x_0 moves by it once in a pass. By default
            it is measured.
        cooling: the share of the walk that is left after 50 passes, as pomp's ``cooling.fraction.50``.
        passes: of IF2 through the data. With 0, scoring begins at the start. By default there are 60, or fewer if
            no ``walk`` is given and they lead clearly below the start.
        optimizer: for gradients: any optax optimiser, by default Adam. It minimises minus the log-likelihood per step
            over the unbounded coordinates, and its updates are halved a few times once the rise has stopped.
        iterations: the most to take: passes, gradient steps and rounds of scoring together.
        executor: a Dask client, whose workers then run the filters.
        out: a NetCDF file in which the search is kept every 10 seconds. If it exists, the same call goes on from it.
        progress: whether to show a bar; by default on terminals and in notebooks.
        **options: ``times``, shape (T,), ``inputs``, with a row for each step, and ``start_time``; and the choice of
            filter: ``filter``, ``resampling``, ``ess_threshold``, ``proposal``, ``lookahead``, ``quasi`` and
            ``marginalise``. ``jaxpf.run`` describes each. Under ``filters.BlockParticle``, IF2 resamples by block.

    Returns:
        A ``Fit``: the best point that was seen, with standard errors, and whether it is known to be a maximum.

    Raises:
        ValueError: if a name or a range is wrong, nothing is free, no point had a finite likelihood, or ``out`` holds
            another search.

    Examples:
        >>> import jaxpf
        >>> fitted = fit(jax.random.key(0), jaxpf.models.local_level(100.0, 100_000.0), jaxpf.data.nile())
        >>> variance, error = fitted.params["observation_variance"], fitted.standard_errors["observation_variance"]
        >>> fitted.converged, bool(abs(variance - 15_099) < error / 2)  # the published estimate
        (True, True)
    """
    settings = Settings(particles, method, optimizer, iterations, walk, cooling, passes, executor, out, progress)
    settings = dataclasses.replace(settings, may_twist=options.get("filter") is None)
    series, fixed = checked_series("fit", key, model, observations, particles, options), listed(fixed)
    with contexts.marks_allowed():
        ranges = find_ranges(series, free, fixed, positive, bounds)
        job = Job(key, series, ranges, settings)
        generator = np.random.default_rng(job.problem.seed)
        for point in starting_points(ranges.space, series.spec.model.params, starts, box, generator):
            job.add(ranges.space, point)
        job.run()
        labels = labels_of(observations)
        fits = [as_fit(job, search, model, labels) for search in job.searches]
        place = int(np.argmax([each.log_likelihood for each in fits]))
        if not np.isfinite(fits[place].log_likelihood):
            raise ValueError(
                "The log-likelihood is not finite at the starting parameters, nor anywhere that the search went. See "
                "what jaxpf.run warns of there, and start from wider noise or with more particles."
            )
        # What the user did not ask to hold must not spoil a fit unremarked.
        held = [name.partition(".")[0] for name in named(model.params) if name not in fits[place].free]
        unasked = free is None and "initial_mean" in held and "initial_mean" not in fixed
        if unasked and not job.interrupted and contradicts_initial_mean(series, fits[place].params):
            fits = [as_fit(job, search, model, labels, _FAR_START) for search in job.searches]
    return fits[0] if len(fits) == 1 else _among(fits[place], fits)


def _among(best: Fit, fits: list[Fit]) -> Fit:
    """The best fit with all the others."""

    def reaches(each: Fit) -> bool:
        noise = math.hypot(min(each.log_likelihood_error, 1), min(best.log_likelihood_error, 1))
        return best.log_likelihood - each.log_likelihood <= _SAME_MAXIMUM + 2 * noise

    message = f"{best.message} {sum(map(reaches, fits))} of {len(fits)} starts reached this log-likelihood."
    return dataclasses.replace(best, message=message, starts=tuple(fits))
