"""Results as xarray and pandas objects, under the labels that the data came with."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxpf.results.labels import Labels
from jaxpf.results.names import unused, variables

_MOST_PADDING = 10  # times the longest series: series with times of their own would need memory for the square


def labelled(
    fields: Mapping[str, Any],
    labels: Labels | None,
    levels: tuple[float, ...] = (),
    axes: Mapping[str, tuple[str, ...]] | None = None,
) -> xr.Dataset:
    """The fields of one run as a dataset. Its steps lie along the data's own index, or else along ``step``.

    Args:
        fields: pytrees of arrays, by name. Those that are None are left out.
        labels: the data's.
        levels: those of any quantiles.
        axes: the names of a field's leading axes, where they are not those that it has in a ``Result``.
    """
    contents: dict[str, Any] = {}
    for field, value in fields.items():
        for name, (dims, leaf) in variables(field, value, (axes or {}).get(field)).items():
            contents[unused(name, contents)] = (dims, np.asarray(leaf))
    dataset = xr.Dataset(contents)
    steps = np.arange(1, dataset.sizes["step"] + 1)
    dataset = dataset.assign_coords(step=steps)
    if "quantile" in dataset.dims:
        dataset = dataset.assign_coords(quantile=list(levels))
    if labels is None:
        return dataset
    if labels.columns and dataset.sizes.get("coordinate") == len(labels.columns):
        dataset = dataset.assign_coords(coordinate=pd.Index(labels.columns, tupleize_cols=False))
    if labels.index.name == "step" and np.array_equal(labels.index, steps):
        return dataset
    name = "time" if labels.index.name is None else str(labels.index.name)
    name = unused(name, {*dataset.variables, *dataset.dims, "format_version"}, "_label")
    return dataset.assign_coords({name: ("step", labels.index.to_flat_index())}).swap_dims(step=name)


def series(array: xr.DataArray, rows: int = 1) -> dict[str, np.ndarray]:
    """An array split into a flat column for each place beyond its first ``rows`` axes: "mean[0]", "rank[flow]"."""
    ticks = [array[dim].values for dim in array.dims[rows:]]
    columns: dict[str, np.ndarray] = {}
    for place in np.ndindex(array.shape[rows:]):
        name = str(array.name) + "".join(f"[{tick[at]}]" for tick, at in zip(ticks, place, strict=True))
        columns[unused(name, columns)] = array.values[(..., *place)].ravel()  # a data frame may repeat a name
    return columns


def by_step(dataset: xr.Dataset, counter: str = "step") -> pd.DataFrame:
    """A row for each step of a dataset from ``labelled``. What holds for the whole run goes into ``attrs``."""
    (time,) = dataset[counter].dims
    columns: dict[str, np.ndarray] = {}
    totals = {}
    for name, array in dataset.data_vars.items():
        if time in array.dims:
            columns |= series(array.transpose(time, ...))
        else:
            totals[name] = array.values.tolist()
    frame = pd.DataFrame(columns, dataset.get_index(time))
    frame.attrs = dataset.attrs | totals
    return frame


def by_run(dataset: xr.Dataset) -> pd.DataFrame:
    """A row for each run of each cell of a sweep, and for each step if any were kept."""
    return by_dimensions(dataset, [*dataset["cost"].dims, *["step"] * ("step" in dataset.dims)])


def by_dimensions(dataset: xr.Dataset, rows: list[Hashable]) -> pd.DataFrame:
    """A row for each combination of the dimensions ``rows``. Further axes become columns."""
    sizes = {dim: dataset.sizes[dim] for dim in rows}
    columns: dict[str, np.ndarray] = {}
    names = [name for name, array in dataset.coords.items() if array.dims == ("step",) and name != "step"]
    for name in (*names, *dataset.data_vars):
        array = dataset[name].expand_dims({dim: size for dim, size in sizes.items() if dim not in dataset[name].dims})
        columns |= series(array.transpose(*rows, ...), len(rows))
    return pd.DataFrame(columns, pd.MultiIndex.from_product([dataset.get_index(dim) for dim in rows]))


def flat_index(names: Iterable[Hashable], name: str) -> pd.Index:
    """The names of series or of models as an index of one level, even if they are tuples."""
    return pd.Index(list(names), tupleize_cols=False, name=name)


def plain_labels(labels: pd.Index) -> np.ndarray:
    """Labels in a type that NumPy and NetCDF have: dates in UTC, periods as their first moment, objects as text."""
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if getattr(labels, "tz", None) is not None:
        labels = labels.tz_convert(None)
    values = np.asarray(labels)
    return np.array([str(value) for value in values], str) if values.dtype.kind == "O" else values


def side_by_side(datasets: Mapping[Hashable, xr.Dataset]) -> xr.Dataset:
    """The datasets of a panel's series as one, along a new dimension ``series``. Gaps are filled with NaN.

    They are aligned by their labels. Where those repeat, are of different kinds or have little in common, they are
    aligned by ``step``, and the labels become a coordinate with both dimensions.
    """
    parts = list(datasets.values())
    indexes = [part.get_index(part["step"].dims[0]) for part in parts]
    alike = len({(index.name, str(index.dtype)) for index in indexes}) == 1 and all(i.is_unique for i in indexes)
    if not alike or len(set().union(*indexes)) > _MOST_PADDING * max(map(len, indexes)):
        parts = [_along_steps(part, index) for part, index in zip(parts, indexes, strict=True)]
    elif indexes[0].name != "step":
        parts = [part.reset_coords("step") for part in parts]
    names = flat_index(datasets, unused("series", {name for part in parts for name in part.variables}))
    joined = xr.concat(parts, names, data_vars="all", coords="minimal", join="outer", combine_attrs="drop_conflicts")
    return joined.set_coords(
        [name for name in {"step", *(index.name for index in indexes)} if name in joined.data_vars]
    )


def _along_steps(dataset: xr.Dataset, index: pd.Index) -> xr.Dataset:
    """The dataset with ``step`` for its dimension, and its labels as an ordinary variable."""
    if index.name == "step":
        return dataset
    dataset = dataset.swap_dims({index.name: "step"}).drop_vars([index.name])
    return dataset.assign({index.name: ("step", plain_labels(index))})
