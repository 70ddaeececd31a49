"""The cells of a sweep: one filter for each point of the grid."""

import dataclasses
import itertools
import numbers
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxpf.control import Controller, Fixed
from jaxpf.core.spec import FilterSpec
from jaxpf.inference.arguments import configure
from jaxpf.model import Model, leaf_names
from jaxpf.results.names import PER_RUN, PER_STEP

Axes = dict[str, tuple[list[Any], list[Any]]]
"""Each axis's values, and the labels that stand for them in the result."""

METHODS = ("filter", "proposal", "lookahead", "quasi", "marginalise")
_OPTIONS = ("resampling", "ess_threshold", *METHODS)
_TAKEN = (*PER_RUN, *PER_STEP, "run", "step", "mse", "state", "states", "observations", "coordinate", "row", "cell")


def check_apart(axes: Iterable[str], taken: Collection[str]) -> None:
    """Refuse an axis that has the name of one of the result's variables or dimensions."""
    for name in axes:
        if name in taken:
            raise ValueError(f'The result has its own "{name}". Call that axis "params.{name}" or "control.{name}".')


def _text(label: Any) -> str:
    """With a function's name in place of its address, which would differ when a store is opened again."""
    return re.sub(r"<function (?:\S*\.)?(\S+) at 0x[0-9a-f]+>| at 0x[0-9a-f]+", r"\1", str(label))


def checked_axes(grid: Mapping[str, Any] | None) -> Axes:
    """Read ``grid``."""
    if grid is not None and not isinstance(grid, Mapping):
        raise TypeError('grid must map names to values, as in {"particles": [64, 256]}.')
    axes = {}
    check_apart(grid or {}, _TAKEN)
    for name, given in (grid or {}).items():
        if not isinstance(name, str):
            raise TypeError(f'grid has an axis {name!r}. Name each with a string, such as "{name}".')
        if isinstance(given, str) or not hasattr(given, "__len__") or getattr(given, "ndim", 1) == 0 or not len(given):
            raise ValueError(f'grid["{name}"] must be a list of at least one value, or a dict of labels and values.')
        values = list(given.values() if isinstance(given, Mapping) else given)
        values = [value.item() if getattr(value, "ndim", 1) == 0 else value for value in values]
        labels = list(given) if isinstance(given, Mapping) else values
        if not all(isinstance(label, numbers.Real) for label in labels):
            labels = [_text(label) for label in labels]
        if len(set(labels)) < len(labels):
            raise ValueError(f'grid["{name}"] repeats a value. List each once, or label them in a dict.')
        axes[name] = (values, labels)
    return axes


def _with_parameter(model: Model, name: str, value: Any) -> Model:
    leaves, form = jax.tree.flatten(model.params)
    place = leaf_names(model.params).index(name)
    leaves[place] = np.asarray(value, np.result_type(np.asarray(leaves[place]), np.asarray(value)))
    return model.replace(params=jax.tree.unflatten(form, leaves))


def _cell(model: Model, particles: Any, point: dict[str, Any], options: dict[str, Any]) -> FilterSpec:
    if "particles" in point:
        chosen = point.pop("particles")
        keeps_assessing = isinstance(particles, Fixed) and not isinstance(chosen, Controller)
        particles = particles.replace(count=chosen) if keeps_assessing else chosen
    settings = [field.name for field in dataclasses.fields(particles)] if isinstance(particles, Controller) else []  # type: ignore[arg-type]
    parameters, changes, options = leaf_names(model.params), {}, dict(options)
    for name, value in point.items():
        parameter, setting = name.removeprefix("params."), name.removeprefix("control.")
        if parameter in parameters and setting in settings:
            raise ValueError(
                f'"{name}" is in both the model and the controller. Write "params.{name}" or "control.{name}".'
            )
        if parameter in parameters:
            model = _with_parameter(model, parameter, value)
        elif setting in settings:
            changes[setting] = value
        elif name in _OPTIONS:
            options[name] = value
        else:
            choices = ", ".join(["particles", *parameters, *settings, *_OPTIONS])
            raise ValueError(f'grid has an axis "{name}" that nothing answers to. Choose from: {choices}.')
    return configure(model, particles.replace(**changes) if changes else particles, **options)


def cells(model: Model, particles: Any, axes: Axes, options: dict[str, Any]) -> list[FilterSpec]:
    """The filters, in row-major order."""
    points = itertools.product(*(values for values, _ in axes.values()))
    return [_cell(model, particles, dict(zip(axes, point, strict=True)), options) for point in points]


def families(specs: list[FilterSpec]) -> list[list[int]]:
    """The cells, grouped so that each group can share one compiled program."""
    groups: dict[Any, list[int]] = {}
    for number, spec in enumerate(specs):
        leaves, form = jax.tree.flatten(spec)
        groups.setdefault((form, tuple((np.shape(leaf), jax.dtypes.result_type(leaf)) for leaf in leaves)), []).append(
            number
        )
    return list(groups.values())
