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
    shared: identity.Shared
    digest: bytes
    """Of the snapshot."""
    edits: int


_entries: deque[_Entry] = deque(maxlen=_MOST_KEPT)


def pinned_again(tree: T, setting: object, pin: Callable[[], T]) -> T:
    """``pin()``, or what it gave for a tree of the same structure if none of the code has been edited since.

    Only problems whose own functions run are kept, so a copy made from fresh lambdas is not held on to.
    """
    leaves, form = jax.tree.flatten(tree)
    types = [(np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves]
    given = types, setting, contexts.compiled_under(), form
    for entry in tuple(_entries):
        if entry.edits == identity.edits_seen() and entry.given == given and _is_unedited(entry, form):
            return jax.tree.unflatten(entry.pinned_form, leaves)
    pinned = pin()
    shared = None if pinned is tree or any(map(callable, leaves)) else identity.shared_from(pinned)
    if shared is not None and (found := snapshot.take(form)).complete:
        _entries.appendleft(_Entry(given, jax.tree.structure(pinned), shared, found.digest, identity.edits_seen()))
    return pinned


def _is_unedited(entry: _Entry, form: Any) -> bool:
    found = snapshot.take(form)
    return found.complete and found.digest == entry.digest and entry.shared.has_its_arrays(found)
