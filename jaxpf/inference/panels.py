"""A function of one series, applied to each of a panel's."""

from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxpf import checks, notices
from jaxpf.inference.arguments import require_model
from jaxpf.model import Model
from jaxpf.panel import Panel, is_panel
from jaxpf.results.panels import PanelResult


def _own(what: str, value: Any, name: Hashable, panel: Panel) -> Any:
    if not is_panel(value):
        return value
    if odd := [each for each in (*panel, *value) if (each in panel) != (each in value)]:
        has, lacks = ("observations", what) if odd[0] in panel else (what, "observations")
        raise ValueError(f"{has} has the series {odd[0]!r}, but {lacks} does not. Give both the same names.")
    return value[name]


def for_each_series(function: Callable[..., Any], key: Any, model: Model, panel: Panel, **options: Any) -> PanelResult:
    """``function(key, model, observations, **options)`` of each series, with its own part of whatever is a panel.

    Series number i, from 0, gets the key ``jax.random.fold_in(key, i)``. Warnings and errors name their series.
    """
    key, params, found = checks.random_key(key), require_model(model).params, {}
    for number, (name, observations) in enumerate(panel.items()):
        own_params = jax.tree.map(lambda node, name=name: _own("params", node, name, panel), params, is_leaf=is_panel)
        own_options = {option: _own(option, value, name, panel) for option, value in options.items()}
        with notices.about(f"series {name!r}"):
            own_key = jax.random.fold_in(key, number)
            found[name] = function(own_key, model.replace(params=own_params), observations, **own_options)
    return PanelResult(found)
