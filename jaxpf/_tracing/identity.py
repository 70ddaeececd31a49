"""Code is what it traces to now, and not which Python object it is.

JAX keeps a compiled program for a function object. It would miss an edit to a global that the function reads, and
compile again for a new lambda that does the same. So each call swaps the functions of its problem for ``Pinned`` ones,
which are equal exactly if the problems trace alike. Every ``jit`` and every cache after that is right as it stands.

All equal ``Pinned`` functions run the code that first traced that way. Before a call shares it, that code is checked to
be unedited, since JAX may trace it again at any time, as it does for a derivative rule.
"""

import dataclasses
import functools
import threading
import types
import uuid
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxpf import contexts
from jaxpf._tracing import snapshot
from jaxpf._tracing.digests import Trace
from jaxpf.records import Record

T = TypeVar("T")
_MOST_KEPT = 256  # identities, and snapshots whose identity is known: twice the filters whose programs are kept
_PLAIN = frozenset({type(None), bool, int, float, str, frozenset, np.ndarray})


class Identity(NamedTuple):
    """What the functions of one problem share."""

    token: str
    """Equal for problems that may share compiled programs."""
    digest: str
    """Of the trace. Equal digests may have other tokens, as in another process."""
    closes_over_tracers: bool


class Pinned:
    """One of a problem's functions. ``__wrapped__`` is the one that the user gave."""

    def __init__(self, identity: Identity, place: int, given: Callable[..., Any], run: Callable[..., Any]) -> None:
        self.identity, self._place, self.__wrapped__, self._run = identity, place, given, run

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._run(*arguments, **options)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pinned) and (self.identity, self._place) == (other.identity, other._place)

    def __hash__(self) -> int:
        return hash((self.identity, self._place))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__wrapped__, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return Pinned, (self.identity, self._place, self.__wrapped__, self.__wrapped__)

    def __repr__(self) -> str:
        return repr(self.__wrapped__)


def is_own(value: Any) -> bool:
    """Whether jaxpf defines the class of ``value``, and all that it inherits from."""
    return all(kind.__module__.startswith("jaxpf.") for kind in type(value).__mro__[:-1]) and type(value) is not object


def _is_container(node: Any) -> bool:
    return isinstance(node, Record) or (dataclasses.is_dataclass(node) and is_own(node) and not callable(node))


def _fields(node: Any) -> dict[str, Any]:
    """Those that may hold code. A model's parameters and their constraints are data, and are left alone."""
    found = {}
    for name in node.__dataclass_fields__:  # which names class variables too
        value = vars(node).get(name)
        if type(value) not in _PLAIN and not (name in ("params", "constraints") and _is_own_field(node, name)):
            found[name] = value
    return found


def _is_own_field(owner: Any, name: str) -> bool:
    declaring = (kind for kind in type(owner).__mro__ if name in getattr(kind, "__dataclass_fields__", ()))
    return list(declaring)[-1].__module__.startswith("jaxpf.")


def _is_function(value: Any, owner: Any, name: str) -> bool:
    if not callable(value) or isinstance(value, type | Record) or owner is None:
        return False
    if isinstance(value, Pinned):
        return True
    if not _is_own_field(owner, name):  # the user's methods may use a callable object in other ways too
        return type(value) in (types.FunctionType, types.MethodType, functools.partial)
    is_static = not isinstance(owner, Record) or owner._is_static(owner.__dataclass_fields__[name])  # type: ignore[attr-defined]
    return is_static or jax.tree_util.all_leaves([value])


def _swapped(node: Any, swap: Callable[[Any, str, Any], Any], owner: Any = None, name: str = "") -> Any:
    """``node`` with ``swap(owner, name, function)`` for each function in a field, at any depth."""
    if _is_function(node, owner, name):
        return swap(owner, name, node)
    if type(node) is tuple or type(node) is list:
        items = [_swapped(each, swap, owner, name) for each in node]
        return node if all(new is old for new, old in zip(items, node, strict=True)) else type(node)(items)
    if not _is_container(node):
        return node
    found = [(name, old, _swapped(old, swap, node, name)) for name, old in _fields(node).items()]
    if changes := {name: new for name, old, new in found if new is not old}:
        values = {name: value for name, value in vars(node).items() if name != "_flattened"}  # a filter's memo
        node = object.__new__(type(node))
        vars(node).update(values | changes)
    return node


def functions_of(tree: Any) -> list[tuple[Any, str, Any]]:
    """Each function in the fields of some records, after the record that holds it and its field's name."""
    found: list[tuple[Any, str, Any]] = []

    def note(owner: Any, name: str, function: Any) -> Any:
        found.append((owner, name, function))
        return function

    _swapped(tree, note)
    return found


def other_code(node: Any, owner: Any = None, name: str = "") -> list[Any]:
    """What holds code besides those functions: instances of the user's subclasses, and callable pytrees."""
    if type(node) is tuple or type(node) is list:
        return [found for each in node for found in other_code(each, owner, name)]
    if not _is_container(node):
        return [node] if callable(node) and not _is_function(node, owner, name) else []
    inside = [found for name, value in _fields(node).items() for found in other_code(value, node, name)]
    return inside if is_own(node) else [node, *inside]


def unpinned(tree: T) -> T:
    """``tree`` with the user's own functions again, for a result that hands it back."""
    return _swapped(tree, lambda _, __, function: function.__wrapped__ if isinstance(function, Pinned) else function)


def identity_of(tree: Any) -> Identity:
    """Of a pinned tree. It is blank if all the code is a library's."""
    found = (each.identity for *_, each in functions_of(tree) if isinstance(each, Pinned))
    return next(found, Identity("", "", False))


class _Key(NamedTuple):
    digest: str
    rest: Any
    tracers: tuple[int, ...] = ()


class Shared(NamedTuple):
    """The code that runs for all that trace as it did."""

    identity: Identity
    functions: list[Any]
    arrays: list[tuple[np.ndarray, bytes]]
    """A trace that JAX has kept refers to these, and holds no copy."""

    def has_its_arrays(self, found: snapshot.Snapshot) -> bool:
        """Whether none has been written to. ``found`` saves hashing those that it has."""
        now = {id(array): digest for array, digest in found.arrays}
        return all((now.get(id(array)) or snapshot.array_digest(array)) == digest for array, digest in self.arrays)


_keys: OrderedDict[Hashable, _Key] = OrderedDict()
_shared: OrderedDict[_Key, Shared] = OrderedDict()
_last_seen, _lock = snapshot.Notes(), threading.RLock()
_edits = 0


def edits_seen() -> int:
    """How often some code or array has been found changed."""
    return _edits


def shared_from(tree: Any) -> Shared | None:
    """The kept code of a pinned tree, if it is that tree's own and not an earlier one's."""
    functions = [function for *_, function in functions_of(tree)]
    if not functions or any(each._run is not each.__wrapped__ for each in functions):
        return None
    with _lock:
        return next((shared for shared in reversed(_shared.values()) if shared.identity == functions[0].identity), None)


def _keep(table: OrderedDict[Any, T], key: Hashable, value: T) -> T:
    table[key] = value
    table.move_to_end(key)
    if len(table) > _MOST_KEPT:
        table.popitem(last=False)
    return value


def _show_edits_to_jax(found: snapshot.Snapshot, called_directly: list[Any]) -> None:
    """JAX has two caches of its own that would hide an edit from a new trace."""
    global _edits
    for array, digest in found.arrays:
        if (before := _last_seen.get(array)) != digest:
            _edits += before is not None
            _last_seen.put(array, digest)
            _refresh_narrowed_copy(array)
    # It keeps the trace of a function that is the body of a loop or a branch, or is under the user's own jit.
    for part, summary in found.parts:
        if hasattr(part, "__wrapped__") or not any(part is each for each in called_directly):
            if _last_seen.get(part) not in (None, summary):
                _edits += 1
                contexts.forget_traces()
            _last_seen.put(part, summary)


def _refresh_narrowed_copy(array: np.ndarray) -> None:
    """JAX makes one 32-bit copy of a 64-bit array, and uses it for as long as any trace refers to it."""
    is_number = array.dtype.kind in "iufc" and array.dtype.isnative
    if is_number and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
        traced = jax.make_jaxpr(lambda: array)()
        for narrowed in (*traced.consts, *(getattr(result, "val", None) for result in traced.jaxpr.outvars)):
            if isinstance(narrowed, np.ndarray) and narrowed.flags.writeable:
                with np.errstate(over="ignore"):
                    np.copyto(np.asarray(narrowed), array, "unsafe")


def _key_of(tree: Any, found: snapshot.Snapshot, trial: Callable[[Any], Trace], setting: Hashable) -> _Key:
    """From the trace of ``tree``, unless the same snapshot has been traced before."""
    functions = functions_of(tree)
    _show_edits_to_jax(found, [function for *_, function in functions])
    leaves = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in jax.tree.leaves(tree))
    known: Any = found.digest, leaves, setting, contexts.compiled_under()
    if found.complete and known in _keys:
        return _keep(_keys, known, _keys[known])
    places = tuple((type(owner), name) for owner, name, _ in functions)
    given = [function for *_, function in functions]
    others = [each if jax.tree_util.all_leaves([each]) else jax.tree.structure(each) for each in other_code(tree)]
    try:
        trace = trial(tree)
    except Exception:  # the filter itself will say what is wrong, in its own words
        return _Key("", (found.digest if found.complete else uuid.uuid4().hex, places, leaves, setting))
    # What the trace does not show has to be the same in Python: in its contents, or else as the very same objects.
    unseen = snapshot.take((given, others)).digest if trace.is_opaque or found.has_derivative_rules else None
    objects = tuple(given) if trace.has_side_effects or (unseen and not found.complete) else None
    key = _Key(trace.digest, (trace.structure, places, unseen, objects), tuple(map(snapshot.serial, trace.tracers)))
    return _keep(_keys, known, key) if found.complete and not key.tracers else key


def _is_unedited(shared: Shared, key: _Key, found: snapshot.Snapshot, tree: Any, *trial: Any) -> bool:
    if not shared.has_its_arrays(found):
        return False
    theirs = _with_functions(tree, shared.functions)
    return theirs is tree or _key_of(theirs, snapshot.take(jax.tree.structure(theirs)), *trial) == key


def _with_functions(tree: T, functions: list[Any]) -> T:
    following = iter(functions)
    return _swapped(tree, lambda *_: next(following))


def is_fixed(tree: Any) -> bool:
    """Whether all the code is a library's, in forms that are equal wherever they do the same."""

    def is_plain(function: Any) -> bool:
        has_settings = dataclasses.is_dataclass(function) and is_own(function)
        return has_settings and all(isinstance(value, int | float | str) for value in vars(function).values())

    functions = (function for *_, function in functions_of(tree))
    return all(snapshot.library_name(each) or is_plain(each) for each in functions) and not other_code(tree)


def pinned(tree: T, trial: Callable[[T], Trace], setting: Hashable = ()) -> T:
    """``tree`` with its functions swapped for ones that compare by what all its code traces to now.

    Args:
        tree: a pytree of records. It may have been pinned before.
        trial: traces all the code of a tree like this one, in every way in which it is used.
        setting: whatever else ``trial`` depends on, such as the shapes of the data.
    """
    tree = unpinned(tree)
    given, found = [function for *_, function in functions_of(tree)], snapshot.take(jax.tree.structure(tree))
    with _lock:
        key = _key_of(tree, found, trial, setting)
        if key.tracers:  # which must not outlive their trace
            shared = Shared(Identity(str(hash(key)), key.digest, True), given, [])
        else:
            shared = _shared.get(key)  # type: ignore[assignment]
            if shared is None or not _is_unedited(shared, key, found, tree, trial, setting):
                shared = Shared(Identity(uuid.uuid4().hex, key.digest, False), given, found.arrays)
            _keep(_shared, key, shared)
    pairs = enumerate(zip(given, shared.functions, strict=True))
    return _with_functions(tree, [Pinned(shared.identity, place, *pair) for place, pair in pairs])
