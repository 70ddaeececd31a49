"""The last few pinned problems, so that calling again with one of them costs a snapshot of its code and little else."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxpf import contexts
from jaxpf._tracing import identity, snapshot

T = TypeVar("T")
_MOST_KEPT = 8  # they are searched in turn, since the hash of a tree's structure leaves out its functions


class _Entry(NamedTuple):
    given: Any
    """The problem's structure, which has its very functions, and all else that pinning it depends on."""
    pinned_form: Any
    edits: int
    shared: identity.Shared | None = None
    """None if all the code is a library's, so that nothing was pinned."""
    digest: bytes = b""
    """Of the snapshot."""


_entries: deque[_Entry] = deque(maxlen=_MOST_KEPT)


def pinned_again(tree: T, setting: object, pin: Callable[[], T]) -> T:
    """``pin()``, or what it gave for a tree of the same structure if none of the code has been edited since.

    Only problems whose own functions run are kept, so a copy made from fresh lambdas is not held on to.
    """
    leaves, form = jax.tree.flatten(tree)
    types = [(np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves]
    given = types, setting, contexts.compiled_under(), form
    has_code_in_leaves = any(map(callable, leaves))  # which the structure does not show
    for entry in () if has_code_in_leaves else tuple(_entries):
        if entry.edits == identity.edits_seen() and entry.given == given and _is_unedited(entry, form):
            return tree if entry.shared is None else jax.tree.unflatten(entry.pinned_form, leaves)
    pinned = pin()
    if has_code_in_leaves:
        return pinned
    if pinned is tree and identity.is_fixed(tree):
        _entries.appendleft(_Entry(given, form, identity.edits_seen()))
    elif (shared := identity.shared_from(pinned)) and (found := snapshot.take(form)).complete:
        _entries.appendleft(_Entry(given, jax.tree.structure(pinned), identity.edits_seen(), shared, found.digest))
    return pinned


def _is_unedited(entry: _Entry, form: Any) -> bool:
    if entry.shared is None:
        return True
    found = snapshot.take(form)
    return found.complete and found.digest == entry.digest and entry.shared.has_its_arrays(found)
