"""The error that a table raises, worded for Python or for the command line."""

import ast
import re
from collections.abc import Sequence
from typing import Any, SupportsIndex

import pandas as pd

from jaxpf import notices
from jaxpf.io.flags import as_flags

# Fences an option within a message. `quote` escapes it, so text from a file is never mistaken for an option.
_FENCE = "\x1f"
_OPTION = re.compile(rf"{_FENCE}(\w+)=(.*?){_FENCE}")


class TableError(ValueError):
    """A table cannot be read, or can be read in more than one way. The message names the cause and the remedy.

    Examples:
        >>> import jaxpf
        >>> try:
        ...     jaxpf.read_table(jaxpf.data.NILE_CSV, columns="rain")
        ... except jaxpf.TableError as error:
        ...     print("volume" in str(error))  # it lists the columns that there are
        True
    """

    def __str__(self) -> str:
        return super().__str__().replace(_FENCE, "")

    def for_command_line(self) -> str:
        """The same message with options as flags: `--time-unit days`, `--dayfirst`, `--no-header`."""
        return as_flags(str(self), [name for name, _ in _OPTION.findall(super().__str__())])


def warn(message: str) -> None:
    """Issue a `FilterWarning` about a table that was read all the same."""
    notices.warn(message.replace(_FENCE, ""))


def option(name: str, value: Any = None) -> str:
    """An argument of `read_table` that a message recommends, with a literal value if there is one to suggest."""
    return f"{_FENCE}{name}={'' if value is None else repr(value)}{_FENCE}"


def extend_advice(message: str, given: dict[str, Any]) -> str:
    """Add to each advised option the values that it already has, so that the advice can be followed as it stands."""

    def extend(found: re.Match[str]) -> str:
        if not found[2] or not (old := given.get(found[1])):
            return found[0]
        new = ast.literal_eval(found[2])
        return option(found[1], old | new if isinstance(new, dict) else old + (new if isinstance(new, list) else [new]))

    return _OPTION.sub(extend, message)


def describe(column: pd.Series, position: SupportsIndex) -> str:
    """Where a cell is, and what it holds."""
    cell = column.iloc[position]
    return f"row {column.index[position]}, column {quote(column.name)}" + (f": {quote(cell)}" if cell else "")


def fault(column: pd.Series, position: SupportsIndex, problem: str) -> TableError:
    """The error for a cell, whose last remedy is to skip its row."""
    skip = option("skip_rows", [int(column.index[position])])
    return TableError(f"{describe(column, position)} {problem}, or leave the row out with {skip}.")


def quote(text: str) -> str:
    """Text from a file, shortened and with its control characters escaped."""
    return repr(str(text) if len(text) <= 60 else text[:57] + "...")


def listing(names: Sequence[str]) -> str:
    """The first few names, for a message."""
    return ", ".join(map(quote, names[:12])) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
