"""MkDocs hook: a page for each notebook, from the outputs that are stored in it. Nothing is run."""

import base64
import json
import pathlib
import re
from typing import Any

from mkdocs.structure.files import File

_FOLDER = pathlib.Path(__file__).parents[2] / "notebooks"
_INTRODUCTION = """# Notebooks

Each page shows a notebook with its stored outputs. To run one, open it from the repository's folder `notebooks`.

"""


def _paths() -> list[pathlib.Path]:
    return sorted(_FOLDER.glob("*.ipynb"), key=lambda path: int(path.name.split("-")[0]))


def _converted(path: pathlib.Path) -> tuple[str, dict[str, bytes]]:
    """The notebook as Markdown, and its pictures by file name."""
    parts, pictures = [], {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            parts.append(re.sub(r"\]\(([\w-]+)\.ipynb", r"](\1.md", source.replace("](../docs/", "](../")))
        else:
            parts.append(f"```python\n{source}\n```")
        for output in cell.get("outputs", []):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                name = f"{path.stem}-{len(pictures) + 1}.png"
                pictures[name] = base64.b64decode("".join(data["image/png"]))
                parts.append(f"![The figure that the cell above draws]({name})")
            elif text := "".join(data.get("text/plain", "")).rstrip():
                parts.append(f"```text\n{text}\n```")
    return "\n\n".join(parts) + "\n", pictures


def on_config(config: Any) -> None:
    """List the notebooks in the navigation's section of that name."""
    section = next(entry["Notebooks"] for entry in config.nav if "Notebooks" in entry)
    section.extend(f"notebooks/{path.stem}.md" for path in _paths())


def on_files(files: Any, config: Any) -> None:
    """Add the pages, their pictures and their list."""
    listed = []
    for path in _paths():
        text, pictures = _converted(path)
        for name, content in {f"{path.stem}.md": text, **pictures}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
        listed.append(f"1. [{text.splitlines()[0].lstrip('# ')}]({path.stem}.md)\n")
    files.append(File.generated(config, "notebooks/index.md", content=_INTRODUCTION + "".join(listed)))
