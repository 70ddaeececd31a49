"""A posterior's draws as the groups that ArviZ reads and a file holds, and back."""

import json
import os
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

import jaxpf
from jaxpf._tracing import digests
from jaxpf.fitting.coordinates import named
from jaxpf.fitting.problem import Problem, params_at
from jaxpf.fitting.sampling import Draws
from jaxpf.results.names import unused, variables

FORMAT = 2
GUESSED_RANGES = 1
"""The format of jaxpf 0.4, whose coordinates cover the ranges that it guessed from the model."""
_LEAD = ("chain", "draw")


def _is_observed(problem: Problem) -> np.ndarray:
    """With axes (series, step)."""
    observations = np.asarray(problem.series.data.observations)
    return ~np.isnan(observations).reshape(*observations.shape[:2], -1).all(-1)


def _with_own_axes(name: str, values: np.ndarray, lead: tuple[str, ...] = ()) -> tuple[tuple[str, ...], np.ndarray]:
    return (*lead, *(f"{name}_dim_{axis}" for axis in range(np.ndim(values) - len(lead)))), values


def _parameters(problem: Problem, draws: Draws) -> dict[str, Any]:
    shape = draws.position.shape
    values = named(params_at(problem, draws.position.reshape(-1, shape[-1])))
    found = {
        name: _with_own_axes(name, values[name].reshape(shape[:2] + values[name].shape[1:]), _LEAD)
        for name, _ in problem.space.shapes
    }
    if draws.paths is not None:
        dimensions = variables("states", jax.tree.map(lambda leaf: leaf[0, 0], draws.paths))
        for (name, (dims, _)), leaf in zip(dimensions.items(), jax.tree.leaves(draws.paths), strict=True):
            found[unused(name, found)] = (*_LEAD, *dims), leaf
    return found


def _pointwise(problem: Problem, draws: Draws) -> xr.Dataset:
    """A missing observation has no term."""
    observed, names = _is_observed(problem), problem.series.names
    series, steps = np.nonzero(observed)
    labels: dict[str, Any] = {"step": ("observation", steps + 1)}
    if names is not None:
        labels["series"] = "observation", np.array([str(name) for name in names])[series]
    return xr.Dataset({"y": ((*_LEAD, "observation"), draws.terms[..., observed.ravel()])}, labels)


def as_tree(problem: Problem, draws: Draws, settings: dict[str, Any], version: int) -> xr.DataTree:
    """The result, but for the diagnostics."""
    chains, length, _ = draws.position.shape
    coordinates = {"chain": np.arange(chains), "draw": np.arange(length)}
    sampler = {name: _with_own_axes(name, values) for name, values in draws.state.items()}
    about = {"format_version": version, "jaxpf_version": jaxpf.__version__, "method": settings["method"]}
    about |= {"num_particles": draws.count, "iteration": settings.get("warmup", 0) + length}
    about |= {"settings": json.dumps(settings), "fingerprint": digests.of_text(json.dumps(settings))}
    about["parameters"] = "\n".join(name for name, _ in problem.space.shapes)
    about["filter"] = draws.filter or type(problem.series.spec.filter).__name__
    groups = {
        "posterior": xr.Dataset(_parameters(problem, draws), coordinates),
        "sample_stats": xr.Dataset({name: (_LEAD, each) for name, each in draws.statistics.items()}, coordinates),
        "sampler": xr.Dataset(sampler | {"position": ((*_LEAD, "entry"), draws.position)}, coordinates),
    }
    if draws.terms.size:
        groups["log_likelihood"] = _pointwise(problem, draws).assign_coords(coordinates)
    if draws.log_evidence is not None:
        running = np.concatenate([[0], draws.log_evidence])
        by_step = {"log_predictive": ("step", np.diff(running)), "log_evidence": ("step", running[1:])}
        groups["evidence"] = xr.Dataset(by_step, {"step": np.arange(1, len(running))})
        about |= {"log_evidence": float(running[-1]), "log_evidence_error": draws.log_evidence_error}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=about)} | groups)


class Stored(NamedTuple):
    """An earlier result, and what to call it."""

    what: str
    tree: xr.DataTree

    def group(self, name: str) -> dict[str, np.ndarray]:
        """The arrays of a group, if it is there."""
        node = self.tree.children.get(name)
        return {} if node is None else {str(key): each.values for key, each in node.data_vars.items()}

    def draws(self, problem: Problem) -> Draws:
        """What the sampler had. The terms are left out unless they suit the problem's data."""
        state, observed = self.group("sampler"), _is_observed(problem).ravel()
        position, kept = state.pop("position"), self.group("log_likelihood").get("y")
        terms = np.zeros((*position.shape[:2], 0), position.dtype)
        if kept is not None and kept.shape[-1] == observed.sum():
            terms = np.zeros((*position.shape[:2], observed.size), kept.dtype)
            terms[..., observed] = kept
        free = problem.space.maps
        paths = [
            each for name, each in self.group("posterior").items() if name not in free and name.startswith("states")
        ]
        count, filter = int(self.tree.attrs["num_particles"]), self.tree.attrs.get("filter", "")
        return Draws(position, terms, self.group("sample_stats"), count, state, paths, filter=filter)


def read(source: Any) -> Stored:
    """A result or its file, if a sampler can go on from it."""
    if not isinstance(source, xr.DataTree | str | os.PathLike):
        raise TypeError(f"resume must be a result of sample_posterior, or its file, not {type(source).__name__}.")
    what = "resume" if isinstance(source, xr.DataTree) else os.fspath(source)
    try:
        if not isinstance(source, xr.DataTree):
            with xr.open_datatree(source, engine="h5netcdf") as opened:
                source = opened.load()
        version, _, _ = source.attrs["format_version"], source["sample_stats/lp"], source["sampler/position"]
    except (OSError, KeyError, ValueError):
        raise ValueError(f"{what} is damaged, or does not come from sample_posterior. Nothing was changed.") from None
    if version not in (GUESSED_RANGES, FORMAT):
        raise ValueError(f"{what} has format version {version}, and this jaxpf reads up to {FORMAT}. Upgrade jaxpf.")
    return Stored(what, source)
