"""Advice that is written for Python, respelled for the command line. Nothing here imports JAX or pandas."""

import ast
import re
import shlex
from collections.abc import Collection, Mapping
from typing import Any

_TEXT = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_SINGLE = rf"{_TEXT}|True|False|-?(?:\d[\d_]*(?:\.\d+)?(?:e[-+]?\d+)?)"
_LITERAL = rf"{_SINGLE}|[\[({{](?:{_SINGLE}|[\s,:()])*[\])}}]"
_VERBS = "raise|lower|loosen|tighten|pass|set|use|try|name it in|name them in"
_NAME = r"[a-z][a-z_]*"
_ADVICE = re.compile(
    rf"(?<![\w/\\.=-])(?:{_TEXT}|--[\w-]+ \w+=\S+"  # A user's text stays as it is, and so does a flag's value.
    r"|[\w.]+\([^()]*\)"  # So do the arguments of a call in the user's code.
    rf"|(?P<name>{_NAME})=(?:(?P<value>{_LITERAL})|(?![^\s,.;:)]))"
    rf"|(?P<verb>(?i:{_VERBS}) )(?P<names>{_NAME}(?:(?:, | or | and ){_NAME})*)(?![\w=(]|\.\w)"
    rf"|(?P<compound>[a-z]+(?:_[a-z]+)+)(?![\w/]|\.\w| ?=| {{2}}))"
)


def as_flags(text: str, options: Collection[str], renamed: Mapping[str, str] | None = None) -> str:
    """The text with its `options` as flags: `--proposal laplace` for `proposal="laplace"`, `--no-header` for False.

    A name without a value is respelled only where it cannot be an ordinary word: after a verb of advice, as in "Raise
    particles", or if it has an underscore. `renamed` gives the options whose flag has another name.
    """
    known = {name: name for name in options} | dict(renamed or {})

    def respell(found: re.Match[str]) -> str:
        if found["name"] in known:
            try:
                return _flag(known[found["name"]], ast.literal_eval(found["value"] or "None"))
            except (ValueError, SyntaxError):
                return found[0]
        if found["verb"] and found["names"].split()[0].rstrip(",") in known:
            names = re.sub(_NAME, lambda name: _flag(known[name[0]]) if name[0] in known else name[0], found["names"])
            return found["verb"] + names
        return _flag(known[found["compound"]]) if found["compound"] in known else found[0]

    return _ADVICE.sub(respell, text)


def _flag(name: str, value: Any = None) -> str:
    flag = name.replace("_", "-")
    if value is None or isinstance(value, bool):
        return f"--no-{flag}" if value is False else f"--{flag}"
    if isinstance(value, dict):
        value = [f"{key}={_word(entry)}" for key, entry in value.items()]
    words = [_word(word) for word in (value if isinstance(value, list | tuple) else [value])]
    if any(re.match(r"-.*[^\d.]", word) for word in words):  # Alone, -1e30 would be taken for a flag.
        return " ".join(f"--{flag}={shlex.quote(word)}" for word in words)
    return f"--{flag} {shlex.join(words)}"


def _word(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
