"""The checks of ``sample_posterior``'s arguments."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpf import checks, notices
from jaxpf._kernels.random import real_dtype
from jaxpf.core.filter import Filter
from jaxpf.core.shapes import probe
from jaxpf.fitting.coordinates import named
from jaxpf.fitting.problem import Problem
from jaxpf.fitting.starts import starting_points
from jaxpf.inference.arguments import NO_PATHS
from jaxpf.inference.backward import lacks_density
from jaxpf.inference.stacked import Stacked

_MOST_TERMS = 2**26  # of the log-likelihood, over all draws: 256 MB in float32
_MOST_CLIMBERS = 10_000  # each runs hundreds of filters
_COPIES = 3  # of each draw, on its way to a result


def check_out(out: Any) -> None:
    """Refuse at once a file that could not be written later."""
    if out is not None and not os.access(os.path.dirname(os.path.abspath(out)), os.W_OK):
        raise ValueError(f"out is {os.fspath(out)}, whose folder is missing or may not be written. Choose another.")


def _check_for_gibbs(series: Stacked) -> None:
    spec, data = series.series(series.spec.model.params, 0)
    if type(spec.filter) is not Filter or not spec.options.always_resample:
        raise ValueError(
            'method="gibbs" has a conditional filter of its own, and takes no filter, resampling, ess_threshold, '
            'proposal, lookahead, quasi or marginalise. Leave those out, or use method="pmmh".'
        )
    if reason := lacks_density(spec.model, data, initial=True):
        raise TypeError(f'method="gibbs" weighs paths by their density. {reason} Or use "pmmh" or "smc2".')


def check_filter(series: Stacked, method: str, paths: bool) -> None:
    """Refuse a filter with which the draws would not have the exact posterior as their target."""
    filter = series.spec.filter
    name = type(filter).__name__
    if filter.unbiased is False:
        raise ValueError(
            f"sample_posterior needs an unbiased likelihood, and that of {name} is biased: the draws would come from "
            "another posterior. Choose another filter."
        )
    if method == "gibbs":
        _check_for_gibbs(series)
    if method == "smc2" and filter._needs_series:
        raise ValueError(
            f'method="smc2" takes the observations one at a time, and {name} needs them all beforehand. Use '
            'proposal="laplace", or method="pmmh".'
        )
    if paths and series.names is not None:
        raise ValueError("paths is for one series. For a panel, call jaxpf.smooth with some of the draws.")
    if paths and not filter._has_whole_states:
        raise ValueError(NO_PATHS)
    if paths and not filter._keeps_paths:
        raise ValueError(f"The particles of {name} have no line of ancestors, which paths needs. Leave one out.")
    if filter.unbiased is None:
        notices.warn(
            f"{name} does not say whether its likelihood is unbiased, and the draws have the right posterior only if "
            "it is. Set unbiased = True in the class if so."
        )


def checked_starts(problem: Problem, starts: Any, chains: int | None, method: str) -> np.ndarray | int | None:
    """A row of coordinates for each chain; or how many points to try, of which the model's ``params`` are one."""
    space, params = problem.space, problem.series.spec.model.params
    if method == "smc2":
        if starts is not None:
            raise ValueError('method="smc2" starts from the prior, and takes no starts. Leave them out.')
        return None
    if isinstance(starts, Sequence) or hasattr(starts, "columns"):
        found = starting_points(space, params, starts, None, np.random.default_rng(problem.seed))
        if chains not in (None, len(found)):
            raise ValueError(f"starts has {len(found)} points for {chains} chains. Give one for each, or omit chains.")
        points = np.zeros((len(found), len(space.in_use)), real_dtype())
        points[:, space.in_use] = found
        return points
    for name, transform in space.maps.items():
        with np.errstate(all="ignore"):
            if not np.isfinite(transform.coordinate(np.asarray(value := named(params)[name], float))).all():
                raise ValueError(f"{name} starts at {value}, where its prior has no density. Start it inside.")
    if (
        starts is not None
        and checks.whole("starts (a count, a list of params or a data frame)", starts) > _MOST_CLIMBERS
    ):
        raise ValueError(f"starts is {starts:,}, and each runs hundreds of filters. A few dozen is usual.")
    return None if starts is None else int(starts)


def kept_terms(problem: Problem, chains: int, draws: int) -> int:
    """How many terms of the log-likelihood each draw keeps: all, unless they would take too much memory."""
    terms = int(np.prod(problem.series.data.observations.shape[:2]))
    return terms if chains * draws * terms <= _MOST_TERMS else 0


def check_size(problem: Problem, method: str, chains: int, draws: int, warmup: int, paths: bool) -> None:
    """Refuse at once draws that would not fit in memory."""
    series, width = problem.series, real_dtype().itemsize
    row = width * (len(problem.space.owners) + 3)
    if method == "smc2":
        row, warmup = row + 2 * 8 * int(np.prod(series.data.observations.shape[:2])), 0
    needed = chains * (warmup + draws) * row
    if paths:
        spec, data = series.series(series.spec.model.params, 0)
        needed += chains * draws * problem.steps * checks.size_in_bytes(probe(spec.model, data).state)
    what = f"{chains:,} chains of {warmup + draws:,} iterations"
    checks.fits_in_memory(what, _COPIES * needed, "Lower chains, warmup or draws.")
