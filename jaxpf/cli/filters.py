"""``--filter``: one of ``jaxpf.filters`` by name, or a user's own."""

import dataclasses
import re
from argparse import Namespace

import jaxpf
from jaxpf.cli import loading
from jaxpf.cli.errors import filter_specs, parts_of, source_of
from jaxpf.cli.settings import Settings, spelled


def built_in() -> dict[str, type[jaxpf.Filter]]:
    """The filters' classes, by their names on the command line."""
    exported = {name: getattr(jaxpf.filters, name) for name in jaxpf.filters.__all__}
    classes = {
        name: kind for name, kind in exported.items() if isinstance(kind, type) and issubclass(kind, jaxpf.Filter)
    }
    return {"bootstrap": jaxpf.Filter} | {re.sub(r"\B(?=[A-Z])", "_", name).lower(): classes[name] for name in classes}


def _load_one(spec: str, settings: Settings) -> jaxpf.Filter:
    if source := source_of(spec):
        chosen = loading.from_source(source[0], source[1] or "filter")
    else:
        known = {name.replace("_", ""): kind for name, kind in built_in().items()}
        if (chosen := known.get(spelled(spec.lower()).replace("_", ""))) is None:
            raise ValueError(f"there is no filter {spec!r}. Give FILE.py:NAME, or one of {', '.join(built_in())}.")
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

    "laplace+quasi" names the two combined.
    """
    settings = Settings(args)
    for spec in filter_specs(args):
        parts = [_load_one(part, settings) for part in parts_of(spec)]
        args.filters[spec] = parts[0] if len(parts) == 1 else jaxpf.filters.combine(*parts)
    args.of_filters = list(settings.offered["filter"])
