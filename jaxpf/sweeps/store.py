"""A folder that keeps a sweep's finished batches.

sweep.json          the format version, settings, library versions and layout
batches/*.nc        one NetCDF file for each finished batch, with a row for each (cell, run)
results.nc          everything in one labelled dataset, once the sweep has finished
"""

import json
import os
import pathlib
from collections.abc import Iterator
from typing import Any, Self

import filelock
import numpy as np
import xarray as xr

from jaxpf import atomic
from jaxpf.sweeps.job import Batch
from jaxpf.sweeps.table import Gathered

FORMAT = 1
_MANIFEST, _LOCK = "sweep.json", ".lock"


def attributes(manifest: dict[str, Any]) -> dict[str, Any]:
    """What every dataset says of its origin."""
    return {"format_version": FORMAT} | {name: json.dumps(manifest[name]) for name in ("settings", "versions")}


def _read_manifest(folder: pathlib.Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / _MANIFEST).read_text(encoding="utf-8-sig"))
        version = manifest["format_version"]
    except (FileNotFoundError, NotADirectoryError):
        raise ValueError(f"{folder} is not a sweep's store: it has no {_MANIFEST}. Name another folder.") from None
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{folder / _MANIFEST} is damaged. Restore it, or use another folder.") from None
    if version != FORMAT:
        raise ValueError(f"{folder} has format version {version}, and this jaxpf reads {FORMAT}. Upgrade jaxpf.")
    return manifest


def _read_batches(folder: pathlib.Path) -> Iterator[tuple[Batch, dict[str, np.ndarray]]]:
    for path in sorted(folder.glob("batches/[!.]*.nc")):
        try:
            part = xr.load_dataset(path, engine="h5netcdf")
            batch = Batch(part["cell"].values, part["run"].values)
        except (OSError, ValueError, KeyError):
            raise ValueError(f"{path} is damaged. Delete it, and the sweep will compute those runs again.") from None
        yield batch, {str(name): value.values for name, value in part.data_vars.items()}


class Store:
    """A store that is open for one sweep, and locked against others."""

    def __init__(self, path: str | os.PathLike[str], manifest: dict[str, Any]) -> None:
        self.folder, self.manifest = pathlib.Path(path), json.loads(json.dumps(manifest))
        self.lock = filelock.FileLock(self.folder / _LOCK, timeout=0)

    def __enter__(self) -> Self:
        if self.folder.is_file() or any(self.folder.glob("[!.]*")):
            self._require_same(_read_manifest(self.folder))
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            self.lock.acquire()
        except filelock.Timeout:
            raise ValueError(
                f"Another sweep is writing to {self.folder}. Wait for it, or choose another out."
            ) from None
        try:
            if (self.folder / _MANIFEST).exists():
                self._require_same(_read_manifest(self.folder))
            else:
                content = {"format_version": FORMAT} | self.manifest
                atomic.write_bytes(self.folder / _MANIFEST, json.dumps(content, indent=1).encode())
            (self.folder / "batches").mkdir(exist_ok=True)
            for leftover in (*self.folder.glob(".results.nc.*.tmp"), *self.folder.glob("batches/.*.tmp")):
                leftover.unlink()
        except BaseException:
            self.lock.release()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        self.lock.release()

    def _require_same(self, stored: dict[str, Any]) -> None:
        for name, value in self.manifest["settings"].items():
            if (before := stored["settings"].get(name)) != value:
                upgraded = name.startswith("code") and stored["versions"] != self.manifest["versions"]
                raise ValueError(
                    f"{self.folder} holds another sweep: its {name} is {before}, and this call's is {value}. "
                    + f"It was made with {stored['versions']}; go back to those versions to add to it. " * upgraded
                    + "Nothing was changed. Choose another out, or read this one with jaxpf.open_sweep."
                )

    def finished(self) -> Iterator[tuple[Batch, dict[str, np.ndarray]]]:
        """The batches that are already there."""
        return _read_batches(self.folder)

    def add(self, batch: Batch, values: dict[str, np.ndarray]) -> None:
        """Store a batch, under the name of its first run."""
        layout, axes = self.manifest["layout"], dict(self.manifest["settings"]["grid"])
        places = np.unravel_index(batch.cells, [len(labels) for labels in axes.values()]) if axes else ()
        labels = {name: np.array(axes[name])[place] for name, place in zip(axes, places, strict=True)}
        part = xr.Dataset(
            {name: (("row", *layout[name][0]), value) for name, value in values.items()},
            {name: ("row", value) for name, value in (labels | {"cell": batch.cells, "run": batch.runs}).items()},
            attributes(self.manifest),
        )
        atomic.write_netcdf(self.folder / "batches" / f"{batch.cells[0]:06d}-{batch.runs[0]:09d}.nc", part)

    def finish(self, dataset: xr.Dataset) -> None:
        """Store the whole."""
        atomic.write_netcdf(self.folder / "results.nc", dataset)


def open_sweep(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a store, finished or not. The variable ``finished`` says which runs are there."""
    folder = pathlib.Path(path)
    manifest, parts = _read_manifest(folder), list(_read_batches(folder))
    layout = {
        name: (tuple(dims), tuple(shape), np.dtype(kind)) for name, (dims, shape, kind) in manifest["layout"].items()
    }
    runs = max((int(batch.runs.max()) + 1 for batch, _ in parts), default=0)
    gathered = Gathered(dict(manifest["settings"]["grid"]), runs, layout)
    for batch, values in parts:
        gathered.add(batch, values)
    dataset = gathered.dataset(manifest["coordinates"], attributes(manifest))
    return dataset.assign(finished=(dataset["cost"].dims, ~gathered.pending.reshape(dataset["cost"].shape)))
