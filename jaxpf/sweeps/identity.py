"""What makes two sweeps the same sweep."""

import functools
import hashlib
import importlib.metadata
from typing import Any

import jax
import numpy as np

import jaxpf
from jaxpf.core.spec import FilterSpec
from jaxpf.sweeps.job import Job
from jaxpf.sweeps.plan import one_run


@functools.cache
def versions() -> dict[str, str]:
    """Of the libraries that the numbers depend on."""
    return {"jaxpf": jaxpf.__version__} | {
        name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")
    }


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in map(np.asarray, jax.tree.leaves(tree)):
        digest.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
    return digest.hexdigest()[:32]


def _readable(params: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): str(leaf) if np.ndim(leaf) == 0 else _digest(leaf)
        for path, leaf in jax.tree.leaves_with_path(params)
    }


def _code(job: Job, spec: FilterSpec, key: jax.Array) -> str:
    """A whole run as JAX traces it: this sees every function and constant, and no comment or variable name."""

    def run(spec: FilterSpec, key: jax.Array, data: Any, truth: Any) -> Any:
        return job.outputs.arrays(*one_run(spec, key, data, truth, job.steps))

    truth = spec.model if isinstance(job.truth, str) else job.truth
    return jax.jit(run).trace(spec, key, job.data, truth).lower(lowering_platforms=("cpu",)).as_text()


def settings(
    jobs: list[Job], specs: list[FilterSpec], key: jax.Array, axes: dict[str, list[Any]], code: bool
) -> dict[str, Any]:
    """The settings as JSON values: readable where they are small, and digests elsewhere."""
    job, first = jobs[0], specs[0]
    described = {
        "key": [str(job.key[1]), *job.key[0].tolist()],
        "steps": job.steps,
        "precision": "float64" if jax.enable_x64.value else "float32",
        "data": _digest(job.data),
        "truth": job.truth if job.truth is None or isinstance(job.truth, str) else _readable(job.truth.params),
        "grid": [[name, labels] for name, labels in axes.items()],
        "params": _readable(first.model.params),
        "particles": type(first.controller).__name__ if first.options.assess else first.controller.maximum,
        "controller": {name: str(value) for name, value in vars(first.controller).items() if np.isscalar(value)},
        "resampling": first.filter.resampling,
        "ess_threshold": float(first.ess_threshold),
        "keep": [*job.outputs.names, *(name for name, _ in job.outputs.reducers)],
        "values of the cells": _digest(specs),
    }
    if code:
        texts = "".join(_code(job, specs[job.cells[0]], key) for job in jobs)
        described["code of the model, controller or keep"] = hashlib.sha256(texts.encode()).hexdigest()[:32]
    return described
