"""All that some Python code can read, as it is now: its globals, closures, attributes and arrays.

Tracing a model takes from 5 ms to a second, and a snapshot a tenth of a millisecond. While a complete snapshot stays
the same, so does the trace. A snapshot decides nothing else: code that it cannot follow is traced at every call.

``pickle`` does the walking, since every kind of object tells it its state. The bytes are hashed, and never loaded.
"""

import dis
import functools
import hashlib
import io
import itertools
import pickle
import re
import sys
import types
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

# Libraries whose functions depend on their arguments alone. Any other package is followed as the user's own code is.
_PURE = frozenset(
    {"jaxpf", "jax", "jaxlib", "numpy", "scipy", "ml_dtypes", "pandas", "pyarrow", "xarray"}
    | {"numpyro", "distrax", "tensorflow_probability", "chex", "optax", "diffrax", "equinox", "flax"}
    | {"builtins", "math", "cmath", "operator", "_operator", "functools", "_functools", "itertools", "collections"}
    | {"_collections", "types", "typing", "dataclasses", "enum", "abc", "copy", "copyreg", "contextlib", "reprlib"}
    | {"numbers", "fractions", "statistics", "warnings", "_thread"}
)
# Names by which code reaches files, or variables that it does not name.
_LOOKS_OUTSIDE = re.compile(
    r"(open|load|read)(_\w+|txt|mat|lines?)?|fromfile|genfromtxt|memmap|globals|__import__|eval|exec|input"
)
_BY_COMPUTED_NAME = frozenset({"getattr", "vars", "__dict__", "attrgetter"})
_DERIVATIVE_RULES = frozenset({"custom_jvp", "custom_vjp", "custom_gradient", "custom_vmap"})
_MOST_PARTS = 400  # functions and classes. To follow more takes longer than to trace
_WRAPPERS: Any = type(jax.jit(abs)), type(functools.cache(abs))


class Snapshot(NamedTuple):
    """What was found. Equal digests mean equal contents only within one process."""

    digest: bytes
    complete: bool
    """Whether the code can read nothing else."""
    has_users_code: bool
    has_derivative_rules: bool
    """Whether the user's code defines any. A trace does not show what they do."""
    arrays: list[tuple[np.ndarray, bytes]]
    """The NumPy arrays, each with the digest of its contents."""
    parts: list[tuple[Any, Any]]
    """The functions, classes and callable objects, each with a summary of what it reads directly."""


class Notes:
    """A value for each of some objects, for as long as the object lives. The objects need not be hashable."""

    def __init__(self) -> None:
        self._notes: dict[int, tuple[Any, Any]] = {}

    def get(self, subject: Any) -> Any:
        """The note on ``subject``, or None."""
        return self._notes.get(id(subject), (None, None))[1]

    def put(self, subject: Any, note: Any) -> None:
        """Keep a note, if ``subject`` can be referred to weakly."""
        place, notes = id(subject), self._notes
        if type(subject).__weakrefoffset__:
            notes[place] = weakref.ref(subject, lambda _: notes.pop(place, None)), note


_serials, _next_serial = Notes(), itertools.count(1)


def serial(subject: Any) -> int:
    """A number for an object. Unlike its ``id``, no later object gets it."""
    if (number := _serials.get(subject)) is None:
        _serials.put(subject, number := next(_next_serial))
    return number


def array_digest(array: np.ndarray) -> bytes:
    """Of the type, the shape and every bit."""
    digest = hashlib.sha256(f"{array.dtype}{array.shape}".encode())
    digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.digest()


def _package(module: Any) -> str:
    return module.partition(".")[0] if isinstance(module, str) else ""


def _is_library(module: Any) -> bool:
    return _package(module) in _PURE or _package(module) in sys.stdlib_module_names


def library_name(value: Any) -> str | None:
    """The name under which a library exports a function or a class, if one does."""
    module = getattr(value, "__module__", None)
    if not _is_library(module):
        return None
    name = getattr(value, "__name__", None)
    if isinstance(value, type):
        is_all_librarys = all(_is_library(kind.__module__) for kind in value.__mro__)
        return f"{module}.{value.__qualname__}" if is_all_librarys else None
    exported = isinstance(name, str) and getattr(sys.modules.get(str(module)), name, None) is value
    return f"{module}.{name}" if exported else None


class _Code(NamedTuple):
    digest: bytes
    variables: tuple[str, ...]
    """The globals that it loads."""
    imports: tuple[str, ...]
    names: frozenset[str]
    """Of globals and attributes."""


_codes = Notes()


def _read(code: types.CodeType) -> _Code:
    """A function's code, with that of the functions inside it."""
    if (known := _codes.get(code)) is not None:
        return known
    inner = [_read(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)]
    constants = [constant for constant in code.co_consts if not isinstance(constant, types.CodeType)]
    instructions = list(dis.get_instructions(code))
    variables = [each.argval for each in instructions if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    imports = [each.argval for each in instructions if each.opname == "IMPORT_NAME"]
    signature = code.co_varnames, code.co_argcount, code.co_kwonlyargcount, code.co_flags
    content = code.co_code, constants, code.co_names, signature, [each.digest for each in inner]
    found = _Code(
        hashlib.sha256(repr(content).encode()).digest(),
        tuple(sorted({*variables, *(name for each in inner for name in each.variables)})),
        tuple(sorted({*imports, *(name for each in inner for name in each.imports)})),
        frozenset(code.co_names).union(*(each.names for each in inner)),
    )
    _codes.put(code, found)
    return found


def _content(cell: types.CellType) -> Any:
    try:
        return [cell.cell_contents]
    except ValueError:  # its variable has no value yet
        return []


class _Walk:
    """Digests each function, class and callable object apart, so that cycles end and an edit can be placed."""

    def __init__(self) -> None:
        self.complete, self.has_users_code = True, False
        self.names: set[str] = set()
        self.modules: dict[int, types.ModuleType] = {}
        self.arrays: dict[int, tuple[np.ndarray, bytes]] = {}
        self.parts: list[Any] = []
        self._places: dict[int, int] = {}
        self._met: list[Any] = []

    def digest(self, value: Any) -> tuple[bytes, list[int]]:
        """Of a value without the parts that it refers to; and the places of those in ``parts``."""
        buffer, self._met = io.BytesIO(), []
        try:
            _Pickler(buffer, self.reduced).dump(value)
        except Exception:  # an object's own way to give its state may raise anything
            self.complete = False
        for part in self._met:
            if self._places.setdefault(id(part), len(self.parts)) == len(self.parts):
                self.parts.append(part)
        return hashlib.sha256(buffer.getbuffer()).digest(), [self._places[id(part)] for part in self._met]

    def reduced(self, value: Any) -> Any:
        """What stands for an object that is not a number, a string or a plain container."""
        if isinstance(value, jax.Array):  # which cannot change
            self.complete &= not isinstance(value, jax.core.Tracer)
            return serial(value)
        if type(value) is np.ndarray and not value.dtype.hasobject:
            if id(value) not in self.arrays:
                self.arrays[id(value)] = value, array_digest(value)
            return self.arrays[id(value)][1]
        if isinstance(value, types.ModuleType):
            self._note_package(value.__name__)
            if not _is_library(value.__name__):
                self.modules[id(value)] = value
            return value.__name__
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, staticmethod | classmethod | functools.cached_property):
            return [getattr(value, "func", None) or value.__func__]  # type: ignore[union-attr]
        if isinstance(value, types.MappingProxyType):
            return dict(value)
        if isinstance(value, types.MethodType):
            return value.__func__, value.__self__
        if not callable(value):
            return self._state(value)
        if name := library_name(value):
            self._note_package(name)
            return name
        self._met.append(value)
        return "a part"

    def contents(self, part: Any) -> Any:
        """What a part reads directly."""
        if isinstance(part, types.FunctionType):
            return self._of_function(part)
        if isinstance(part, type):
            self.has_users_code = True
            return part.__qualname__, part.__bases__, {n: v for n, v in vars(part).items() if _is_behaviour(n, v)}
        if isinstance(part, jax.custom_jvp | jax.custom_vjp):
            self.names.add("custom_jvp")
        return part.__wrapped__ if isinstance(part, _WRAPPERS) else self._state(part)

    def _of_function(self, function: types.FunctionType) -> Any:
        code, scope = _read(function.__code__), function.__globals__
        own = code.digest, function.__defaults__, function.__kwdefaults__, [*map(_content, function.__closure__ or ())]
        if _is_library(scope.get("__name__")):
            self._note_package(scope["__name__"])
            return own
        self.has_users_code = True
        self.names |= code.names
        imported = [sys.modules.get(name) for name in code.imports]
        self.complete &= None not in imported
        return own, vars(function), imported, {name: scope[name] for name in code.variables if name in scope}

    def _state(self, value: Any) -> Any:
        kind = type(value)
        if not _is_library(kind.__module__):  # whose state for pickle may leave something out
            ways = "__getstate__", "__reduce__", "__reduce_ex__"
            self.complete &= not any(isinstance(getattr(kind, way), types.FunctionType) for way in ways)
        try:
            state = value.__reduce_ex__(4)
        except Exception:
            state = None
        if isinstance(state, tuple):
            return kind, [list(each) if hasattr(each, "__next__") else each for each in state]
        # Pickle refers to a constant by its name.
        self.complete &= state is not None and _package(getattr(value, "__module__", kind.__module__)) in _PURE
        return id(value), getattr(value, "__dict__", None)

    def _note_package(self, name: str) -> None:
        """The rest of the standard library reads clocks, files and the environment."""
        self.complete &= _package(name) in _PURE or not _is_library(name)


def _is_behaviour(name: str, value: Any) -> bool:
    """Whether an entry of a class is a method or a setting, and not Python's own bookkeeping."""
    if name.startswith("__"):
        return isinstance(value, types.FunctionType) and name not in ("__repr__", "__annotate_func__")
    return name != "_abc_impl" and not isinstance(value, types.MemberDescriptorType | types.GetSetDescriptorType)


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, reduced: Callable[[Any], Any]) -> None:
        super().__init__(file, 4)
        self._reduced = reduced

    def reducer_override(self, value: Any) -> Any:
        # As its state, what stands for an object may refer back to the object.
        return NotImplemented if value is list else (list, (), [self._reduced(value)])


def take(value: Any) -> Snapshot:
    """A snapshot of a value and of all the code that it leads to."""
    walk, attributes = _Walk(), dict[tuple[int, str], bytes]()
    whole, found = [walk.digest(value)], list[tuple[bytes, list[int]]]()
    while len(found) < _MOST_PARTS:
        if len(found) < len(walk.parts):
            found.append(walk.digest(walk.contents(walk.parts[len(found)])))
            continue
        # A module can be handed from function to function. So any name in any of them may be read from it.
        named = [(place, name) for place, module in walk.modules.items() for name in walk.names & vars(module).keys()]
        if not (unread := sorted((pair for pair in named if pair not in attributes), key=lambda pair: pair[1])):
            break
        for place, name in unread:
            whole.append(walk.digest((name, vars(walk.modules[place])[name])))
            attributes[place, name] = whole[-1][0]

    names = walk.names
    looks_outside = any(map(_LOOKS_OUTSIDE.fullmatch, names))
    unnamed = bool(walk.modules and names & _BY_COMPUTED_NAME)
    of_modules = frozenset(attributes.values())
    return Snapshot(
        digest=hashlib.sha256(repr((whole, found)).encode()).digest(),
        complete=walk.complete and len(found) < _MOST_PARTS and not looks_outside and not unnamed,
        has_users_code=walk.has_users_code,
        has_derivative_rules=bool(names & _DERIVATIVE_RULES),
        arrays=list(walk.arrays.values()),
        parts=[
            (part, (digest, [id(walk.parts[place]) for place in places], of_modules))
            for part, (digest, places) in zip(walk.parts, found, strict=False)
        ],
    )
