"""What makes two sweeps the same sweep."""

from typing import Any

import jax
import numpy as np

from jaxpf._runtime import problems
from jaxpf._tracing import digests
from jaxpf.core.spec import FilterSpec
from jaxpf.model import Model
from jaxpf.sweeps.job import Job
from jaxpf.sweeps.plan import outputs_trace


def versions() -> dict[str, str]:
    """Of the libraries that the numbers depend on."""
    return problems.versions() | {"numpy": np.__version__}


def _readable(params: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): str(leaf)
        if np.ndim(leaf) == 0
        else digests.of_values(leaf)
        for path, leaf in jax.tree.leaves_with_path(params)
    }


def code(jobs: list[Job], specs: list[FilterSpec], key: jax.Array) -> tuple[dict[str, str], bool]:
    """The setting that covers all code, and whether a callback hides some of it.

    The versions of jaxpf and JAX are part of it, since runs of one cell must come from one and the same filter.
    """
    found = [problems.code_digest(specs[job.cells[0]], job.data) for job in jobs]
    found += [problems.code_digest(job.truth, job.data) for job in jobs[:1] if isinstance(job.truth, Model)]
    traces = [outputs_trace(job, specs[job.cells[0]], key) for job in jobs if job.outputs.reducers]
    found += [(trace.digest, trace.calls_host) for trace in traces]
    digest = digests.of_text(repr((found, problems.versions())))
    return {"code of the model, controller or keep": digest}, any(calls_host for _, calls_host in found)


def settings(jobs: list[Job], specs: list[FilterSpec], axes: dict[str, list[Any]]) -> dict[str, Any]:
    """The settings as JSON values: readable where they are small, and digests elsewhere."""
    job, first = jobs[0], specs[0]
    return {
        "key": [str(job.key[1]), *job.key[0].tolist()],
        "steps": max(each.steps for each in jobs),
        "precision": "float64" if jax.enable_x64.value else "float32",
        "data": digests.of_values([*{each.series: each.data for each in jobs}.values()]),
        "truth": job.truth if job.truth is None or isinstance(job.truth, str) else _readable(job.truth.params),
        "grid": [[name, labels] for name, labels in axes.items()],
        "params": _readable(first.model.params),
        "particles": type(first.controller).__name__ if first.options.assess else first.controller.maximum,
        "controller": {name: str(value) for name, value in vars(first.controller).items() if np.isscalar(value)},
        "resampling": first.filter.resampling,
        "ess_threshold": float(first.ess_threshold),
        "keep": [*job.outputs.names, *(name for name, _ in job.outputs.reducers)],
        "values of the cells": digests.of_values((specs, job.truth if isinstance(job.truth, Model) else None)),
    }
