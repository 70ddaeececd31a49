"""The pieces of a self-contained page. Each escapes the text that it is given."""

import base64
import io
import warnings
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import matplotlib
from matplotlib.figure import Figure

import jaxpf

FORMAT = 1
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #2a2f36; background: #fff; max-width: 54rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin: 2rem 0 .25rem } p { margin: .25rem 0 .75rem }
img { width: 100%; min-width: 36rem } footer, .note { color: #59626d; font-size: .9rem } footer { margin-top: 2rem }
.verdict { border-left: 6px solid #77818c; background: #f2f4f6; padding: .75rem 1rem .25rem; margin: 1rem 0 }
.verdict h2 { margin: 0 } .good { border-color: #2b8a5e; background: #ecf7f1 }
.short { border-color: #d9791c; background: #fdf4e9 } .bad { border-color: #c0362c; background: #fcefed }
.table, .picture { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.5rem .2rem 0; border-bottom: 1px solid #e8ebee }
th { font-weight: 600; white-space: nowrap }
@media (max-width: 38rem) { .picture::before { content: "Scroll sideways for the whole picture."; font-size: .8rem } }
"""


def note(text: str) -> str:
    """A paragraph in small print."""
    return f'<p class="note">{escape(text)}</p>'


def banner(tone: str, heading: str, paragraphs: Iterable[str]) -> str:
    """A coloured box. ``tone`` is "good", "short", "bad" or empty."""
    body = "".join(f"<p>{escape(text)}</p>" for text in paragraphs)
    return f'<section class="verdict {tone}"><h2>{escape(heading)}</h2>{body}</section>'


def _table(rows: Iterable[str]) -> str:
    return '<div class="table"><table>' + "".join(f"<tr>{row}</tr>" for row in rows) + "</table></div>"


def facts(entries: Mapping[str, Any]) -> str:
    """Names and values."""
    return _table(f"<th>{escape(str(name))}</th><td>{escape(str(value))}</td>" for name, value in entries.items())


def grid(rows: Sequence[Sequence[str]]) -> str:
    """A table whose first row is its header."""
    tags = ["th"] + ["td"] * (len(rows) - 1)
    return _table(
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) for tag, row in zip(tags, rows, strict=True)
    )


def picture(heading: str, explanation: str, figure: Figure) -> str:
    """A figure as an SVG image. Its text stays text, so the browser finds fonts for scripts that matplotlib lacks."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "jaxpf"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    image = f'<div class="picture"><img alt="{escape(heading)}" src="{source}"></div>'  # a narrow screen scrolls it
    return f"<h2>{escape(heading)}</h2>{note(explanation)}{image}"


def page(title: str, parts: Iterable[str]) -> bytes:
    """The whole page. Its policy forbids scripts and requests."""
    lines = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta name="format_version" content="{FORMAT}">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body><h1>{escape(title)}</h1>",
        *parts,
        f"<footer>Made with jaxpf {jaxpf.__version__}.</footer></body></html>\n",
    ]
    return "\n".join(lines).encode(errors="replace")
