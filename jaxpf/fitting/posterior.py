"""Draws from the posterior of a model's parameters."""

import dataclasses
import importlib.util
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
import xarray as xr

from jaxpf import atomic, checks, contexts, notices
from jaxpf._kernels.random import key_words
from jaxpf._tracing import digests
from jaxpf.fitting import convergence, gibbs, pmmh, posterior_tree, smc2
from jaxpf.fitting.posterior_arguments import check_filter, check_out, check_size, checked_starts, kept_terms
from jaxpf.fitting.posterior_identity import data_digest, require_same, settings_of
from jaxpf.fitting.priors import checked_prior, identified_prior, space_of
from jaxpf.fitting.problem import Problem, checked_series, make_problem
from jaxpf.fitting.sampling import Draws, Request, Sampling
from jaxpf.fitting.transforms import Interval
from jaxpf.model import Model
from jaxpf.panel import Panel, Series
from jaxpf.progress import progress_bar
from jaxpf.results.arviz_tree import for_arviz

if TYPE_CHECKING:
    import pandas as pd

_METHODS: dict[str, Any] = {"pmmh": pmmh, "gibbs": gibbs, "smc2": smc2}
_CHAINS = 4
_SAVE_EVERY = 5.0  # seconds, or 20 times as long as the last save took


def _with_guessed_ranges(key: jax.Array, problem: Problem, what: str) -> Problem:
    """The problem in the coordinates that chains of jaxpf 0.4 have moved in."""
    maps = problem.space.maps
    bounded = {
        name: each for name, each in maps.items() if isinstance(each, Interval) and np.isfinite(each.bounds).any()
    }
    guessed = make_problem(
        key, problem.series, list(maps), bounds={name: each.bounds for name, each in bounded.items()}
    )
    if cut := [
        name for name, each in guessed.space.maps.items() if name not in bounded and np.isfinite(each.bounds).any()
    ]:
        notices.warn(
            f"The chains of {what} go on as they began, with {' and '.join(cut)} kept in a range that was guessed from "
            "the model and is narrower than the prior. For the whole posterior, start afresh."
        )
    return guessed


def _follow(sampling: Sampling, save: Callable[[Draws], None] | None) -> tuple[Draws, bool]:
    """Run a sampler to its end or to Ctrl-C. Gives its draws, and whether it was interrupted."""
    gather, due = None, time.monotonic() + _SAVE_EVERY
    try:
        for gather in sampling:
            if save is not None and (began := time.monotonic()) >= due:
                save(gather())
                due = time.monotonic() + max(_SAVE_EVERY, 20 * (time.monotonic() - began))
    except KeyboardInterrupt:
        if gather is None:
            raise
        return gather(), True
    assert gather is not None
    return gather(), False


def sample_posterior(
    key: jax.Array,
    model: Model,
    observations: Series | Panel,
    *,
    prior: Mapping[Any, Any],
    method: Literal["pmmh", "gibbs", "smc2"] = "pmmh",
    particles: int | None = None,
    draws: int | None = None,
    warmup: int = 600,
    chains: int | None = None,
    starts: "int | Sequence[Any] | pd.DataFrame | None" = None,
    paths: bool = False,
    resume: xr.DataTree | str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    executor: Any = None,
    **options: Any,
) -> xr.DataTree:
    """Draw a model's parameters from their posterior. Needs ``jaxpf[posterior]``.

    Each method has the exact posterior as its target, at any number of particles. If the draws cannot be said to have
    converged there is a ``FilterWarning``. Ctrl-C returns the draws so far, from which ``resume`` goes on.

    Args:
        key: a JAX random key.
        model: the state-space model. Its ``params`` are one of the points that the chains start from.
        observations: with shape ``(steps, ...)``: an array, a pandas or xarray object, or a ``Table``. NaN is missing.
            Or a ``Panel`` of such series.
        prior: a distribution for each parameter that is to vary, by name; the others are held. It alone says where
            a parameter may lie. A tuple of names takes one distribution of their entries joined into a vector. In place
            of a distribution, a function may return one, from a dict of the parameters that are listed before it.
        method: "pmmh", particle marginal Metropolis-Hastings, works on any model. "gibbs", particle Gibbs, suits long
            series and needs the transition's density. "smc2" weighs several modes, gives the evidence, and can take
            in more data later.
        particles: the count of each filter. By default it is tuned. "smc2" begins with it, and raises it as needed.
        draws: how many each chain is to have in all: by default 2,000, or 500 for "smc2".
        warmup: the iterations before them, which tune the sampler and are dropped. "smc2" has none.
        chains: by default 4, or one for each of ``starts``. For "smc2" they are populations that run side by side.
        starts: where the chains begin: a list of ``params`` (a dict may leave some out) or a data frame. Or how many
            points to try, by default 12: the model's ``params`` and draws from the prior. Not for "smc2".
        paths: draw the states too, as ``states`` in ``posterior``, with axes (chain, draw, step, ...).
        resume: an earlier result of the same call, or its file. Chains go on to more ``draws``, and give those of one
            longer call. "smc2" goes on to ``observations`` that continue the earlier ones.
        out: a NetCDF file that is kept up to date meanwhile. If it exists, the call resumes from it.
        progress: whether to show a bar; by default on terminals and in notebooks.
        executor: a ``dask.distributed.Client``, whose workers then run the filters.
        options: those of ``run`` that choose the filter, such as ``filter`` and ``proposal``; and ``times``, ``inputs``
            and ``start_time``. Given neither ``filter`` nor ``particles``, "pmmh" turns to ``filters.Twisted`` where
            that is far cheaper and can miss no mode of the states.

    Returns:
        An ``xarray.DataTree`` that ArviZ reads. ``posterior`` has each parameter with axes (chain, draw, ...), and
        ``log_likelihood`` each observation's log-density given those before it. ``attrs`` has ``converged``,
        ``warning``, ``largest_rhat``, ``least_ess``, ``num_particles`` and ``filter``. "smc2" adds ``log_evidence``
        and ``log_evidence_error`` to those, and a group ``evidence`` with each step's ``log_predictive``.

    Raises:
        ValueError: if the filter's likelihood is biased; if the posterior has no density wherever the sampler went;
            or if ``resume`` or ``out`` is of another key, model, prior, data or setting.
        TypeError: if a prior is no continuous distribution, or "gibbs" meets a transition with no density.

    Examples:
        >>> import jaxpf
        >>> from jaxpf import distributions as dist
        >>> model, prior = jaxpf.models.local_level(), {"level_variance": dist.LogNormal(7.0, 1.0)}
        >>> drawn = sample_posterior(jax.random.key(0), model, jaxpf.data.nile(), prior=prior, method="smc2")
        >>> drawn["posterior"]["level_variance"].shape, -641 < drawn.attrs["log_evidence"] < -638
        ((4, 500), True)
    """
    if importlib.util.find_spec("arviz") is None:
        raise ImportError("sample_posterior needs arviz. Install jaxpf's extra called posterior.")
    if not isinstance(method, str) or method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, _METHODS))}, not {method!r}.")
    sampler = _METHODS[method]
    draws, warmup = checks.whole("draws", sampler.DRAWS if draws is None else draws), checks.whole("warmup", warmup)
    chains = None if chains is None else checks.whole("chains", chains)
    particles = None if particles is None else checks.whole("particles", particles)
    series = checked_series("sample_posterior", key, model, observations, particles, options)
    check_out(out)
    check_filter(series, method, paths)
    source = out if resume is None and out is not None and os.path.exists(out) else resume
    stored = None if source is None else posterior_tree.read(source)
    version = posterior_tree.FORMAT if stored is None else int(stored.tree.attrs["format_version"])

    with contexts.marks_allowed():
        laws = checked_prior(prior, series.spec.model.params)
        problem = Problem(series, space_of(laws, series.spec.model.params), key_words(checks.random_key(key)))
        if stored is not None and version == posterior_tree.GUESSED_RANGES:
            problem = _with_guessed_ranges(key, problem, stored.what)
        points = checked_starts(problem, starts, chains, method)
        chains = len(points) if isinstance(points, np.ndarray) else chains or _CHAINS
        check_size(problem, method, chains, draws, warmup, paths)

        own: dict[str, Any] = {"draws": draws} if method == "smc2" else {"warmup": warmup}
        own |= {"starts": digests.of_values(points) if isinstance(points, np.ndarray) else points}
        own |= {"paths": bool(paths)} if method == "gibbs" else {}
        settings = settings_of(problem, laws, method=method, chains=chains, particles=particles, **own)
        steps = series.data.observations.shape[1]
        total, unit = (steps, "step") if method == "smc2" else (warmup + draws, "iteration")

        with progress_bar(total, unit, progress) as bar:
            density, terms = identified_prior(laws, problem.space), kept_terms(problem, chains, draws)
            request = Request(problem, density, chains, draws, warmup, particles, points, paths, terms, executor, bar)
            request = dataclasses.replace(request, may_twist=particles is None and options.get("filter") is None)
            earlier = None if stored is None else stored.draws(problem)
            if stored is not None and earlier is not None:
                if method != "smc2" and not earlier.terms.size:
                    request = dataclasses.replace(request, terms=0)
                seen = int(earlier.state["steps"]) if "steps" in earlier.state else None  # SMC² may be given more
                given = settings | {"data": data_digest(problem, seen)}
                require_same(
                    stored.what, stored.tree.attrs, earlier, given, lambda: sampler.reproduces(request, earlier)
                )

            def save(found: Draws) -> None:
                assert out is not None
                atomic.write_netcdf(out, posterior_tree.as_tree(problem, found, settings, version))

            found, interrupted = _follow(sampler.sample(request, earlier), None if out is None else save)

    tree = posterior_tree.as_tree(problem, found, settings, version)
    try:
        tree.attrs |= convergence.diagnose(problem, found, method, interrupted)
    finally:
        if out is not None:
            atomic.write_netcdf(out, tree)
    convergence.remark_on_constraints(problem, found)
    if interrupted:
        doubt = f" They cannot be said to have converged: {tree.attrs['warning']}" * (not tree.attrs["converged"])
        notices.warn(f"The sampler was interrupted. These are its draws so far, from which resume goes on.{doubt}")
    return for_arviz(tree)
