"""A function of one series, applied to each of a panel's."""

from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxpf import checks, notices
from jaxpf.core.data import Data
from jaxpf.inference.arguments import checked_model, require_model
from jaxpf.inference.label_checks import read_of_step
from jaxpf.inference.series import parts_of
from jaxpf.inference.values import checked_inputs, holds_dates
from jaxpf.model import Model
from jaxpf.panel import Panel, is_panel
from jaxpf.results.labels import labels_of
from jaxpf.results.panels import PanelResult


def _own(what: str, value: Any, name: Hashable, panel: Panel) -> Any:
    if not is_panel(value):
        return value
    if odd := [each for each in (*panel, *value) if (each in panel) != (each in value)]:
        has, lacks = ("observations", what) if odd[0] in panel else (what, "observations")
        raise ValueError(f"{has} has the series {odd[0]!r}, but {lacks} does not. Give both the same names.")
    return value[name]


def _origin(observations: Any) -> str | None:
    """In words, the moment from which a series' ``step.time`` counts. None if its times are given as numbers."""
    if getattr(observations, "origin", None) is not None:
        return f"{observations.time_unit} from {observations.origin}"
    if getattr(observations, "times", None) is not None:
        return None
    labels = labels_of(observations)
    if labels is None or not len(labels.index) or not holds_dates(labels.index[:1]):
        return None
    return f"steps from {labels.index[0]}"


def _remark_on_origins(model: Model, panel: Panel, inputs: Any) -> None:
    """Warn if the model reads ``step.time``, and the same value is another date in another series.

    ``model`` and ``inputs`` are those of the first series.
    """
    names_by_origin = {origin: name for name in reversed(list(panel)) if (origin := _origin(panel[name]))}
    if len(names_by_origin) < 2:
        return
    values, _, inputs = parts_of(next(iter(panel.values())), None, inputs)
    reads = read_of_step(checked_model(model), Data(None, inputs=checked_inputs(inputs, len(values))))
    units = {origin.partition(" from ")[0] for origin in names_by_origin}
    if "time" in reads or ("dt" in reads and len(units) > 1):
        (one, one_name), (other, other_name) = list(names_by_origin.items())[::-1][:2]
        notices.warn(
            f"The model reads the time, which is counted in {one} for the series {one_name!r}, but in {other} for "
            f"{other_name!r}. Give all one origin and unit: read them with read_table's group= or origin=, or pass "
            "times= as a Panel."
        )


def for_each_series(function: Callable[..., Any], key: Any, model: Model, panel: Panel, **options: Any) -> PanelResult:
    """``function(key, model, observations, **options)`` of each series, with its own part of whatever is a panel.

    Series number i, from 0, gets the key ``jax.random.fold_in(key, i)``. Warnings and errors name their series.
    """
    key, params, found = checks.random_key(key), require_model(model).params, {}
    for number, (name, observations) in enumerate(panel.items()):
        own_params = jax.tree.map(lambda node, name=name: _own("params", node, name, panel), params, is_leaf=is_panel)
        own_options = {option: _own(option, value, name, panel) for option, value in options.items()}
        if number == 0 and options.get("times") is None:
            _remark_on_origins(model.replace(params=own_params), panel, own_options.get("inputs"))
        with notices.about(f"series {name!r}"):
            own_key = jax.random.fold_in(key, number)
            found[name] = function(own_key, model.replace(params=own_params), observations, **own_options)
    return PanelResult(found)
