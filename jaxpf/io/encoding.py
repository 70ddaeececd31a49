"""A result as JSON and arrays, and back. Reading builds only the types that are listed here, and runs no stored code.

Text, numbers, booleans and None stand for themselves. Anything else is a list: a tag, then what that tag needs.
"""

import collections
import dataclasses
import datetime
import functools
import zoneinfo
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import numpy as np
import pandas as pd

import jaxpf
from jaxpf.model import Model
from jaxpf.results.base import BaseResult

TYPES = (
    *("Result", "History", "Blocks", "Verdict", "Smoothed", "Forecast", "Comparison", "KalmanResult"),
    *("Panel", "PanelResult", "Labels", "Fit", "Trace", "Profile"),
)
"""The exported types that a file may name."""


def _own_type(value: Any) -> str | None:
    """The name of the type in ``TYPES`` that ``value`` is."""
    own = (kind.__name__ for kind in type(value).__mro__ if kind.__module__.startswith("jaxpf."))
    return next((name for name in own if name in TYPES), None)


def _contents(value: Any) -> dict[str, Any]:
    if isinstance(value, BaseResult):
        return value._contents()
    if isinstance(value, jaxpf.Panel):
        return {"series": dict(value)}
    return value._asdict() if hasattr(value, "_asdict") else dict(vars(value))


def encode(value: Any, store: Callable[[np.ndarray], Any]) -> Any:
    """``value`` as JSON values. ``store`` takes each array, and returns the JSON by which to find it again."""
    each = functools.partial(encode, store=store)
    if isinstance(value, np.str_):
        return str(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return ["scalar" if isinstance(value, np.generic) else "array", store(np.asarray(value))]
    if value is None or isinstance(value, str | int | float):
        return value
    if name := _own_type(value):
        return ["jaxpf", name, {field: each(part) for field, part in _contents(value).items()}]
    if isinstance(value, Model):
        return ["model", each(value.params), each(value.circular)]
    if isinstance(value, pd.Index):
        return ["index", each(list(value.names)), *map(each, _index_parts(value))]
    if value is pd.NaT or value is pd.NA:
        return None
    if isinstance(value, datetime.datetime | datetime.timedelta | pd.Period | pd.Interval):
        return ["label", each(pd.Index([value]))]
    if isinstance(value, datetime.date):
        return ["date", value.isoformat()]
    if isinstance(value, dict):
        return ["dict", *([each(key), each(part)] for key, part in value.items())]
    if type(value) in (list, tuple):
        return [type(value).__name__, *map(each, value)]
    return _encode_foreign(value, each)


def _encode_foreign(value: Any, each: Callable[[Any], Any]) -> Any:
    """A user's own pytree class, by the names of its children. Any other object is kept as its text."""
    children = jax.tree.leaves_with_path(value, is_leaf=lambda node: node is not value)
    if any(not path for path, _ in children):
        return str(value)
    keys, parts = [path[0] for path, _ in children], [part for _, part in children]
    if all(isinstance(key, jax.tree_util.GetAttrKey) for key in keys):
        return ["record", type(value).__name__, [key.name for key in keys], *map(each, parts)]
    if all(isinstance(key, jax.tree_util.DictKey) for key in keys):
        return each({key.key: part for key, part in zip(keys, parts, strict=True)})
    return each(tuple(parts))


def _index_parts(index: pd.Index) -> list[Any]:
    """The kind of a pandas index, and what ``_index_from`` needs to rebuild it."""
    if isinstance(index, pd.MultiIndex):
        return ["levels", *(index.get_level_values(level) for level in range(index.nlevels))]
    if isinstance(index, pd.RangeIndex):
        return ["range", index.start, index.stop, index.step]
    if isinstance(index, pd.DatetimeIndex):
        return ["dates", index.asi8, index.unit, _zone(index.tz), index.freqstr]
    if isinstance(index, pd.TimedeltaIndex):
        return ["durations", index.asi8, index.unit]
    if isinstance(index, pd.PeriodIndex):
        return ["periods", index.asi8, index.freqstr]
    if isinstance(index, pd.CategoricalIndex):
        return ["categories", index.codes, index.categories, bool(index.ordered)]
    if isinstance(index, pd.IntervalIndex):
        return ["intervals", index.left, index.right, index.closed]
    if isinstance(index.dtype, np.dtype) and index.dtype.kind != "O":
        return ["numbers", index.to_numpy()]
    return ["objects", *index.tolist()]


def _zone(zone: Any) -> str | float | None:
    """A time zone as its IANA name, or else as its offset in seconds. One that has neither becomes UTC."""
    if zone is None:
        return None
    from_dateutil = getattr(zone, "_filename", "").partition("zoneinfo/")[2]
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or from_dateutil
    return name or (zone.utcoffset(None) or datetime.timedelta()).total_seconds()


def _dates_from(ticks: np.ndarray, unit: str, zone: str | float | None, frequency: str | None) -> pd.Index:
    dates = pd.DatetimeIndex(ticks.view(f"datetime64[{unit}]"))
    if zone is not None:
        tz = zoneinfo.ZoneInfo(zone) if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))
        dates = dates.tz_localize("UTC").tz_convert(tz)
    try:
        return pd.DatetimeIndex(dates, freq=frequency)
    except ValueError:  # its name does not say all, as with a calendar of holidays
        return dates


_INDEX_FROM: dict[str, Callable[..., pd.Index]] = {
    "levels": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "range": pd.RangeIndex,
    "dates": _dates_from,
    "durations": lambda ticks, unit: pd.TimedeltaIndex(ticks.view(f"timedelta64[{unit}]")),
    "periods": lambda ordinals, frequency: pd.PeriodIndex.from_ordinals(ordinals, freq=frequency),
    "categories": lambda *parts: pd.CategoricalIndex(pd.Categorical.from_codes(*parts)),
    "intervals": pd.IntervalIndex.from_arrays,
    "numbers": pd.Index,
    "objects": lambda *labels: pd.Index(list(labels), tupleize_cols=False),
}


def _no_code(*arguments: Any) -> NoReturn:
    raise TypeError(
        "This model was read from a file, which holds its parameters and no code. Pass your model as "
        "load_result(path, model=model), or use model.replace(params=fit.params)."
    )


@functools.cache
def _record_type(name: str, fields: tuple[str, ...]) -> Any:
    """One type for all records that are alike, so that a mean and its variance have the same tree structure."""
    return collections.namedtuple(name if name.isidentifier() else "Record", fields, rename=True)


def _paths(tree: Any) -> list[str]:
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in jax.tree.leaves_with_path(tree)]


@dataclasses.dataclass(frozen=True)
class Decoder:
    """The inverse of ``encode``.

    Attributes:
        fetch: gives an array, from what ``store`` returned for it.
        model: the code for any model whose parameters were stored.
    """

    fetch: Callable[[Any], np.ndarray]
    model: Model | None = None

    def __call__(self, node: Any) -> Any:
        if not isinstance(node, list):
            return node
        match node:
            case ["array", where]:
                return self.fetch(where)
            case ["scalar", where]:
                return self.fetch(where)[()]
            case ["jaxpf", name, dict(contents)] if name in TYPES:
                kind, contents = getattr(jaxpf, name), {field: self(part) for field, part in contents.items()}
                return kind._from_contents(contents) if issubclass(kind, BaseResult) else kind(**contents)
            case ["model", params, circular]:
                return self._model(self(params), self(circular))
            case ["index", names, kind, *parts]:
                return _INDEX_FROM[kind](*map(self, parts)).set_names(self(names))
            case ["label", index]:
                return self(index)[0]
            case ["date", text]:
                return datetime.date.fromisoformat(text)
            case ["dict", *pairs]:
                return {self(key): self(part) for key, part in pairs}
            case ["list", *parts]:
                return list(map(self, parts))
            case ["tuple", *parts]:
                return tuple(map(self, parts))
            case ["record", name, fields, *parts]:
                return _record_type(name, tuple(fields))(*map(self, parts))
        raise ValueError(f"it holds something unknown: {node!r:.60}")

    def _model(self, params: Any, circular: Any) -> Model:
        if self.model is None:
            return Model(_no_code, _no_code, _no_code, params, circular=circular)
        stored, own = _paths(params), _paths(self.model.params)
        if stored != own:
            raise OtherModel(f"has the parameters {', '.join(stored)}, but model has {', '.join(own)}")
        return self.model.replace(
            params=jax.tree.unflatten(jax.tree.structure(self.model.params), jax.tree.leaves(params))
        )


class OtherModel(Exception):
    """The model that was passed has other parameters than the stored one."""
