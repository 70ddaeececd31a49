"""MkDocs hook: turn LaTeX into MathML, which browsers draw by themselves, with no script and no network."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

# What the extension "arithmatex" makes of $...$ and of $$...$$.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _as_mathml(match: re.Match[str]) -> str:
    tag, latex = match[1], html.unescape(match[2])
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    if unknown := re.search(r">(\\[a-zA-Z]+)<", mathml):
        raise ValueError(f"latex2mathml does not know {unknown[1]}, in the formula {latex.strip()}")
    return f'<{tag} class="formula">{mathml}</{tag}>'


def on_page_content(content: str, **_: Any) -> str:
    """Convert every formula of a page, those in docstrings included."""
    return _FORMULA.sub(_as_mathml, content)
