"""What a command has to say, as text and as JSON."""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

FORMAT = 1
_SENTENCES = ("reason", "advice", "message")  # the entries of JSON that hold prose


def _plain(value: Any) -> Any:
    """``value`` in strict JSON's types, which have no NaN or infinity."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _reworded(value: Any, reword: Callable[[str], str], key: Any = None) -> Any:
    if isinstance(value, Mapping):
        return {name: _reworded(entry, reword, name) for name, entry in value.items()}
    if isinstance(value, list):
        return [_reworded(entry, reword) for entry in value]
    return reword(value) if key in _SENTENCES and isinstance(value, str) else value


def aligned(facts: Mapping[str, Any]) -> str:
    """A line for each name and value."""
    width = max(map(len, facts), default=0)
    return "\n".join(f"{name:{width}}  {value}" for name, value in facts.items())


class Outcome(NamedTuple):
    """``succeeded`` is False if the numbers should not be trusted."""

    text: str
    values: dict[str, Any]
    succeeded: bool = True

    def reworded(self, reword: Callable[[str], str]) -> "Outcome":
        """The same with ``reword`` applied to the text, and to the sentences among the values."""
        return self._replace(text=reword(self.text), values=_reworded(self.values, reword))

    def as_json(self) -> str:
        return json.dumps({"format_version": FORMAT} | _plain(self.values), indent=2)
