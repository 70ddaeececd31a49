"""Many independent runs over a grid of settings, in one call."""

import contextlib
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxpf import checks, machine, notices
from jaxpf._runtime.problems import identified
from jaxpf._runtime.workers import workers_for
from jaxpf.control import Controller
from jaxpf.core.data import Data
from jaxpf.inference.arguments import checked_model
from jaxpf.inference.series import prepare, prepare_steps
from jaxpf.model import Model
from jaxpf.progress import progress_bar
from jaxpf.results.labels import labels_of
from jaxpf.sweeps import grid as grids
from jaxpf.sweeps import identity, plan, store
from jaxpf.sweeps.outputs import Outputs, checked_outputs
from jaxpf.sweeps.table import Gathered

_MOST_RUNS = 2**32
_INDEX_BYTES = 25  # for each run: whether it is pending, and its place in a batch


def sweep(
    key: jax.Array,
    model: Model,
    particles: int | Controller | None = None,
    *,
    runs: int,
    steps: int | None = None,
    observations: Any = None,
    grid: Mapping[str, Any] | None = None,
    keep: Iterable[Any] | Mapping[str, Any] | None = None,
    truth: Model | str | None = None,
    out: str | os.PathLike[str] | None = None,
    executor: Any = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    times: Any = None,
    inputs: Any = None,
    start_time: Any = None,
    **options: Any,
) -> xr.Dataset:
    """Run a filter ``runs`` times in each cell of a grid, on all local cores and devices or on a cluster.

    Run i of every cell uses ``k = jax.random.fold_in(key, i)``: its data are ``simulate(k, model, steps)``, and
    ``run(k, ...)`` repeats it.

    Args:
        particles: a count or a controller, unless the grid has an axis "particles".
        steps: simulate this many steps for each run, and report ``mse`` against the true states.
        observations: or filter these in every run.
        grid: values for "particles", for model parameters and controller settings by name, and for "resampling" and
            "ess_threshold". Each is a list, or a dict of labels and values.
        keep: what to keep beside the per-run fields: names of ``Result``'s fields, "states" and "observations", and
            dicts of functions ``(result, states) -> array``, which run on the device. One that has a third
            parameter called ``observations`` gets those too.
        truth: the model to simulate from. By default ``model``, so all cells share their data; "cell" gives each cell
            its own parameters, with shared random numbers.
        out: a folder that keeps each finished batch. The same call resumes from it, also with more runs.
        executor: a ``dask.distributed.Client``.
        batch_size: the runs in a batch; by default a few seconds' worth that fit in memory.
        progress: show a bar; by default on terminals and in notebooks.
        times, inputs, start_time, options: as in ``run``.

    >>> import jaxpf
    >>> model = jaxpf.models.stochastic_growth()
    >>> sweep(jax.random.key(0), model, 64, runs=8, steps=50, grid={"sigma_v": [0.5, 1.0]}).mse.dims
    ('sigma_v', 'run')
    """
    key, runs, model = checks.random_key(key), checks.whole("runs", runs), checked_model(model)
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
    data, steps, truth = _data(model, steps, observations, truth, (times, inputs, start_time))
    axes, outputs = grids.checked_axes(grid), checked_outputs(keep)
    specs = [identified(spec, data) for spec in grids.cells(model, particles, axes, options)]
    truth = identified(truth, data) if isinstance(truth, Model) else truth
    ladder_runs = runs if options.get("capacities") is None else None
    workers = workers_for(executor)
    made = [
        plan.make_job(specs, cells, key, data, truth, steps, outputs, ladder_runs, workers.platform == "cpu")
        for cells in grids.families(specs)
    ]
    jobs, layout = [job for job, _ in made], _common_layout([layout for _, layout in made], outputs, len(specs) * runs)
    labels = {name: labels for name, (_, labels) in axes.items()}
    grids.check_apart(labels, {word for name, (dims, _, _) in layout.items() for word in (name, *dims)})
    manifest = {
        "settings": identity.settings(jobs, specs, key, labels, code=out is not None),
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
        work = []
        for job in jobs:
            job, parts = plan.batches(job, gathered.pending, workers.size, workers.memory, workers.platform, batch_size)
            work += [(job, batch) for batch in parts]
        bar = stack.enter_context(progress_bar(gathered.pending.size, "run", progress, int((~gathered.pending).sum())))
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
    return _labelled(dataset, observations)


def _data(model: Model, steps: Any, observations: Any, truth: Any, rest: tuple[Any, Any, Any]) -> tuple[Data, int, Any]:
    times, inputs, start_time = rest
    if (steps is None) == (observations is None):
        raise ValueError("Pass either steps, to simulate data for each run, or observations, but not both.")
    if observations is not None:
        if truth is not None:
            raise ValueError("truth is for simulated data. Pass steps in place of observations, or leave truth out.")
        data = prepare(model, observations, times, inputs, start_time)
        return data, len(data.observations), None
    steps = checks.step_count(steps)
    if isinstance(truth, str) and truth != "cell":
        raise ValueError(f'truth must be a model or "cell", not {truth!r}.')
    truth = model if truth is None else truth if isinstance(truth, str) else checked_model(truth)
    return prepare_steps(model, steps, times, inputs, start_time), steps, truth


def _common_layout(layouts: list[plan.Layout], outputs: Outputs, rows: int) -> plan.Layout:
    layout: plan.Layout = {}
    for name, entry in (item for each in layouts for item in each.items()):
        if layout.setdefault(name, entry) != entry:
            raise ValueError(f"The cells give {name} different shapes or types. Sweep them apart, or do not keep it.")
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


def _labelled(dataset: xr.Dataset, observations: Any) -> xr.Dataset:
    labels = labels_of(observations)
    if labels is not None and "step" in dataset.dims:
        name = str(labels.index.name or "time")
        dataset = dataset.assign_coords(
            {"label" if name in dataset.variables else name: ("step", np.asarray(labels.index))}
        )
    if labels is not None and labels.columns and dataset.sizes.get("coordinate") == len(labels.columns):
        dataset = dataset.assign_coords(coordinate=list(labels.columns))
    return dataset
