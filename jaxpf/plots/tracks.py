"""A result's fields as named series that are ready to draw."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxpf import angles
from jaxpf.inference.values import as_numbers
from jaxpf.results.labels import labels_of
from jaxpf.results.result import Result

BINS = 1200
"""A longer series is thinned to the extremes of this many stretches, which looks the same and draws quickly."""


class Track(NamedTuple):
    """One coordinate over time. ``band`` is its lower edge, its upper edge and its name."""

    name: str
    centre: np.ndarray | None
    band: tuple[np.ndarray, np.ndarray, str] | None
    data: np.ndarray | None = None
    circular: bool = False

    def unbroken(self) -> "Track":
        """An angle is drawn on through ±π, with its band, and not as a jump across the picture."""
        if not self.circular or self.centre is None:
            return self
        turns = np.unwrap(self.centre) - self.centre
        band = self.band and (self.band[0] + turns, self.band[1] + turns, self.band[2])
        return self._replace(centre=self.centre + turns, band=band)

    def beside(self, values: np.ndarray | None) -> np.ndarray | None:
        """Other values of this coordinate, on the turn that its centre is drawn on."""
        if not self.circular or self.centre is None or values is None:
            return values
        return self.centre + angles.wrapped(values - self.centre)


def require_run(result: Any) -> None:
    """Refuse anything but one whole run."""
    if not isinstance(result, Result):
        raise TypeError(f"result must come from jaxpf.run, not be a {type(result).__name__}.")
    result._require_one_run("A picture")


def drawable(index: pd.Index | None) -> tuple[np.ndarray, str] | None:
    """Labels as places along an axis, and its name, if they are numbers or dates in order."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index is None or index.dtype.kind not in "iufM" or not index.is_monotonic_increasing:
        return None
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None)
    return index.to_numpy(), "time" if index.name is None else str(index.name)


def time_axis(result: Result) -> tuple[np.ndarray, str]:
    """The data's own times if they can be drawn, and else the step numbers."""
    own = drawable(None if result.labels is None else result.labels.index)
    return own or (np.arange(1, len(result.num_particles) + 1), "step")


def columns(tree: Any, lead: int = 1) -> np.ndarray:
    """All leaves side by side, with their coordinates on the last axis."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    return np.concatenate([leaf.reshape(*leaf.shape[:lead], -1) for leaf in leaves], axis=-1)


def state_names(mean: Any, lead: int = 1) -> list[str]:
    """The names of a state's coordinates, given it with ``lead`` axes, such as time, before its own."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(mean):
        unnamed = not path or isinstance(path[0], jax.tree_util.SequenceKey)
        stem = (
            "state" + jax.tree_util.keystr(path) if unnamed else jax.tree_util.keystr(path, simple=True, separator=".")
        )
        names += [stem + "".join(f"[{at}]" for at in place) for place in np.ndindex(np.shape(leaf)[lead:])]
    return names


def observed_names(result: Result, size: int, observations: Any = None) -> list[str]:
    """The names of the observed coordinates."""
    labels = result.labels or labels_of(observations)
    if labels is not None and labels.columns and len(labels.columns) == size:
        return [str(name) for name in labels.columns]
    return ["observation"] if size == 1 else [f"observation[{at}]" for at in range(size)]


def _bands(quantiles: Any, levels: tuple[float, ...]) -> list[Any]:
    """The band between the outermost quantiles, for each coordinate."""
    if quantiles is None or len(set(levels)) < 2:
        return []
    values, name = columns(quantiles, lead=2), f"{100 * (max(levels) - min(levels)):.3g}% band"
    edges = zip(values[:, np.argmin(levels)].T, values[:, np.argmax(levels)].T, strict=True)
    return [(low, high, name) for low, high in edges]


def state_tracks(result: Result) -> list[Track]:
    """The filtered mean of each coordinate, with a band from quantiles or else from the variance."""
    if result.mean is None:
        raise ValueError('The result has no mean to draw. Run the filter with "mean" in keep.')
    means, bands = columns(result.mean).T, _bands(result.quantiles, result.levels)
    if not bands and result.variance is not None:
        spreads = 2 * np.sqrt(columns(result.variance).T)
        bands = [(mean - spread, mean + spread, "± 2 s.d.") for mean, spread in zip(means, spreads, strict=True)]
    circular = columns(angles.masks(result.circular, result.mean, lead=1), lead=0)
    tracks = map(Track, state_names(result.mean), means, bands or [None] * len(means), [None] * len(means), circular)
    return [track.unbroken() for track in tracks]


def data_tracks(result: Result, observations: Any) -> list[Track]:
    """Each observed coordinate, with the band that was predicted for it."""
    if observations is None:
        return []
    values = as_numbers(
        "observations", observations.observations if hasattr(observations, "input_names") else observations
    )
    if values.shape[:1] != result.num_particles.shape:
        raise ValueError(
            f"observations has shape {values.shape}, but the result has {len(result.num_particles)} steps. "
            "Pass the data that were filtered."
        )
    values = columns(values).T
    bands = _bands(result.predictive_quantiles, result.levels) or [None] * len(values)
    names = observed_names(result, len(values), observations)
    return [Track(name, None, band, data) for name, band, data in zip(names, bands, values, strict=True)]


def follows(state: Track, observed: Track) -> bool:
    """Whether a state is on the scale of the data: it lies clearly closer to them than their own mean does."""
    assert state.centre is not None and observed.data is not None
    seen = np.isfinite(observed.data) & np.isfinite(state.centre)
    data = observed.data[seen]
    return data.size > 1 and bool(np.mean((data - state.centre[seen]) ** 2) < 0.8 * data.var())


def extremes(values: np.ndarray) -> np.ndarray:
    """The positions to draw: all of a short series, and the least and greatest in each stretch of a long one."""
    if len(values) <= 2 * BINS:
        return np.arange(len(values))
    width = -(-len(values) // BINS)
    rows = np.pad(values.astype(float), (0, -len(values) % width), constant_values=np.nan).reshape(-1, width)
    least = np.where(np.isnan(rows), np.inf, rows).argmin(axis=1)
    greatest = np.where(np.isnan(rows), -np.inf, rows).argmax(axis=1)
    return np.unique(np.stack([least, greatest]) + width * np.arange(len(rows)))


def envelope(times: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A band, thinned if it is long, that covers all that the whole one covers."""
    starts = np.arange(0, len(times), 1 if len(times) <= 2 * BINS else -(-len(times) // BINS))
    return times[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)
