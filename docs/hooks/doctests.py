"""Griffe extension: a doctest that stands bare in a docstring is shown as code, like one under "Examples:"."""

import re
from typing import Any

import griffe

_BARE_DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


class FenceDoctests(griffe.Extension):
    """Put a code fence around each doctest that is not indented."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Rewrite one object's docstring."""
        if obj.docstring:
            obj.docstring.value = _BARE_DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
