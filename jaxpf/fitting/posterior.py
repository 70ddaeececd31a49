"""Draws from the posterior of a model's parameters."""

import importlib.util
import json
import os
import time
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxpf
from jaxpf import atomic, checks, contexts, notices
from jaxpf._tracing import digests
from jaxpf.fitting.chains import Chains, Sampler, state_paths
from jaxpf.fitting.coordinates import named
from jaxpf.fitting.posterior_identity import identified_prior, require_same, settings_of
from jaxpf.fitting.priors import checked_prior, make_prior
from jaxpf.fitting.problem import Problem, checked_series, make_problem, params_at
from jaxpf.fitting.warmup import Tuned, warm_up
from jaxpf.inference.arguments import NO_PATHS
from jaxpf.model import Model
from jaxpf.progress import progress_bar
from jaxpf.results.names import variables

FORMAT = 1
_ITERATION_BYTES = 48  # at the least: a position and three statistics, which are copied twice on their way to a result
_SAVE_EVERY = 30.0  # seconds
_MOST_RHAT, _LEAST_ESS = 1.05, 100


class _Draws(NamedTuple):
    """With axes (chain, draw, ...)."""

    states: Chains
    chances: np.ndarray


def _as_tree(problem: Problem, tuned: Tuned, draws: _Draws, settings: dict[str, Any], paths: Any = None) -> Any:
    import xarray as xr

    shape, lead = draws.chances.shape, ("chain", "draw")
    values = named(params_at(problem, draws.states.position.reshape(-1, draws.states.position.shape[-1])))
    posterior = {
        name: ((*lead, *(f"{name}_dim_{axis}" for axis in range(len(own)))), values[name].reshape(*shape, *own))
        for name, own in problem.space.shapes
    }
    if paths is not None:
        dimensions = variables("states", jax.tree.map(lambda leaf: leaf[0, 0], paths))
        for (name, (dims, _)), leaf in zip(dimensions.items(), jax.tree.leaves(paths), strict=True):
            posterior[name] = (*lead, *dims), leaf
    coordinates = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    statistics = {"lp": (lead, draws.states.log_density), "acceptance_rate": (lead, draws.chances)}
    sampler = {
        "position": ((*lead, "entry"), draws.states.position),
        "born": (lead, draws.states.born),
        "root": (("entry", "normal"), tuned.root),
    }
    about = {"num_particles": tuned.count, "iteration": tuned.iteration, "settings": json.dumps(settings)}
    about["fingerprint"] = digests.of_text(json.dumps(settings))
    groups = {
        "/": xr.Dataset(attrs={"format_version": FORMAT, "jaxpf_version": jaxpf.__version__} | about),
        "posterior": xr.Dataset(posterior, coordinates),
        "sample_stats": xr.Dataset(statistics, coordinates),
        "sampler": xr.Dataset(sampler, coordinates),
    }
    return xr.DataTree.from_dict(groups)


def _earlier(source: Any) -> tuple[str, Mapping[str, Any], Tuned, _Draws]:
    """What to call a result or a file, its attributes, and what its chains need to go on."""
    import xarray as xr

    what = "resume" if isinstance(source, xr.DataTree) else os.fspath(source)
    try:
        if not isinstance(source, xr.DataTree):
            with xr.open_datatree(source, engine="h5netcdf") as opened:
                source = opened.load()
        version, about = source.attrs["format_version"], source.attrs
        statistics, sampler = source["sample_stats"], source["sampler"]
    except (OSError, KeyError, ValueError):
        raise ValueError(f"{what} is damaged, or does not come from sample_posterior. Nothing was changed.") from None
    if version != FORMAT:
        raise ValueError(f"{what} has format version {version}, and this jaxpf reads {FORMAT}. Upgrade jaxpf.")
    states = Chains(sampler["position"].values, statistics["lp"].values, sampler["born"].values)
    last = Chains(*(leaf[:, -1] for leaf in states))
    tuned = Tuned(int(about["num_particles"]), sampler["root"].values, last, int(about["iteration"]))
    return what, about, tuned, _Draws(states, statistics["acceptance_rate"].values)


def _diagnose(tree: Any, names: list[str]) -> None:
    """Set ``converged`` from ArviZ's diagnostics, and warn if it is false."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        draws = tree["posterior"].to_dataset()[names]
        rhat = np.max([np.max(each) for each in arviz.rhat(draws).data_vars.values()])
        ess = np.min([np.min(each) for each in arviz.ess(draws).data_vars.values()])
    converged = bool(rhat <= _MOST_RHAT and ess >= _LEAST_ESS)
    tree.attrs |= {"converged": int(converged), "largest_rhat": float(rhat), "least_ess": float(ess)}
    if not converged:
        notices.warn(
            f"The chains cannot be said to have converged: R-hat is up to {rhat:.3g}, and the effective sample size "
            f"down to {ess:.0f}. Pass this result as resume with more draws, or start from a fitted model."
        )


def _require_unbiased(filter: Any) -> None:
    """Only then do the chains have the exact posterior as their target."""
    name = type(filter).__name__
    if filter.unbiased is False:
        raise ValueError(
            f"sample_posterior needs an unbiased likelihood, and that of {name} is biased: the draws would come from "
            "another posterior. Choose another filter."
        )
    if filter.unbiased is None:
        notices.warn(
            f"{name} does not say whether its likelihood is unbiased, and the draws have the right posterior only if "
            "it is. Set unbiased = True in the class if so."
        )


def sample_posterior(
    key: jax.Array,
    model: Model,
    observations: Any,
    *,
    prior: Mapping[str, Any],
    particles: int | None = None,
    draws: int = 2000,
    warmup: int = 600,
    chains: int = 4,
    paths: bool = False,
    resume: Any = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    executor: Any = None,
    **options: Any,
) -> Any:
    """Draw parameters from their posterior, by particle marginal Metropolis-Hastings. Needs ``jaxpf[posterior]``.

    The result is an ``xarray.DataTree`` that ArviZ reads. Its group ``posterior`` has each parameter by chain and draw,
    and its ``attrs`` have ``converged``, ``largest_rhat``, ``least_ess`` and ``num_particles``.

    Args:
        key, model, observations, options: as in ``fit``. The chains start near the model's ``params``.
        prior: a distribution for each parameter that is to vary, by name. The others are held.
        particles: a count. By default warm-up finds the one at which the log-likelihood varies by about 1.
        draws: how many each chain is to have in all.
        warmup: the iterations before them, which tune the proposal and are dropped.
        chains: how many there are.
        paths: draw the states too, as ``states`` in ``posterior``.
        resume: an earlier result of the same call, to go on from. The draws are those of one longer call.
        out: a NetCDF file that is kept up to date meanwhile. If it exists, the same call goes on from it. Any
            change to the key, the code, the prior, the data or a setting but ``draws`` and ``paths`` is refused.
        executor: a ``dask.distributed.Client``, whose workers then move the chains.
    """
    if missing := [name for name in ("blackjax", "arviz") if importlib.util.find_spec(name) is None]:
        raise ImportError(f"sample_posterior needs {' and '.join(missing)}. Install jaxpf's extra called posterior.")
    draws, warmup, chains = checks.whole("draws", draws), checks.whole("warmup", warmup), checks.whole("chains", chains)
    particles = None if particles is None else checks.whole("particles", particles)
    series = checked_series("sample_posterior", key, model, observations, particles, options)
    if out is not None and not os.access(os.path.dirname(os.path.abspath(out)), os.W_OK):
        raise ValueError(f"out is {os.fspath(out)}, whose folder is missing or may not be written. Choose another.")
    _require_unbiased(series.spec.filter)
    what = f"{chains:,} chains of {warmup + draws:,} iterations"
    checks.fits_in_memory(what, chains * (warmup + draws) * _ITERATION_BYTES, "Lower chains, warmup or draws.")
    if paths and series.names is not None:
        raise ValueError("paths is for one series. For a panel, call jaxpf.smooth with some of the draws.")
    if paths and not series.spec.filter._has_whole_states:
        raise ValueError(NO_PATHS)
    with contexts.marks_allowed(), progress_bar(warmup + draws, "iteration", progress) as bar:
        laws, bounds = checked_prior(prior, series.spec.model.params)
        problem = make_problem(key, series, list(laws), bounds=bounds)
        density, space = make_prior(laws, problem.space), problem.space
        start = space.joined(space.point(named(series.spec.model.params)))
        settings = settings_of(problem, density, chains=chains, warmup=warmup, particles=particles)
        density = identified_prior(density, problem)

        def sampler_at(count: int) -> Sampler:
            return Sampler(problem.with_count(count), density, chains, executor)

        source = out if resume is None and out is not None and os.path.exists(out) else resume
        if source is None:
            tuned, parts = warm_up(problem, density, start, particles, chains, warmup, bar, executor), []
            if not np.isfinite(tuned.chains.log_density).any():
                raise ValueError("The log-likelihood is not finite where the chains went. Start from a fitted model.")
        else:
            what, about, tuned, earlier = _earlier(source)
            require_same(what, about, settings, tuned, earlier.chances.shape[1], sampler_at)
            parts = [earlier]
            bar.update(warmup + earlier.chances.shape[1])

        def joined() -> _Draws:
            return jax.tree.map(lambda *each: np.concatenate(each, axis=1), *parts)

        sampler, problem, saved = sampler_at(tuned.count), problem.with_count(tuned.count), time.monotonic()
        while (left := draws - sum(part.chances.shape[1] for part in parts)) > 0:
            length = min(sampler.longest, left)
            parts.append(_Draws(*sampler.advance(tuned.chains, tuned.iteration, length, tuned.root)))
            last = Chains(*(leaf[:, -1] for leaf in parts[-1].states))
            tuned = tuned._replace(chains=last, iteration=tuned.iteration + length)
            bar.update(length)
            if out is not None and time.monotonic() - saved > _SAVE_EVERY:
                atomic.write_netcdf(out, _as_tree(problem, tuned, joined(), settings))
                saved = time.monotonic()
        states = state_paths(problem, joined().states, executor) if paths else None
        tree = _as_tree(problem, tuned, joined(), settings, states)
    try:
        _diagnose(tree, list(space.maps))
    finally:
        if out is not None:
            atomic.write_netcdf(out, tree)
    return tree
