"""MkDocs hook: turn LaTeX into MathML, which browsers draw by themselves, with no script and no network."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

# What the extension "arithmatex" makes of $...$ and of $$...$$.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# Spaces that LaTeX would give, and that the converter leaves out.
_SPACING = {
    "<mi>&#x0007E;</mi>": "<mo>&#x0223C;</mo>",
    "<mi>log</mi>": '<mo lspace="0.1em" rspace="0.17em">log</mo>',
}


def _equations(latex: str) -> list[str]:
    r"""The equations that stand side by side with \qquad between them, so that a narrow screen can stack them."""
    parts = latex.split(r"\qquad")
    whole = all(part.count("{") == part.count("}") and part.count(r"\left") == part.count(r"\right") for part in parts)
    return parts if whole else [latex]


def _as_mathml(match: re.Match[str]) -> str:
    tag, latex = match[1], html.unescape(match[2]).replace(r"\arg", r"\operatorname{arg}")
    mathml = "".join(convert(part, display="block") for part in _equations(latex)) if tag == "div" else convert(latex)
    if unknown := re.search(r">(\\[a-zA-Z]+)<", mathml):
        raise ValueError(f"latex2mathml does not know {unknown[1]}, in the formula {latex.strip()}")
    for plain, spaced in _SPACING.items():
        mathml = mathml.replace(plain, spaced)
    return f'<{tag} class="formula">{mathml}</{tag}>'


def on_page_content(content: str, **_: Any) -> str:
    """Convert every formula of a page, those in docstrings included."""
    return _FORMULA.sub(_as_mathml, content)
