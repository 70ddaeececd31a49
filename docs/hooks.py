"""MkDocs hooks: the README becomes the first page, and the docstrings of all public names the reference."""

import importlib
import inspect
import pathlib
import re
from typing import Any

from mkdocs.structure.files import File

import jaxpf

_README = pathlib.Path(__file__).parents[1] / "README.md"


def _public_names() -> dict[str, list[str]]:
    modules = [name for name in jaxpf.__all__ if inspect.ismodule(getattr(jaxpf, name))]
    listed = {f"jaxpf.{name}": importlib.import_module(f"jaxpf.{name}").__all__ for name in modules}
    return {"jaxpf": [name for name in jaxpf.__all__ if name not in modules]} | listed


def _entry(module: str, name: str) -> str:
    value = getattr(importlib.import_module(module), name)
    if not value.__doc__:
        raise ValueError(f"{module}.{name} is public, and has no docstring.")
    source = f"{value.__module__}.{value.__qualname__}" if callable(value) else f"{module}.{name}"
    return f"::: {source}\n    options:\n      heading: {module}.{name}\n      toc_label: {name}\n"


def on_files(files: Any, config: Any) -> None:
    """Add the two pages."""
    sections = (
        f"## {module}\n\n" + "\n".join(_entry(module, name) for name in names)
        for module, names in _public_names().items()
    )
    readme = _README.read_text(encoding="utf-8").replace("](notebooks/", "](../notebooks/").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    files.append(File.generated(config, "reference.md", content="# Reference\n\n" + "\n".join(sections)))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """A link to a file of the repository that the site lacks becomes that file's path."""
    return re.sub(r"\[([^]]+)\]\(\.\./([^)]+)\)", r"\1 (`\2`)", markdown)
