"""Models and controllers, from a built-in name or a user's file."""

import dataclasses
import importlib
import inspect
import linecache
import pathlib
import sys
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpf import control, models
from jaxpf.cli.arguments import CONTROLLERS
from jaxpf.cli.settings import Settings, flag, spelled
from jaxpf.cli.sources import source_of
from jaxpf.control import Controller
from jaxpf.core.filter import Filter
from jaxpf.model import Model


def _run_file(path: pathlib.Path) -> types.ModuleType:
    """Run a file as a module that can import its neighbours."""
    location = path.resolve()
    module = sys.modules[f"_jaxpf_{location.stem}"] = types.ModuleType(f"_jaxpf_{location.stem}")
    module.__file__ = str(location)
    _search_last(location.parent)
    linecache.checkcache(module.__file__)
    exec(compile(path.read_bytes(), module.__file__, "exec"), vars(module))
    return module


def _search_last(folder: pathlib.Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))  # last, so that a neighbour called random.py breaks no library


def _import(dotted: str) -> types.ModuleType:
    """An installed module, or one under the current folder."""
    _search_last(pathlib.Path.cwd())
    try:
        return importlib.import_module(dotted)
    except ModuleNotFoundError as error:
        if not f"{dotted}.".startswith(f"{error.name}."):  # the module is there, and one of its imports is not
            raise
        raise ValueError(f"there is no file or module {dotted}. Check the name.") from None


def from_source(path: pathlib.Path, name: str) -> Any:
    """One of the names that a file defines, or a module such as ``package.filters``."""
    if path.is_file():
        module = _run_file(path)
    elif path.suffix != ".py" and all(part.isidentifier() for part in str(path).split(".")):
        module = _import(str(path))
    else:
        raise ValueError(f"there is no file {path}. Check the path.")
    if not hasattr(module, name):
        own = [
            key
            for key, value in vars(module).items()
            if isinstance(value, Model | Controller | Filter) or getattr(value, "__module__", None) == module.__name__
        ]
        raise ValueError(f"{path} defines no {name!r}. Write {path}:NAME with one of: {', '.join(own) or 'nothing'}.")
    return getattr(module, name)


def like(name: str, value: Any, example: Any) -> Any:
    """``value`` as the kind of number that ``example`` is, so that "--scale 2" is a float."""
    if isinstance(example, bool) and not isinstance(value, bool):
        raise ValueError(f"{flag(name)} must be true or false, not {value!r}.")
    if np.asarray(example).dtype.kind not in "fiu":
        return value
    try:
        array = np.asarray(value, float)
    except (ValueError, TypeError):
        array = np.array(np.nan)
    if np.isnan(array).any() or isinstance(value, tuple | bool):
        raise ValueError(f"{flag(name)} must be a number such as 0.5 or a list such as [1,2], not {value!r}.")
    if np.asarray(example).dtype.kind != "f" and (np.mod(array, 1) == 0).all():
        array = array.astype(int)
    return array if array.ndim else array.item()


def call(factory: Callable[..., Any], what: str, owner: str, settings: Settings, **defaults: Any) -> Any:
    """Call a function or a class with the options that it has arguments for."""
    arguments = {
        name: argument.default
        for name, argument in inspect.signature(factory).parameters.items()
        if argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
    }
    values = {name: value for name, value in defaults.items() if name in arguments}
    for name, value in settings.take(owner, arguments).items():
        values[name] = like(name, value, arguments[name])
    for name, default in arguments.items():
        if default is inspect.Parameter.empty and name not in values:
            option = flag(f"{owner}.{name}" if flag(name) in settings.args.flags else name)
            raise ValueError(f"{what} needs a value for {name}. Add {option} VALUE.")
    return factory(**values)


def parameters(model: Model) -> dict[str, Any]:
    """The leaves of the model's ``params``, with dots in the names of nested ones."""
    leaves = jax.tree.leaves_with_path(model.params)
    return {jax.tree_util.keystr(path, simple=True, separator=".") or "params": leaf for path, leaf in leaves}


def load_model(spec: str, settings: Settings) -> Model:
    """The model, with the parameters that the options give."""
    if source := source_of(spec):
        model = from_source(source[0], source[1] or "model")
    elif spelled(spec.lower()) in models.__all__:
        model = getattr(models, spelled(spec.lower()))
    else:
        raise ValueError(f"there is no model {spec!r}. Give FILE.py:NAME, or one of {', '.join(models.__all__)}.")
    if callable(model):
        model = call(model, spec, "params", settings)
    if not isinstance(model, Model):
        raise TypeError(
            f"{spec} must be a jaxpf.Model or a function that returns one, but gives {type(model).__name__}."
        )
    values = parameters(model)
    changes = settings.take("params", [name for name in values if spelled(name) not in settings.offered["params"]])
    values |= {name: like(name, value, values[name]) for name, value in changes.items()}
    return model.replace(params=jax.tree.unflatten(jax.tree.structure(model.params), values.values()))


def load_particles(spec: str, settings: Settings, assess: bool, **defaults: Any) -> int | Controller:
    """A count or a controller. With ``assess``, a count becomes ``Fixed``, which gives a verdict."""
    try:
        count = float(spec)
    except ValueError:
        pass
    else:
        if not (count >= 1 and count.is_integer()):
            raise ValueError(f"--particles must be a whole number from 1, not {spec}.")
        return control.Fixed(int(count), **settings.take("control", ["draws", "window"])) if assess else int(count)
    built_in = {name.lower(): getattr(control, name) for name in control.__all__ if name != "Controller"}
    if source := source_of(spec):
        chosen = from_source(source[0], source[1] or "controller")
    else:
        chosen = built_in.get(spelled(spec.lower()).replace("_", ""))
        if not (isinstance(chosen, type) and issubclass(chosen, Controller)):
            raise ValueError(f"there is no controller {spec!r}. Give a count, FILE.py:NAME, or one of {CONTROLLERS}.")
    if isinstance(chosen, Controller):
        return chosen.replace(**settings.take("control", [field.name for field in dataclasses.fields(chosen)]))  # type: ignore[arg-type]
    chosen = call(chosen, spec, "control", settings, **defaults) if callable(chosen) else chosen
    if not isinstance(chosen, Controller):
        raise TypeError(
            f"{spec} must be a controller, its class or a function that returns one, but gives {type(chosen).__name__}."
        )
    return chosen
