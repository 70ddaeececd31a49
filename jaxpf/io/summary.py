"""The few lines that sum up a run or a sweep, for a terminal or a page."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxpf.results.digits import decimals
from jaxpf.results.result import Result, log_likelihood_text, particles_text

if TYPE_CHECKING:  # a run's summary does without its import
    import xarray as xr


def run_facts(result: Result) -> dict[str, str]:
    """The likelihood and what it cost."""
    bias = " (biased, because the controller may retry steps)" if result.retries else ""
    bias = bias or " (biased, with this filter)" * result.biased
    return {
        "log-likelihood": log_likelihood_text(result) + bias,
        "particles": particles_text(result),
        "cost": f"{float(result.cost):,.0f} particle-steps",
    }


def sweep_measures(sweep: xr.Dataset) -> list[str]:
    """The names of the numbers that every run has one of."""
    return [name for name in ("mse", "log_likelihood", "cost", "seconds") if name in sweep]


def sweep_cells(sweep: xr.Dataset) -> list[dict]:
    """For each cell: its settings, each measure's mean and standard error, and the number of runs that failed."""
    axes, cells = [str(dim) for dim in sweep["cost"].dims if dim != "run"], []
    for place in np.ndindex(*(sweep.sizes[axis] for axis in axes)):
        cell = sweep.isel(dict(zip(axes, place, strict=True)))
        if "finished" in cell:
            cell = cell.isel(run=cell["finished"].values)
        entry: dict = {"settings": {axis: cell[axis].item() for axis in axes}}
        for name in sweep_measures(sweep):
            values = cell[name].values.astype(float)
            error = values.std(ddof=1) / values.size**0.5 if values.size > 1 and np.isfinite(values).all() else np.nan
            entry[name] = {"mean": float(values.mean()) if values.size else np.nan, "standard_error": float(error)}
        cells.append(entry | {"failed": int(((cell["failed_at"] > 0) | (cell["nan_at"] > 0)).sum())})
    return cells


def _with_error(mean: float, standard_error: float) -> str:
    """A mean, to the second digit of its error."""
    if not standard_error > 0:
        return f"{mean:,.7g}"
    digits = decimals(standard_error, 2)
    return f"{mean:,.{digits}f} ± {standard_error:,.{digits}f}"


def sweep_table(sweep: xr.Dataset) -> list[list[str]]:
    """A header, and a row of text for each cell."""
    cells, measures = sweep_cells(sweep), sweep_measures(sweep)
    return [[*cells[0]["settings"], *measures, "failed"]] + [
        [*map(str, cell["settings"].values()), *(_with_error(**cell[name]) for name in measures), str(cell["failed"])]
        for cell in cells
    ]
