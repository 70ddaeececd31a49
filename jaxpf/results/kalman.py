"""What the exact filter returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax

from jaxpf.results.base import TupleResult, counted, lacks_axes, span_line

if TYPE_CHECKING:
    import xarray as xr


class _KalmanFields(NamedTuple):
    mean: Any
    variance: Any
    covariance: jax.Array
    smoothed_mean: Any
    smoothed_variance: Any
    log_likelihood: jax.Array


class KalmanResult(TupleResult, _KalmanFields):
    """Exact moments for each step, from ``kalman_filter``. It unpacks as a tuple of its six fields.

    Attributes:
        mean, variance: of the state given the observations so far, as pytrees like the state with axes (step, ...).
        covariance: with axes (step, row, column), over the state's leaves flattened in their order.
        smoothed_mean, smoothed_variance: of the state given all observations.
        log_likelihood: of the whole series.

    Examples:
        >>> import jaxpf
        >>> jaxpf.kalman_filter(jaxpf.models.local_level(), jaxpf.data.nile()[1:]).covariance.shape
        (99, 1, 1)
    """

    def _is_batch(self) -> bool:
        return lacks_axes(self.covariance, 3)

    def to_xarray(self) -> xr.Dataset:
        """Every field, under the labels that the data came with."""
        from jaxpf.results.convert import labelled

        self._require_one_run("to_xarray")
        axes = {"covariance": ("step", "row", "column"), "smoothed_mean": ("step",), "smoothed_variance": ("step",)}
        return labelled(self._asdict(), self.labels, axes=axes)

    def _table(self) -> xr.Dataset:
        return self.to_xarray().drop_vars("covariance")

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        steps, size, _ = self.covariance.shape
        lines = [
            *span_line(self.labels),
            ("state", counted(size, "coordinate")),
            ("log-likelihood", f"{float(self.log_likelihood):.3f}"),
        ]
        return f"Kalman filter and smoother of {counted(steps, 'step')}", lines
