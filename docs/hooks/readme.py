"""MkDocs hook: the README is the site's first page, and links that work in the repository work in the site."""

import pathlib
import re
from typing import Any

from mkdocs.structure.files import File

_ROOT = pathlib.Path(__file__).parents[2]


def on_files(files: Any, config: Any) -> None:
    """Add the README and the page for contributors, with their links as a page of docs/ would write them."""
    for name, page in {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}.items():
        text = (_ROOT / name).read_text(encoding="utf-8")
        text = text.replace("](docs/", "](").replace("](CONTRIBUTING.md", "](contributing.md")
        files.append(File.generated(config, page, content=text))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point links to notebooks at their pages. A link to any other file of the repository becomes that file's path."""
    markdown = re.sub(r"\]\((?:\.\./)?notebooks/([^)]+)\.ipynb\)", r"](notebooks/\1.md)", markdown)
    markdown = re.sub(r"\]\((?:\.\./)?notebooks/\)", "](notebooks/index.md)", markdown)
    return re.sub(r"\[([^]]+)\]\(\.\./((?:benchmarks|jaxpf|tests)/[^)]*)\)", r"\1 (`\2`)", markdown)
