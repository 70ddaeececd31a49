"""A folder that keeps a sweep's finished batches.

sweep.json          the format version, settings, library versions and layout
batches/*.nc        one NetCDF file for each finished batch, with a row for each (cell, run), and a checksum
results.nc          everything in one labelled dataset, once the sweep has finished
"""

import contextlib
import hashlib
import json
import os
import pathlib
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import xarray as xr

from jaxpf import atomic, notices
from jaxpf.sweeps.job import Batch
from jaxpf.sweeps.lock import locked
from jaxpf.sweeps.table import Gathered

FORMAT = 1
_MANIFEST, _BATCHES = "sweep.json", "batches/[!.]*.nc"


def attributes(manifest: dict[str, Any]) -> dict[str, Any]:
    """What every dataset says of its origin."""
    return {"format_version": FORMAT} | {name: json.dumps(manifest[name]) for name in ("settings", "versions")}


def _read_manifest(folder: pathlib.Path) -> dict[str, Any]:
    damaged = ValueError(f"{folder / _MANIFEST} is damaged. Restore it, or use another folder.")
    try:
        manifest = json.loads((folder / _MANIFEST).read_text(encoding="utf-8-sig"))
        version = manifest["format_version"]
    except (FileNotFoundError, NotADirectoryError):
        raise ValueError(f"{folder} is not a sweep's store: it has no {_MANIFEST}. Name another folder.") from None
    except (ValueError, KeyError, TypeError):
        raise damaged from None
    if version != FORMAT:
        raise ValueError(f"{folder} has format version {version}, and this jaxpf reads {FORMAT}. Upgrade jaxpf.")
    if not all(isinstance(manifest.get(name), dict) for name in ("settings", "versions", "layout", "coordinates")):
        raise damaged
    return manifest


def _checksum(content: bytes) -> bytes:
    """What follows a batch's NetCDF in its file. Readers of NetCDF ignore it."""
    return b"\nsha256 " + hashlib.sha256(content).hexdigest().encode()


def _read_batch(path: pathlib.Path, manifest: dict[str, Any]) -> tuple[Batch, dict[str, np.ndarray]] | None:
    """None if it is damaged. The checksum comes first, because HDF5 can hang on a damaged file."""
    content, end = path.read_bytes(), -len(_checksum(b""))
    has_checksum = "checksum" in manifest or content[end:].startswith(b"\nsha256 ")
    if has_checksum and content[end:] != _checksum(content[:end]):
        return None
    try:
        part = xr.load_dataset(path, engine="h5netcdf")
        values = {str(name): value.values for name, value in part.data_vars.items()}
        return Batch(part["cell"].values, part["run"].values), values
    except (OSError, ValueError, KeyError, RuntimeError):
        if has_checksum:  # the file is sound, so the fault is the reader's
            raise
        return None


def _check_names(manifest: dict[str, Any]) -> None:
    for name in (*dict(manifest["settings"]["grid"]), *manifest["layout"]):
        if "/" in name or "\0" in name or name in ("", "."):
            raise ValueError(
                f"A store is made of NetCDF files, which cannot hold the name {name!r}. Rename that parameter or part "
                "of the state, or sweep with no store and write the result with jaxpf.save_result."
            )


class Store:
    """A store that is open for one sweep, and locked against others."""

    def __init__(self, path: str | os.PathLike[str], manifest: dict[str, Any]) -> None:
        _check_names(manifest)
        self.folder, self.manifest = pathlib.Path(path), json.loads(json.dumps(manifest))

    def __enter__(self) -> Self:
        if self.folder.is_file() or any(self.folder.glob("[!.]*")):
            self._require_same(_read_manifest(self.folder))
        self.folder.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack:
            stack.enter_context(locked(self.folder))
            if (self.folder / _MANIFEST).exists():
                self._require_same(_read_manifest(self.folder))
            else:
                content = {"format_version": FORMAT, "checksum": "sha256"} | self.manifest
                atomic.write_bytes(self.folder / _MANIFEST, json.dumps(content, indent=1).encode())
            (self.folder / "batches").mkdir(exist_ok=True)
            for leftover in (*self.folder.glob(".results.nc.*.tmp"), *self.folder.glob("batches/.*.tmp")):
                leftover.unlink()
            self._lock = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._lock.close()

    def _require_same(self, stored: dict[str, Any]) -> None:
        for name, value in self.manifest["settings"].items():
            if (before := stored["settings"].get(name)) != value:
                # Digests are compared only within one version, so any of them may be the first to differ.
                upgraded = stored["versions"] != self.manifest["versions"]
                raise ValueError(
                    f"{self.folder} holds another sweep: its {name} is {before}, and this call's is {value}. "
                    + f"It was made with {stored['versions']}; go back to those versions to add to it. " * upgraded
                    + "Nothing was changed. Choose another out, or read this one with jaxpf.open_sweep."
                )

    def finished(self) -> Iterator[tuple[Batch, dict[str, np.ndarray]]]:
        """The batches that are already there. A damaged one is named and removed, so that it is computed again."""
        stored = _read_manifest(self.folder)
        for path in sorted(self.folder.glob(_BATCHES)):
            if part := _read_batch(path, stored):
                yield part
            else:
                notices.warn(f"{path} is damaged. Its runs are computed again.")
                path.unlink()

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
        content, name = atomic.netcdf_bytes(part), f"{batch.cells[0]:06d}-{batch.runs[0]:09d}.nc"
        atomic.write_bytes(self.folder / "batches" / name, content + _checksum(content))

    def finish(self, dataset: xr.Dataset) -> None:
        """Store the whole."""
        atomic.write_netcdf(self.folder / "results.nc", dataset)


def open_sweep(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read the store of a sweep, finished or not.

    Args:
        path: the folder that ``sweep`` was given as ``out``.

    Returns:
        The dataset that ``sweep`` returns, with a variable ``finished`` that says which runs are there.

    Raises:
        ValueError: if the folder is no store, or one of its batches is damaged.

    Examples:
        >>> found = open_sweep("my-sweep")  # doctest: +SKIP
        >>> found["mse"].where(found["finished"]).mean("run")  # doctest: +SKIP
    """
    folder = pathlib.Path(path)
    manifest, parts = _read_manifest(folder), []
    for file in sorted(folder.glob(_BATCHES)):
        if not (part := _read_batch(file, manifest)):
            raise ValueError(f"{file} is damaged. Delete it to read the rest, or repeat the sweep to compute it again.")
        parts.append(part)
    layout = {
        name: (tuple(dims), tuple(shape), np.dtype(kind)) for name, (dims, shape, kind) in manifest["layout"].items()
    }
    runs = max((int(batch.runs.max()) + 1 for batch, _ in parts), default=0)
    gathered = Gathered(dict(manifest["settings"]["grid"]), runs, layout)
    for batch, values in parts:
        gathered.add(batch, values)
    dataset = gathered.dataset(manifest["coordinates"], attributes(manifest))
    return dataset.assign(finished=(dataset["cost"].dims, ~gathered.pending.reshape(dataset["cost"].shape)))
