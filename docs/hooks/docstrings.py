"""Griffe extensions: what the reference shows beyond a docstring's own sections."""

import inspect
import re
from typing import Any

import griffe

from jaxpf.records import Record
from jaxpf.results.base import BaseResult

_BARE_DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
_LONGEST_LINE = 90


class FenceDoctests(griffe.Extension):
    """Show a doctest that stands bare in a docstring as code, like one under "Examples:"."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Put a code fence around each doctest that is not indented."""
        if obj.docstring:
            obj.docstring.value = _BARE_DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)


class ShowConstructors(griffe.Extension):
    """A ``Record`` becomes a dataclass only when it is imported, so its source shows no arguments and no defaults."""

    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        """Begin the docstring of a distribution, a controller, a filter or a model with its call."""
        if not cls.docstring or not cls.parent.is_module or "._" in cls.path:
            return
        kind = griffe.dynamic_import(cls.path)
        if issubclass(kind, Record) and not issubclass(kind, BaseResult):
            signature = inspect.signature(kind)
            bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
            arguments = str(signature.replace(parameters=bare, return_annotation=signature.empty))[1:-1]
            if len(cls.name + arguments) > _LONGEST_LINE:
                arguments = "\n    " + arguments.replace(", ", ",\n    ") + ",\n"
            cls.docstring.value = f"```python\n{cls.name}({arguments})\n```\n\n{cls.docstring.value}"
