"""The outputs of a sweep, gathered into a labelled dataset."""

import math
from typing import Any

import numpy as np
import xarray as xr

from jaxpf.sweeps.job import Batch
from jaxpf.sweeps.plan import Layout


class Gathered:
    """Arrays by cell and run. What has not been computed is NaN, or -1 in integers."""

    def __init__(self, axes: dict[str, list[Any]], runs: int, layout: Layout) -> None:
        self.axes, self.layout = axes, layout
        shape = (math.prod(map(len, axes.values())), runs)
        self.pending = np.ones(shape, bool)
        self.arrays = {
            name: np.full(shape + tuple(rest), np.array({"f": np.nan, "i": -1}.get(dtype.kind, 0), dtype))
            for name, (_, rest, dtype) in layout.items()
        }

    def add(self, batch: Batch, values: dict[str, np.ndarray]) -> None:
        """Take in a batch, leaving out runs beyond those that were asked for."""
        wanted = batch.runs < self.pending.shape[1]
        place: Any = batch.cells[wanted], batch.runs[wanted]
        self.pending[place] = False
        for name, value in values.items():
            # A panel's shorter series fill only the first steps.
            self.arrays[name][(*place, *map(slice, value.shape[1:]))] = value[wanted]

    def dataset(self, coordinates: dict[str, Any], attributes: dict[str, Any]) -> xr.Dataset:
        """The grid's axes come first, then ``run``."""
        lead = [*map(len, self.axes.values()), self.pending.shape[1]]
        contents = {
            name: ((*self.axes, "run", *dims), self.arrays[name].reshape(*lead, *rest))
            for name, (dims, rest, _) in self.layout.items()
        }
        dataset = xr.Dataset(contents, self.axes | {"run": np.arange(lead[-1])}, attributes)
        if "step" in dataset.dims:
            dataset = dataset.assign_coords(step=np.arange(1, dataset.sizes["step"] + 1))
        for name, (dimension, values) in coordinates.items():
            if dataset.sizes.get(dimension) == len(values):
                dataset = dataset.assign_coords({name: (dimension, values)})
        return dataset
