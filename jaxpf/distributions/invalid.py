"""Draws that must not be used: NaN, and its stand-in among the integers, which is their most negative value."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf._kernels.vectors import elementwise, total


def _stand_in(dtype: Any) -> Any:
    return jnp.iinfo(dtype).min if dtype in (jnp.int32, jnp.int64) else None


def _is_undefined(leaf: jax.Array) -> jax.Array:
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return jnp.isnan(leaf)
    return jnp.zeros(leaf.shape, bool) if _stand_in(leaf.dtype) is None else leaf == _stand_in(leaf.dtype)


def is_invalid(leaf: jax.Array) -> jax.Array:
    """Where a draw is NaN, infinite, or the integers' stand-in for those."""
    return ~jnp.isfinite(leaf) if jnp.issubdtype(leaf.dtype, jnp.inexact) else _is_undefined(leaf)


def any_undefined(tree: Any) -> jax.Array:
    """Whether any entry is NaN or its stand-in. A function may rightly turn an infinity into a number."""
    flags = [total(elementwise(_is_undefined, jnp.asarray(leaf))).astype(bool) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.logical_or, flags, jnp.array(False))


def only_if(valid: jax.Array, value: jax.Array) -> jax.Array:
    """``value``, or an invalid one where ``valid`` is false. It makes no NaN that it does not return."""
    if jnp.issubdtype(value.dtype, jnp.inexact):
        flag = valid.astype(value.dtype)
        return elementwise(jnp.add, value, flag / flag - 1)
    return value if _stand_in(value.dtype) is None else jnp.where(valid, value, _stand_in(value.dtype))


def all_only_if(valid: jax.Array, tree: Any) -> Any:
    """``only_if`` for each leaf, with one flag for all."""
    return jax.tree.map(lambda leaf: elementwise(only_if, valid, jnp.asarray(leaf)), tree)


def nan_if_negative(value: jax.Array) -> jax.Array:
    """0 or NaN, to add to a draw. It compares nothing, since gradients take a comparison in a draw for a jump."""
    return jnp.sqrt(lax.stop_gradient(jnp.minimum(value, 0)))


def cast(leaf: jax.Array, dtype: Any) -> jax.Array:
    """``leaf.astype(dtype)``, which stays invalid if it was."""
    if leaf.dtype == dtype:
        return leaf.astype(dtype)
    return only_if(~_is_undefined(leaf), leaf.astype(dtype))
