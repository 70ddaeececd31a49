"""What a smoother returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxpf.results.base import TupleResult, counted, counts_text, lacks_axes, span_line

if TYPE_CHECKING:
    import xarray as xr


class _SmoothedFields(NamedTuple):
    mean: Any
    variance: Any
    paths: Any
    num_particles: jax.Array
    log_likelihood: jax.Array


class Smoothed(TupleResult, _SmoothedFields):
    """The outcome of ``smooth``. It unpacks as a tuple of its first five attributes.

    Attributes:
        mean, variance: of each step's state, as pytrees like the state with axes (step, ...).
        paths: draws of x_1, x_2, ... given all observations, with axes (path, step, ...). None with a fixed lag.
        num_particles: the filter's count at each step.
        log_likelihood: the filter's estimate.
        warning: why the Monte Carlo error may be large. Empty if there is no sign of that, or under ``jit``.
        method: "backward sampling", "ancestry" or "a fixed lag", and whether the filter was twisted unasked. Empty
            under ``jit``.
        distinct: for each step, how many different particles the paths go through. None with a fixed lag, or under
            ``jit``.
    """

    warning: str = ""
    method: str = ""
    distinct: np.ndarray | None = None

    def _is_batch(self) -> bool:
        return lacks_axes(self.num_particles, 1)

    def to_xarray(self) -> xr.Dataset:
        """Every field, under the labels that the data came with. The paths lie along ``path``."""
        from jaxpf.results.convert import labelled

        self._require_one_run("to_xarray")
        return labelled(self._asdict(), self.labels, axes={"paths": ("path", "step")})

    def _table(self) -> xr.Dataset:
        return self._replace(paths=None).to_xarray()

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        paths = jax.tree.leaves(self.paths)
        method = self.method or ("drawing" if paths else "a fixed lag")
        name = method.partition(",")[0]
        lines = [
            *span_line(self.labels),
            ("method", method.replace(name, f"{name} of {counted(len(paths[0]), 'path')}") if paths else method),
            *([] if self.distinct is None else [("distinct particles", counts_text(self.distinct))]),
            ("particles", counts_text(self.num_particles)),
            ("log-likelihood", f"{float(self.log_likelihood):.1f}"),
            *[("warning", self.warning)] * bool(self.warning),
        ]
        return f"Smoothed states of {counted(len(self.num_particles), 'step')}", lines
