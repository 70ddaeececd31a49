"""Warnings, attributed to the user's own line."""

import contextlib
import contextvars
import os
import sys
import warnings
from collections.abc import Iterator

_PASSED_OVER = (os.path.dirname(__file__) + os.sep, contextlib.__file__)
_subject = contextvars.ContextVar("subject", default="")


class FilterWarning(RuntimeWarning):
    """A result may be wrong: the model gave NaN, an observation could not be explained, or an input is in doubt.

    The message names the cause and a remedy. ``warnings.simplefilter("error", jaxpf.FilterWarning)`` makes it an error.
    """


@contextlib.contextmanager
def about(subject: str) -> Iterator[None]:
    """Name ``subject`` in the warnings that are issued meanwhile, and in a complaint about a value."""
    token = _subject.set(f"In {subject}: ")
    try:
        yield
    except ValueError as error:
        if type(error) is ValueError and len(error.args) == 1:
            error.args = (f"In {subject}: {error}",)
        raise
    finally:
        _subject.reset(token)


def warn(message: str) -> None:
    """Issue a ``FilterWarning`` from the first caller outside jaxpf."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PASSED_OVER):
        frame, level = frame.f_back, level + 1
    warnings.warn(_subject.get() + message, FilterWarning, stacklevel=level)
