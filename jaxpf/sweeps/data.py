"""What a sweep filters: simulations, one series, or each series of a panel."""

from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from jaxpf import checks
from jaxpf._runtime.problems import identified
from jaxpf.core.data import Data
from jaxpf.core.spec import FilterSpec
from jaxpf.inference.arguments import checked_model
from jaxpf.inference.panels import for_each_series
from jaxpf.inference.series import prepare, prepare_steps
from jaxpf.model import Model
from jaxpf.panel import Panel
from jaxpf.results.labels import labels_of
from jaxpf.sweeps import grid


class Series(NamedTuple):
    """One kind of data, and the filter of each point of the grid for it."""

    specs: list[FilterSpec]
    data: Data
    steps: int
    truth: Any
    """The model that data are drawn from; "cell" for each cell's own; None where they are given."""


def all_series(key: jax.Array, model: Model, observations: Any, axes: grid.Axes, **options: Any) -> list[Series]:
    """One, or one for each name of a panel. ``options`` are the other arguments of ``sweep`` that describe a run."""

    def checked(_: jax.Array, model: Model, observations: Any, particles: Any, **options: Any) -> Series:
        model = checked_model(model)
        given = [options.pop(name) for name in ("steps", "truth", "times", "inputs", "start_time")]
        data, steps, truth = _data(model, observations, *given)
        specs = grid.cells(model, particles, axes, options)
        for family in grid.families(specs):  # whose cells differ in their numbers alone
            form = jax.tree.structure(identified(specs[family[0]], data))
            for cell in family:
                specs[cell] = jax.tree.unflatten(form, jax.tree.leaves(specs[cell]))
        if truth is model:  # whose code has just been identified
            truth = specs[0].model.replace(params=model.params)
        elif isinstance(truth, Model):
            truth = identified(truth, data)
        return Series(specs, data, steps, truth)

    if isinstance(observations, Panel):
        return list(for_each_series(checked, key, model, observations, **options).values())
    return [checked(key, model, observations, **options)]


def _data(model: Model, observations: Any, steps: Any, truth: Any, *rest: Any) -> tuple[Data, int, Any]:
    if (steps is None) == (observations is None):
        raise ValueError("Pass either steps, to simulate data for each run, or observations, but not both.")
    if observations is not None:
        if truth is not None:
            raise ValueError("truth is for simulated data. Pass steps in place of observations, or leave truth out.")
        data = prepare(model, observations, *rest)
        return data, len(data.observations), None
    steps = checks.step_count(steps)
    if isinstance(truth, str) and truth != "cell":
        raise ValueError(f'truth must be a model or "cell", not {truth!r}.')
    truth = model if truth is None else truth if isinstance(truth, str) else checked_model(truth)
    return prepare_steps(model, steps, *rest), steps, truth


def labelled(dataset: xr.Dataset, observations: Any) -> xr.Dataset:
    """With the labels of the observations' rows and columns; for a panel, those that all its series share."""
    labels, *others = map(labels_of, observations.values() if isinstance(observations, Panel) else [observations])
    if labels is None or any(other is None for other in others):
        return dataset
    if "step" in dataset.dims and all(np.array_equal(labels.index, other.index) for other in others):  # type: ignore[union-attr]
        name = str(labels.index.name or "time")
        dataset = dataset.assign_coords(
            {"label" if name in dataset.variables else name: ("step", np.asarray(labels.index))}
        )
    same_columns = all(other.columns == labels.columns for other in others)  # type: ignore[union-attr]
    if labels.columns and same_columns and dataset.sizes.get("coordinate") == len(labels.columns):
        dataset = dataset.assign_coords(coordinate=list(labels.columns))
    return dataset
