"""A ``Result`` from its dataset alone, which is all that jaxpf stored before version 0.5."""

from typing import Any

import numpy as np
import xarray as xr

from jaxpf.results.labels import Labels
from jaxpf.results.names import OF_ESTIMATE, PER_RUN, PER_STEP
from jaxpf.results.result import Result

_NO_ADVICE = "the file does not say why. Run estimate again to learn it."


def is_run(dataset: xr.Dataset) -> bool:
    """Whether this is the dataset of one whole run, and not of a sweep or of some part of a run."""
    needed = ("log_likelihood", "cost", "failed_at", "nan_at", "num_particles", "log_predictive", "step")
    if not all(name in dataset.variables for name in needed) or "draws" not in dataset.attrs:
        return False
    return dataset["cost"].ndim == 0 and dataset["num_particles"].ndim == 1


def result_of(dataset: xr.Dataset) -> Result:
    """The run. A state that was any pytree becomes a flat dict: the variable "mean_pose_x" is ``mean["pose_x"]``."""
    leaves: dict[str, dict[str, np.ndarray]] = {}
    longest_first = sorted((*PER_STEP, *PER_RUN, *OF_ESTIMATE), key=len, reverse=True)
    for variable, array in dataset.data_vars.items():
        name = array.attrs.get("long_name", str(variable))
        fields = [field for field in longest_first if name == field or name.startswith(f"{field}_")]
        if "mean" in fields and f"variance{name.removeprefix('mean')}" in dataset:  # a leaf whose name is "error..."
            fields = ["mean"]
        if fields:
            leaves.setdefault(fields[0], {})[name[len(fields[0]) + 1 :]] = array.values
    found: dict[str, Any] = {field: parts.get("", parts) for field, parts in leaves.items()}
    found |= {field: found[field].item() for field in OF_ESTIMATE if field in found}
    if "converged" in found:
        found["advice"] = "" if found["converged"] else _NO_ADVICE
    return Result(
        **found,
        draws=int(dataset.attrs["draws"]),
        retries=bool(dataset.attrs.get("retries", 0)),
        biased=bool(dataset.attrs.get("biased", 0)),
        levels=tuple(dataset["quantile"].values.tolist()) if "quantile" in dataset.coords else (),
        labels=_labels(dataset),
        guides=tuple(name for name in ("proposal", "lookahead") if name in dataset.attrs),
    )


def _labels(dataset: xr.Dataset) -> Labels | None:
    (time,) = dataset["step"].dims
    columns = tuple(dataset["coordinate"].values.tolist()) if "coordinate" in dataset.coords else None
    if time == "step" and columns is None:
        return None
    return Labels(dataset.get_index(time).rename(dataset[time].attrs.get("long_name", time)), columns)
