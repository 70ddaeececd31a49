"""Marks for XLA's compiler. They come from an experimental part of JAX, and change only speed."""

from typing import Any

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]

CAN_MARK = set_xla_metadata is not None


def marked(value: Any, **marks: Any) -> Any:
    """``value``, with the marks on the operation that made it, if this JAX has a way to put them there."""
    return set_xla_metadata(value, **marks) if CAN_MARK else value
