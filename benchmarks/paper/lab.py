"""What an experiment is given to run with: a scale, a seed, a cache and a clock."""

import json
import pathlib
import time
import zlib
from typing import Any

import jax
import numpy as np
import xarray as xr

import jaxpf
from benchmarks.paper.scales import Scale

RESAMPLING = "multinomial"


class Lab:
    """One experiment's sweeps. They share a key, so run i of each sees the same simulated noise."""

    def __init__(self, name: str, scale: Scale, cache: pathlib.Path) -> None:
        self.scale, self.seed = scale, zlib.crc32(name.encode()) >> 1
        self.key = jax.random.key(self.seed)
        self._folder = cache / name if scale.is_long else None
        self._ledger = self._folder / "cpu.json" if self._folder else None
        spent = json.loads(self._ledger.read_text())["seconds"] if self._ledger and self._ledger.exists() else 0.0
        self._started = time.process_time() - spent

    @property
    def cpu_seconds(self) -> float:
        """Spent on this experiment, in this process and in those that it resumes."""
        return time.process_time() - self._started

    def sweep(self, label: str, model: jaxpf.Model, particles: Any, **options: Any) -> xr.Dataset:
        """``jaxpf.sweep`` with the paper's resampling. At a long scale it resumes from the folder ``label``."""
        out = self._folder / label if self._folder else None
        try:
            return jaxpf.sweep(self.key, model, particles, resampling=RESAMPLING, out=out, **options)
        finally:
            if self._ledger and self._ledger.parent.exists():
                draft = self._ledger.with_suffix(".tmp")
                draft.write_text(json.dumps({"format_version": 1, "seconds": self.cpu_seconds}))
                draft.replace(self._ledger)


def estimate(values: Any) -> list[Any]:
    """The mean over runs (the first axis) and its standard error, as a pair, or a list of pairs. NaN is not skipped."""
    values = np.asarray(values, float)
    pairs = np.stack([values.mean(0), values.std(0, ddof=1) / np.sqrt(len(values))], axis=-1)
    return np.vectorize(lambda value: float(f"{value:.6g}"))(pairs).tolist()
