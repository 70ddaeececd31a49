"""A filter as a pytree: its arrays are the leaves, and all else is part of its structure."""

import dataclasses
from typing import Any

import jax
import numpy as np

_FLATTENED = "_flattened"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """A value that shapes the compiled program, such as a function or a number of moves."""

    value: Any
    kind: type
    """Tells 1 from 1.0, which are equal."""


def _is_static(node: Any) -> bool:
    return isinstance(node, Static)


def statics(tree: Any) -> list[Static]:
    """All such values in a filter."""
    return list(filter(_is_static, jax.tree.leaves(tree, is_leaf=_is_static)))


def _children(record: Any) -> list[Any]:
    """One pytree for each field. JAX may have put any objects in the leaves' places, and those must stay leaves."""
    if _FLATTENED in vars(record):
        return vars(record)[_FLATTENED]

    def sorted_out(name: str, leaf: Any) -> Any:
        if isinstance(leaf, jax.Array | np.ndarray | np.floating | jax.ShapeDtypeStruct) or (
            name in record.traced and np.isscalar(leaf)
        ):
            return leaf
        if getattr(leaf, "__hash__", None) is None:
            raise TypeError(
                f"{type(record).__name__}.{name} holds a {type(leaf).__name__}, which is neither an array nor "
                "hashable. Convert it with jnp.asarray, or to a tuple."
            )
        return Static(leaf, type(leaf))

    return [
        jax.tree.map(lambda leaf, name=name: sorted_out(name, leaf), getattr(record, name)) for name in _names(record)
    ]


def _names(record: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(record)]


def register(cls: type) -> None:
    """Make a dataclass such a pytree."""

    def flatten_with_keys(record: Any) -> tuple[list[Any], None]:
        return list(zip(map(jax.tree_util.GetAttrKey, _names(record)), _children(record), strict=True)), None

    def unflatten(_: None, children: Any) -> Any:
        record: Any = object.__new__(cls)
        values = jax.tree.map(lambda node: node.value if _is_static(node) else node, list(children), is_leaf=_is_static)
        vars(record).update(zip(_names(cls), values, strict=True), **{_FLATTENED: list(children)})
        return record

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, lambda record: (_children(record), None))
