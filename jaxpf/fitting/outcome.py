"""A finished search as a ``Fit``."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf.fitting import statements
from jaxpf.fitting.coordinates import Space, named, with_values
from jaxpf.fitting.fitted import Fit, Trace
from jaxpf.fitting.guesses import guess_constraints
from jaxpf.fitting.job import Job
from jaxpf.fitting.problem import params_at
from jaxpf.fitting.search import Search
from jaxpf.fitting.surface import Level
from jaxpf.fitting.uncertainty import Uncertainty, uncertainty
from jaxpf.model import Model, split_name
from jaxpf.results.labels import Labels

_CORNER = (
    "one parameter is at or near a bound where others have no effect, so whether they would do better together away "
    "from it could not be told. Try several starts."
)


def _standard_errors(space: Space, params: Any, covariance: np.ndarray) -> Any:
    moves = space.by_entry(lambda _, each: each.movable)
    numbers, errors = np.where(moves, np.diag(covariance) ** 0.5, 0), dict[str, Any]()
    for name, _ in space.shapes:
        like = space.maps[name].start
        errors[name], numbers = numbers[: like.size].reshape(like.shape)[()], numbers[like.size :]
    return with_values(jax.tree.map(lambda leaf: np.zeros(np.shape(leaf))[()], params), errors)


def _binding_guess(job: Job, params: Any, found: Uncertainty) -> str | None:
    """Why a fit that ends at a guessed bound has not converged, unless the model still fails just beyond it."""
    series, ranges = job.problem.series, job.ranges
    ends = {entry: end for entry, end in found.at_bound.items() if np.isfinite(end)}
    if not (binding := [entry for entry in ends if isinstance(ranges.guessed.get(split_name(entry)[0]), tuple)]):
        return None
    there = series.replace(spec=series.spec.replace(model=series.spec.model.replace(params=params)))
    again = guess_constraints(there, [name for name in ranges.space.maps if name not in ranges.looped], frozenset())
    for entry in binding:
        name, index = split_name(entry)
        if not (isinstance(again.get(name), tuple) and ends[entry] in [bound[index] for bound in again[name]]):
            return (
                f"{entry} ends at {ends[entry]:g}, a bound that was only guessed, and the maximum may lie beyond it. "
                "Declare its range in constraints."
            )
    return None


def as_fit(job: Job, search: Search, model: Model, labels: Labels | None, objection: str | None = None) -> Fit:
    """``model`` is the user's own. An ``objection`` is a reason, beyond the search's, why it has not converged."""
    state, surface, space = search.state, search.surface, search.surface.space
    rows = params_at(job.problem.replace(space=space), surface.whole(np.array([*state.path, state.best])))
    params = jax.tree.map(lambda leaf: leaf[-1], rows)
    count = state.particles or int(job.problem.series.spec.controller.initial)
    found = uncertainty(surface, state) if state.stage == "done" else None
    reason = objection or statements.shortfall(search, count) or (found and _binding_guess(job, params, found))
    if reason is None and found and (found.at_bound or state.on_plateau) and found.unidentified:
        reason = _CORNER
    sentences = [statements.verdict(reason, state), *(statements.on_uncertainty(found) if found else [])]
    sentences += statements.on_ranges(job.ranges)
    if job.problem.series.spec.filter.unbiased is False:
        sentences.append("The filter is biased, so what was maximised is its approximation to the likelihood.")
    if state.twisted:
        sentences.append(
            "The likelihood is that of filters.Twisted(), which varied far less than the bootstrap filter's."
        )
    if job.errors:
        sentences.append(f"{len(job.errors)} trial points were passed over, where the model raised {job.errors[0]}")
    moves = space.by_entry(lambda _, each: each.movable)
    value, error = Level(state.best_values).estimate()
    return Fit(
        model=model.replace(params=jax.tree.map(jnp.asarray, params)),
        log_likelihood=value,
        log_likelihood_error=error,
        converged=reason is None,
        message=" ".join(sentences),
        trace=Trace(jax.tree.map(lambda leaf: leaf[:-1], rows), np.array(state.values)),
        free=tuple(name for name in named(params) if name in space.maps and space.maps[name].movable.any()),
        standard_errors=found and _standard_errors(space, params, found.covariance),
        method=job.plan.method,
        num_particles=count,
        entries=tuple(map(str, space.entry_names[moves])),
        covariance=None if found is None else found.covariance[np.ix_(moves, moves)],
        at_bound=found.at_bound if found else {},
        unidentified=tuple(found.unidentified) if found else (),
        labels=labels,
    )
