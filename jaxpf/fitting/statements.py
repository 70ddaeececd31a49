"""What a fit says of itself, in words."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxpf.fitting.coordinates import entry_names
from jaxpf.fitting.ranges import Ranges
from jaxpf.fitting.scoring import TOLERANCE
from jaxpf.fitting.search import MOST_COORDINATES, MOST_ERROR, Search, State
from jaxpf.fitting.surface import Level
from jaxpf.fitting.uncertainty import Uncertainty

_MOST_NAMES = 8


def _listed(names: Iterable[str]) -> str:
    names = list(names)
    if len(names) > _MOST_NAMES:
        names = [*names[:_MOST_NAMES], f"{len(names) - _MOST_NAMES:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def shortfall(search: Search, particles: int) -> str | None:
    """Why the search has not converged, and what to do. None if it has."""
    state, surface = search.state, search.surface
    level, again = Level(state.best_values), "or fit again from this model."
    if state.stage != "done":
        return "the search was interrupted, and this is the best point that it had seen."
    if state.ending == "impossible":
        return "the log-likelihood is not finite anywhere that the search went."
    if state.ending == "too many":
        return f"with over {MOST_COORDINATES:,} parameters, whether this is the maximum was not checked."
    if state.ending == "walled":
        return (
            "the model fails at most points nearby. State the parameters' ranges in constraints, or use more particles."
        )
    if state.ending != "iterations" and level.estimate()[1] > MOST_ERROR:
        noise = f"one filter's log-likelihood varies by {level.deviation:.2g}"
        noise = noise if np.isfinite(level.values).all() else "some filters explain nothing"
        return f"{noise} at {particles:,} particles, too noisy to tell whether this is the maximum. Use more particles."
    if state.ending in ("converged", "evaluated"):
        return None
    remedy = "Raise iterations," if state.ending == "iterations" else "Try several starts, hold some parameters fixed,"
    if state.gain > TOLERANCE:
        name = surface.space.owners[surface.used][state.rising]
        return f"the likelihood still rises along {name}, by about {state.gain:.2g}. {remedy} {again}"
    return f"the estimate has not settled. {remedy} {again}"


def verdict(reason: str | None, state: State) -> str:
    """The first sentence."""
    iterations = len(state.path)
    if reason is None and state.ending == "evaluated":
        return "Nothing else is free."
    if reason is None:
        reason = f"less than {TOLERANCE} is left to gain in any direction, with the Monte Carlo error allowed for."
        return f"Converged after {iterations} iterations: {reason}"
    return f"Not converged after {iterations} iterations: {reason}"


def on_uncertainty(found: Uncertainty) -> list[str]:
    """A sentence for each bound and each flat direction."""
    sentences = []
    for bound in dict.fromkeys(found.at_bound.values()):
        names = [name for name, own in found.at_bound.items() if own == bound]
        if np.isfinite(bound):
            subject = f"{_listed(names)} is at its" if len(names) == 1 else f"{_listed(names)} are at their"
            sentences.append(f"{subject} bound of {bound:g}, within Monte Carlo error: use a profile for an interval.")
        else:
            limit = "upper" if bound > 0 else "lower"
            sentences.append(f"The data set no {limit} limit on {_listed(names)} short of the end of its range.")
    for group, combination in zip(found.unidentified, found.combinations, strict=True):
        if len(group) == 1:
            sentences.append(f"{group[0]} is not identified: the likelihood hardly changes with it.")
        else:
            rest = f"only {combination}, is" if combination else "they can change together with hardly any effect"
            sentences.append(f"{_listed(group)} are not identified apart: {rest}.")
    return sentences


def _inequality(name: str, low: float, high: float) -> str:
    if np.isinf(low):
        return f"{name} < {high:g}"
    return f"{name} > {low:g}" if np.isinf(high) else f"{low:g} < {name} < {high:g}"


def _range_text(name: str, constraint: Any) -> list[str]:
    if isinstance(constraint, str):
        return [f"{name} is a {constraint}"]
    pairs = list(zip(*(ends.ravel() for ends in constraint), strict=True))
    names = entry_names(name, constraint[0].shape) if len(set(pairs)) > 1 else [name]
    return [_inequality(each, *pair) for each, pair in zip(names, pairs, strict=False) if np.isfinite(pair).any()]


def on_ranges(ranges: Ranges) -> list[str]:
    """What was guessed, and what was held unasked."""
    sentences, kept_sign = [], [name for name in ranges.guessed if name in ranges.looped]
    tried = [text for name, each in ranges.guessed.items() if name not in kept_sign for text in _range_text(name, each)]
    if tried:
        sentences.append(f"Guessed from where the model gives NaN: {', '.join(tried)}. Declare ranges in constraints.")
    if kept_sign:
        sentences.append(
            f"The range of {_listed(kept_sign)} could not be tried on the simulator, so each kept its sign, which is a "
            "guess. Declare ranges in constraints."
        )
    held = [
        each
        for name, mask in ranges.on_a_bound.items()
        for each in np.array(entry_names(name, mask.shape))[mask.ravel()]
    ]
    return sentences + ([f"Held, for starting on a bound: {_listed(held)}."] if held else [])
