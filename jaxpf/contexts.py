"""The JAX settings that jaxpf's own code runs under. They hold inside a call, and never beyond it."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

# Making a context changes the key of every jit. So all are made here, which loads with a model, before a user's trace.
table_listener = jax.make_user_context(default_value=None)
"""Within ``table_listener(function)``, what is traced calls ``function(span, time)`` whenever it reads a covariate
table. The context is part of the key of ``jit``'s cache, so those calls never get into a filter's program."""
_edition = jax.make_user_context(0)  # JAX reuses a function's trace only under the same value
_edits = 0


def forget_traces() -> None:
    """Have JAX trace anew each function that a model calls, because one of them has been edited."""
    global _edits
    _edits += 1


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """For code that traces a filter or a model. It can decorate a function too.

    Matrix products are in full precision unless the user has chosen another: accelerators would round their factors
    to three digits. Counts mix with floats and scalars with particles, whatever the user's own code allows itself.
    """
    precision = jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")
    with precision, jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"), _edition(_edits):
        yield


@contextlib.contextmanager
def marks_allowed() -> Iterator[None]:
    """For code that runs a filter. NaN marks what is missing and minus infinity marks padding: neither is a fault."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def on_mesh_of(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """Where values are sharded over a mesh with explicit axes, new arrays have to be made on that mesh too."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    meshes = [mesh for mesh in meshes if not mesh.empty]
    if meshes and jax.sharding.get_abstract_mesh().empty:
        return jax.sharding.use_abstract_mesh(meshes[0])
    return contextlib.nullcontext()


_SHAPING = (
    jax.enable_x64,
    jax.default_matmul_precision,
    jax.threefry_partitionable,
    jax.default_prng_impl,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.debug_key_reuse,
)
_nothing = jax.jit(lambda: False)


def is_staging() -> bool:
    """Whether the caller is being traced, even if none of its arguments is, or has turned ``jit`` off."""
    return not isinstance(found := _nothing(), jax.Array) or isinstance(found, jax.core.Tracer)


def compiled_under() -> tuple[object, ...]:
    """The caller's settings that change what jaxpf compiles."""
    return tuple(setting.value for setting in _SHAPING)
