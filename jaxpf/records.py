"""Immutable dataclasses that are pytrees."""

import dataclasses
import functools
from typing import Any, Self, TypeAlias, dataclass_transform

import jax

PyTree: TypeAlias = Any
"""An array, or dicts, tuples and lists of arrays. Python's types cannot say more."""


def static(**options: Any) -> Any:
    """A field that is part of the pytree's structure: it is hashable, and a new value compiles anew."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Record:
    """Each subclass becomes a frozen dataclass and a pytree. ``__post_init__`` runs for users, not for JAX."""

    def __init_subclass__(cls, kw_only: bool = False) -> None:
        dataclasses.dataclass(frozen=True, eq=False, kw_only=kw_only, repr=False)(cls)

        @functools.cache
        def names() -> tuple[tuple[str, ...], tuple[str, ...]]:
            """The static and the traced fields. Not read sooner: cloudpickle makes a class first, then fills it."""
            fields = dataclasses.fields(cls)  # type: ignore[arg-type]
            fixed = tuple(field.name for field in fields if cls._is_static(field))
            return fixed, tuple(field.name for field in fields if field.name not in fixed)

        def flatten(record: Any) -> tuple[list[Any], tuple[Any, ...]]:
            fixed, traced = names()
            return [getattr(record, name) for name in traced], tuple(getattr(record, name) for name in fixed)

        def flatten_with_keys(record: Any) -> tuple[list[Any], tuple[Any, ...]]:
            leaves, constants = flatten(record)
            return list(zip(map(jax.tree_util.GetAttrKey, names()[1]), leaves, strict=True)), constants

        def unflatten(constants: tuple[Any, ...], leaves: Any) -> Any:
            record, (fixed, traced) = object.__new__(cls), names()
            record.__dict__.update(zip(fixed + traced, (*constants, *leaves), strict=True))
            return record

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    @classmethod
    def _is_static(cls, field: dataclasses.Field[Any]) -> bool:
        return field.metadata.get("static", False)

    def __repr__(self) -> str:
        fields = [field for field in dataclasses.fields(self) if field.repr]  # type: ignore[arg-type]
        return f"{type(self).__name__}({', '.join(f'{f.name}={getattr(self, f.name)!r}' for f in fields)})"

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]
