"""MkDocs hook: the reference, made from the docstring of every public name."""

import collections
import importlib
import inspect
from typing import Any

from mkdocs.structure.files import File

import jaxpf

# The page for a name of the top level, by the part of jaxpf that defines it. Other parts go on the first.
_TOPICS = {
    "Models and data": (),
    "Filtering and inference": ("inference", "core", "cache", "notices"),
    "Fitting": ("fitting",),
    "Sweeps": ("sweeps",),
    "Results": ("results", "assessment"),
    "Files": ("io",),
}


def _pages() -> dict[str, list[tuple[str, str]]]:
    """For each title, the modules and the names on its page."""
    pages = collections.defaultdict(list, {title: [] for title in _TOPICS})
    for name in sorted(jaxpf.__all__, key=lambda name: name != "Model" and name[0].isupper()):  # functions first
        value = getattr(jaxpf, name)
        if inspect.ismodule(value):
            pages[value.__name__] += [(value.__name__, member) for member in value.__all__]
        else:
            part = value.__module__.split(".")[1]
            title = next((title for title, parts in _TOPICS.items() if part in parts), "Models and data")
            pages[title].append(("jaxpf", name))
    return pages


def _path(title: str) -> str:
    return f"reference/{title.removeprefix('jaxpf.').lower().replace(' ', '-')}.md"


def _entry(module: str, name: str) -> str:
    value = getattr(importlib.import_module(module), name)
    if not value.__doc__:
        raise ValueError(f"{module}.{name} is public, and has no docstring.")
    source = f"{value.__module__}.{value.__qualname__}" if callable(value) else f"{module}.{name}"
    return f"::: {source}\n    options:\n      heading: {module}.{name}\n      toc_label: {name}\n"


def on_config(config: Any) -> None:
    """Put the pages first in the navigation's section "Reference"."""
    section = next(entry["Reference"] for entry in config.nav if "Reference" in entry)
    section.insert(0, {"Python": [{title: _path(title)} for title in _pages()]})


def on_files(files: Any, config: Any) -> None:
    """Add the pages."""
    for title, names in _pages().items():
        introduction = inspect.getdoc(importlib.import_module(title)) if title.startswith("jaxpf.") else ""
        entries = "\n".join(_entry(module, name) for module, name in names)
        files.append(File.generated(config, _path(title), content=f"# {title}\n\n{introduction}\n\n{entries}"))
