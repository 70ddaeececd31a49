"""Many independent runs over a grid of settings, in one call."""

import contextlib
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpf import checks, machine, notices
from jaxpf._runtime.jobs import Work
from jaxpf._runtime.problems import warn_of_unseen_code
from jaxpf._runtime.workers import workers_for
from jaxpf.control import Controller
from jaxpf.model import Model
from jaxpf.panel import Panel, Series
from jaxpf.progress import progress_bar
from jaxpf.records import PyTree
from jaxpf.sweeps import grid as grids
from jaxpf.sweeps import identity, plan, store
from jaxpf.sweeps.data import all_series, labelled
from jaxpf.sweeps.job import Job
from jaxpf.sweeps.outputs import SECONDS, Outputs, checked_outputs
from jaxpf.sweeps.table import Gathered

_MOST_RUNS = 2**32
_STEP_BYTES = 16  # the least that a run holds for each step: an observation, a count, a log-density and a total
_INDEX_BYTES = 25  # for each run: whether it is pending, and its place in a batch


def sweep(
    key: jax.Array,
    model: Model,
    particles: int | Controller | None = None,
    *,
    runs: int,
    steps: int | None = None,
    observations: Series | Panel | None = None,
    grid: Mapping[str, Any] | None = None,
    keep: Iterable[Any] | Mapping[str, Any] | None = None,
    truth: Model | str | None = None,
    out: str | os.PathLike[str] | None = None,
    executor: Any = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    times: ArrayLike | Panel | None = None,
    inputs: PyTree = None,
    start_time: float | Panel | None = None,
    **options: Any,
) -> xr.Dataset:
    """Run a filter ``runs`` times in each cell of a grid, on all local cores and devices or on a cluster.

    Run i of every cell uses ``k = jax.random.fold_in(key, i)``: its data are ``simulate(k, model, steps)``, and
    ``run(k, ...)`` repeats it.

    Args:
        key: a JAX random key.
        model: the state-space model, with the parameters that the grid does not set.
        particles: the number of particles or a controller, unless the grid has an axis "particles".
        runs: the number of runs in each cell.
        steps: simulate a series of this length for each run, and report ``mse`` against its true states.
        observations: in place of ``steps``, one series with shape ``(steps, ...)`` that every run filters. A ``Panel``
            gives a first axis "series".
        grid: values for "particles", for model parameters and controller settings by name, for "resampling" and
            "ess_threshold", and for the methods: "filter", "proposal", "lookahead", "quasi" and "marginalise". Each is
            a list, or a dict of labels and values.
        keep: what to keep beside ``log_likelihood``, ``cost``, ``failed_at``, ``nan_at`` and ``mse``: names of the
            fields of ``Result``, "states" and "observations", and dicts of functions ``(result, states) -> array``,
            which run on the device. One that has a third parameter called ``observations`` gets those too. "seconds" is
            the time that each run's filter took one worker, without compiling or simulating. It is kept unasked if the
            grid has an axis of methods.
        truth: the model to simulate from. By default ``model``, so all cells share their data; "cell" gives each cell
            its own parameters, with shared random numbers.
        out: a folder that keeps each finished batch. The same call resumes from it, also with more runs.
        executor: a ``dask.distributed.Client``, whose workers then take the batches.
        batch_size: the runs in a batch; by default a few seconds' worth that fit in memory.
        progress: whether to show a bar; by default on terminals and in notebooks.
        times: the time of each observation, with shape ``(steps,)``, for ``step.time`` and ``step.dt``. By default 1,
            2, 3...
        inputs: covariates, for ``step.inputs``: an array with shape ``(steps, ...)``, or a pytree of them.
        start_time: the time of x_0; by default 1 before the first of ``times``.
        **options: for every cell, the method (``filter``, ``resampling``, ``ess_threshold``, ``proposal``,
            ``lookahead``, ``quasi`` and ``marginalise``), what to compute (``expectation``, ``quantiles`` and
            ``error_bars``), and ``capacities``. ``run`` describes each.

    Returns:
        A dataset whose variables have the grid's axes, then ``run``, then any axes of their own.

    Raises:
        ValueError: if the grid names something unknown, or if ``out`` holds a sweep with another key, code, data or
            setting. That store is left as it is.
        TypeError: under ``jit``, ``vmap`` or ``grad``.

    Warns:
        FilterWarning: if some runs failed at a step. ``failed_at`` and ``nan_at`` say which.

    Examples:
        >>> import jaxpf
        >>> model = jaxpf.models.stochastic_growth()
        >>> sweep(jax.random.key(0), model, 64, runs=8, steps=50, grid={"sigma_v": [0.5, 1.0]}).mse.dims
        ('sigma_v', 'run')
    """
    key, runs = checks.random_key(key), checks.whole("runs", runs)
    if runs > _MOST_RUNS:
        raise ValueError(
            f"runs can be at most {_MOST_RUNS:,}, not {runs:,}, and their results alone would take "
            f"{runs >> 26:,} GiB of memory. Lower it."
        )
    batch_size = None if batch_size is None else checks.whole("batch_size", batch_size)
    if checks.is_traced((key, model)):
        raise TypeError("sweep cannot run under jit, vmap or grad. Map jaxpf.run there instead.")
    if options.get("history"):
        raise ValueError("A sweep keeps no particle history. Repeat one run with jaxpf.run(..., history=True).")
    axes, outputs = grids.checked_axes(grid), checked_outputs(keep)
    if any(name in grids.METHODS for name in axes):
        outputs = outputs.with_seconds()
    options |= {"particles": particles, "steps": steps, "truth": truth}
    series = all_series(key, model, observations, axes, times=times, inputs=inputs, start_time=start_time, **options)
    if executor is None:
        _require_room_for(max(each.steps for each in series))
    if is_panel := isinstance(observations, Panel):
        grids.check_apart(axes, ["series"])
        axes = grids.checked_axes({"series": list(observations)}) | axes
    specs, workers = [spec for each in series for spec in each.specs], workers_for(executor)
    ladder_runs, on_cpu = runs if options.get("capacities") is None else None, workers.platform == "cpu"
    made = []
    for number, (own, data, length, source) in enumerate(series):
        for family in grids.families(own):
            cells, place = [number * len(own) + cell for cell in family], number if is_panel else None
            made.append(plan.make_job(specs, cells, key, data, source, length, outputs, ladder_runs, on_cpu, place))
    jobs, layout = [job for job, _ in made], _common_layout(made, outputs, len(specs) * runs)
    labels = {name: labels for name, (_, labels) in axes.items()}
    code, calls_host = ({}, False) if out is None else identity.code(jobs, specs, key)
    grids.check_apart(labels, {word for name, (dims, _, _) in layout.items() for word in (name, *dims)})
    manifest: dict[str, Any] = {
        "settings": identity.settings(jobs, specs, labels) | code,
        "versions": identity.versions(),
        "layout": {name: (dims, shape, dtype.name) for name, (dims, shape, dtype) in layout.items()},
        "coordinates": {"quantile": ("quantile", specs[0].options.quantiles)},
    }
    gathered = Gathered(labels, runs, layout)

    with contextlib.ExitStack() as stack:
        kept, has_more = None if out is None else stack.enter_context(store.Store(out, manifest)), False
        for batch, values in kept.finished() if kept else ():
            gathered.add(batch, values)
            has_more |= bool(batch.runs.max() >= runs)
        if calls_host and not gathered.pending.all():
            warn_of_unseen_code(out)
        work: Work = []
        for job in jobs:
            job, parts = plan.batches(job, gathered.pending, workers.size, workers.memory, workers.platform, batch_size)
            work += [(job, batch) for batch in parts]
        bar = stack.enter_context(progress_bar(gathered.pending.size, "run", progress, int((~gathered.pending).sum())))
        if SECONDS in outputs.names:
            list(workers.run(plan.rehearsals(work)))
        for batch, values in stack.enter_context(contextlib.closing(workers.run(work))):
            if kept:
                kept.add(batch, values)
            gathered.add(batch, values)
            bar.update(len(batch.runs))
        dataset = gathered.dataset(manifest["coordinates"], store.attributes(manifest))
        if kept and not has_more:
            kept.finish(dataset)

    if jax.debug_nans.value and (places := np.argwhere(gathered.arrays["nan_at"] > 0)).size:
        cell, run = places[0]
        step = gathered.arrays["nan_at"][cell, run]
        raise FloatingPointError(f"The model gave NaN or infinity at step {step} of run {run}, in cell {cell}.")
    if failures := int(((gathered.arrays["failed_at"] > 0) | (gathered.arrays["nan_at"] > 0)).sum()):
        notices.warn(
            f"{failures} of {gathered.pending.size} runs failed at some step and went on. See failed_at and nan_at."
        )
    return labelled(dataset, observations)


def _require_room_for(steps: int) -> None:
    """Refuse before anything is compiled. What passes here is sized again by the compiler's figures."""
    if (needed := steps * _STEP_BYTES) > (limit := machine.memory_limit()):
        raise MemoryError(
            f"One run of this sweep does not fit in memory: it needs at least {needed / 2**30:,.1f} GiB, and there "
            f"are {limit / 2**30:,.1f} GiB. Lower steps."
        )


def _common_layout(made: list[tuple[Job, plan.Layout]], outputs: Outputs, rows: int) -> plan.Layout:
    """The cells of one series must agree in their shapes. Those of a panel's series are padded to the longest."""
    layout: plan.Layout = {}
    shapes: dict[Any, tuple[int, ...]] = {}
    for job, name, (dims, shape, dtype) in ((job, *item) for job, each in made for item in each.items()):
        before = layout.setdefault(name, (dims, shape, dtype))
        if shapes.setdefault((job.series, name), shape) != shape or (before[0], before[2]) != (dims, dtype):
            raise ValueError(f"The cells give {name} different shapes or types. Sweep them apart, or do not keep it.")
        layout[name] = dims, tuple(map(max, before[1], shape)), dtype
    for name in outputs.names:
        if not any(key == name or key.startswith(name + "_") for key in layout):
            raise ValueError(
                f"keep has {name!r}, which this sweep does not give. Ranks and PITs need a controller such as "
                "control.Fixed, states and mse need steps, and the rest need their option of run."
            )
    size = rows * (_INDEX_BYTES + sum(math.prod(shape) * dtype.itemsize for _, shape, dtype in layout.values()))
    if size > (room := machine.host_memory() // 2):
        raise ValueError(
            f"The results of {rows:,} runs take {size / 2**30:,.1f} GiB of memory, and a sweep may use "
            f"{room / 2**30:,.1f} GiB. Lower runs, or reduce what is kept with a function in keep."
        )
    return layout
