"""What a forecast returns."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxpf import angles, checks
from jaxpf.results.base import TupleResult, counted, lacks_axes, span_line
from jaxpf.results.labels import Labels

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_TABLE_LEVELS = (0.05, 0.5, 0.95)  # the median, and the edges of the default band


class _ForecastFields(NamedTuple):
    states: Any
    observations: np.ndarray
    times: np.ndarray
    past_times: np.ndarray | None
    circular: tuple[str, ...]


class Forecast(TupleResult, _ForecastFields):
    """Equally likely futures, from ``forecast``. It unpacks as a tuple of its first five attributes.

    ``to_xarray`` holds every path. ``to_pandas`` has each step's mean and its 5%, 50% and 95% quantiles.

    Attributes:
        states: a pytree like the state, with axes (path, step, ...).
        observations: with axes (path, step, ...).
        times: each step's ``step.time``, in the model's unit.
        past_times: those of the observations that were filtered, if the forecast was given them.
        circular: the parts of the state that are angles.
        dates: the data's labels carried on, be they dates, periods or numbers such as years. None if they had none
            that can be.
        past_dates: the data's own labels, if there are ``dates``.
        warning: why the filter's belief at the start may be wrong. Empty if there is no sign of that.
    """

    warning: str = ""
    dates: pd.Index | None = None
    past_dates: pd.Index | None = None

    def band(self, share: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """For each step, the lower and upper edge between which this ``share`` of the observations lie."""
        low, high = np.nanquantile(self.observations, _edges(share), axis=0)
        return low, high

    def state_band(self, share: float = 0.9) -> tuple[Any, Any]:
        """The same for the state, as two pytrees like it. An angle's edges lie either side of its mean direction."""
        low, high = (self._of_states(functools.partial(np.nanquantile, q=level, axis=0)) for level in _edges(share))
        return low, high

    def _of_states(self, statistic: Callable[[np.ndarray], Any]) -> Any:
        """A statistic of each leaf's paths, with angles unwrapped around their mean direction."""

        def of_leaf(mask: np.ndarray, values: np.ndarray) -> np.ndarray:
            if mask.any():
                _, values = angles.centred(mask, values, lambda each: each.mean(0), np)
            return statistic(values.astype(float))

        return jax.tree.map(of_leaf, angles.masks(self.circular, self.states, lead=2), self.states)

    def _is_batch(self) -> bool:
        return lacks_axes(self.times, 1)

    def _labelled(self, fields: dict[str, Any], axes: tuple[str, ...]) -> xr.Dataset:
        import pandas as pd

        from jaxpf.results.convert import labelled

        labels = self.labels or Labels(pd.Index(np.asarray(self.times), name="time"), None)
        all_axes = dict.fromkeys(fields, axes) | {"times": ("step",)}
        return labelled(fields | {"times": self.times}, labels, _TABLE_LEVELS, all_axes)

    def to_xarray(self) -> xr.Dataset:
        """The paths, by ``path`` and by date or else by ``time``. The coordinate ``step`` counts the steps ahead."""
        self._require_one_run("to_xarray")
        return self._labelled({"observations": self.observations, "states": self.states}, ("path", "step"))

    def _table(self) -> xr.Dataset:
        def quantiles(paths: np.ndarray) -> np.ndarray:
            return np.nanquantile(paths, _TABLE_LEVELS, axis=0).swapaxes(0, 1)

        fields = {
            "observation_mean": np.nanmean(self.observations, axis=0),
            "observation_quantiles": quantiles(self.observations),
            "state_mean": self._of_states(functools.partial(np.nanmean, axis=0)),
            "state_quantiles": self._of_states(quantiles),
        }
        return self._labelled(fields, ("step",))

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        paths, steps = self.observations.shape[:2]
        lines = span_line(self.labels) or [("from", f"time {self.times[0]:.10g} to {self.times[-1]:.10g}")]
        if self.observations[0, 0].size == 1:
            for name, step in {"first step": 0, "last step": -1}.items():
                low, median, high = np.nanquantile(self.observations[:, step], _TABLE_LEVELS)
                lines.append((name, f"median {median:.4g}, with 90% from {low:.4g} to {high:.4g}"))
        lines += [("warning", self.warning)] * bool(self.warning)
        return f"Forecast of {counted(steps, 'step')}, by {counted(paths, 'path')}", lines


def _edges(share: float) -> tuple[float, float]:
    checks.within("share", share, 0, 1)
    return (1 - share) / 2, (1 + share) / 2
