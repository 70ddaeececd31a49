"""The error that a table raises, worded for Python or for the command line."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Option:
    """An argument of `read_table` that a message recommends, with a value if there is one to suggest."""

    name: str
    value: bool | int | str | list[int] | list[str] | None = None

    def __str__(self) -> str:
        return f"{self.name}=" + ("" if self.value is None else repr(self.value))

    def as_flag(self) -> str:
        flag = self.name.replace("_", "-")
        if self.value is False:
            return f"--no-{flag}"
        if self.value is None or self.value is True:
            return f"--{flag}"
        values = self.value if isinstance(self.value, list) else [self.value]
        return f"--{flag} " + shlex.join(str(value) for value in values)


class TableError(ValueError):
    """A table cannot be read, or can be read in more than one way. The message names the cause and the remedy."""

    # The arguments are pieces of text and Options. They stay apart so that a cell quoted from the file is never
    # mistaken for an option.
    def __str__(self) -> str:
        return "".join(str(part) for part in self.args)

    def for_command_line(self) -> str:
        """The same message with options as flags: `--time-unit days`, `--dayfirst`, `--no-header`."""
        return "".join(part.as_flag() if isinstance(part, Option) else str(part) for part in self.args)


def quote(text: str) -> str:
    """Text from a file, shortened and with its control characters escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(names: Sequence[str]) -> str:
    """The first few names, for a message."""
    more = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return ", ".join(quote(name) for name in names[:12]) + more
