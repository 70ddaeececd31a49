"""``--filter``: one of ``jaxpf.filters`` by name, or a user's own."""

import ast
import dataclasses
import re
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import jaxpf
from jaxpf.cli import loading
from jaxpf.cli.settings import Settings, spelled
from jaxpf.cli.sources import filter_specs, parts_of, source_of


def built_in() -> dict[str, type[jaxpf.Filter]]:
    """The filters' classes, by their names on the command line."""
    exported = {name: getattr(jaxpf.filters, name) for name in jaxpf.filters.__all__}
    classes = {
        name: kind for name, kind in exported.items() if isinstance(kind, type) and issubclass(kind, jaxpf.Filter)
    }
    return {"bootstrap": jaxpf.Filter} | {re.sub(r"\B(?=[A-Z])", "_", name).lower(): classes[name] for name in classes}


def _called(factory: Callable[..., Any], name: str, arguments: str) -> Any:
    """The text of the arguments is parsed, and never run."""
    try:
        call: Any = ast.parse(f"f{arguments}", mode="eval").body
        given = [ast.literal_eval(each) for each in call.args]
        named = {each.arg: ast.literal_eval(each.value) for each in call.keywords}
    except (SyntaxError, ValueError, AttributeError):
        raise ValueError(
            f"the arguments in {name}{arguments} must be numbers, quoted text or lists of those."
        ) from None
    return factory(*given, **named)


def _load_one(spec: str, arguments: str, settings: Settings) -> jaxpf.Filter:
    if source := source_of(spec):
        chosen = loading.from_source(source[0], source[1] or "filter")
    else:
        known = {name.replace("_", ""): kind for name, kind in built_in().items()}
        if (chosen := known.get(spelled(spec.lower()).replace("_", ""))) is None:
            raise ValueError(f"there is no filter {spec!r}. Give FILE.py:NAME, or one of {', '.join(built_in())}.")
    if arguments:
        chosen = _called(chosen, spec, arguments)
    if isinstance(chosen, jaxpf.Filter):
        values = {field.name: getattr(chosen, field.name) for field in dataclasses.fields(chosen)}  # type: ignore[arg-type]
        changes = {
            name: loading.like(name, value, values[name]) for name, value in settings.take("filter", values).items()
        }
        return chosen.replace(**changes)
    chosen = loading.call(chosen, spec, "filter", settings) if callable(chosen) else chosen
    if not isinstance(chosen, jaxpf.Filter):
        kinds = "a jaxpf.Filter, its class or a function that returns one"
        raise TypeError(f"{spec} must be {kinds}, but gives {type(chosen).__name__}.")
    return chosen


def load_filters(args: Namespace) -> None:
    """Put in ``args.filters`` each filter that the command line names, and in ``args.of_filters`` their settings.

    "laplace+quasi" names the two combined, and "block_particle(2)" gives arguments.
    """
    settings = Settings(args)
    for spec in filter_specs(args):
        parts = [_load_one(name, arguments, settings) for name, arguments in parts_of(spec)]
        args.filters[spec] = parts[0] if len(parts) == 1 else jaxpf.filters.combine(*parts)
    args.of_filters = list(settings.offered["filter"])
