"""Two parts of a run that are results in their own right: its particles, and its tested blocks."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxpf.results.base import TupleResult, counted, counts_text, lacks_axes, span_line

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class _HistoryFields(NamedTuple):
    particles: Any
    log_weights: jax.Array
    ancestors: jax.Array


class History(TupleResult, _HistoryFields):
    """Every step's weighted particles, from ``run(..., history=True)``. It unpacks as a tuple of its three fields.

    Attributes:
        particles: a pytree like the state, with axes (step, slot, ...).
        log_weights: normalised, after the step's observation, with axes (step, slot). Minus infinity in padding.
        ancestors: the slot in the step before that each particle came from. A retry redoes that step, and breaks
            the link.

    Examples:
        >>> particles, log_weights, ancestors = jaxpf.run(key, model, ys, 256, history=True).history  # doctest: +SKIP
    """

    def _is_batch(self) -> bool:
        return lacks_axes(self.log_weights, 2)

    def to_xarray(self) -> xr.Dataset:
        """The three fields, by step and ``slot``."""
        from jaxpf.results.convert import labelled

        self._require_one_run("to_xarray")
        return labelled(self._asdict(), self.labels, axes=dict.fromkeys(self._fields, ("step", "slot")))

    def to_pandas(self) -> pd.DataFrame:
        """A row for each particle of each step that has any weight."""
        from jaxpf.results.convert import by_dimensions

        dataset = self.to_xarray()
        frame = by_dimensions(dataset, list(dataset["log_weights"].dims))
        return frame[frame["log_weights"] > -np.inf]

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        weighted = (np.asarray(self.log_weights) > -np.inf).sum(axis=1)
        lines = [*span_line(self.labels), ("particles with weight", counts_text(weighted))]
        return f"History of {counted(len(weighted), 'step')}", lines


class _BlocksFields(NamedTuple):
    end: np.ndarray
    num_particles: np.ndarray
    p_value: np.ndarray


class Blocks(TupleResult, _BlocksFields):
    """The tested blocks of a run, from ``result.blocks``. It unpacks as a tuple of its three fields.

    Attributes:
        end: the number of each block's last step.
        num_particles: the count at that step.
        p_value: the outcome of the block's test.

    Examples:
        >>> jaxpf.run(key, model, ys, jaxpf.control.Uniformity()).blocks.to_pandas()  # doctest: +SKIP
    """

    def _is_batch(self) -> bool:
        return lacks_axes(self.end, 1)

    def to_xarray(self) -> xr.Dataset:
        """The three fields, under the label and the number of each block's last step."""
        from jaxpf.results.convert import labelled

        self._require_one_run("to_xarray")
        dataset = labelled(self._asdict(), self.labels, axes={"end": ("step",)})
        return dataset.assign_coords(step=(dataset["step"].dims, np.asarray(self.end)))

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        headline = f"Blocks: {len(self.end):,} tested"
        if not len(self.end):
            return headline, []
        lowest = np.argmin(self.p_value)
        least = f"{self.p_value[lowest]:.2g}, in the block that ends at step {self.end[lowest]}"
        return headline, [("particles", counts_text(self.num_particles)), ("least p-value", least)]
