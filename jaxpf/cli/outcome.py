"""What a command has to say, as text and as JSON."""

import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

FORMAT = 1


def _plain(value: Any) -> Any:
    """``value`` in strict JSON's types, which have no NaN or infinity."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def aligned(facts: Mapping[str, Any]) -> str:
    """A line for each name and value."""
    width = max(map(len, facts), default=0)
    return "\n".join(f"{name:{width}}  {value}" for name, value in facts.items())


class Outcome(NamedTuple):
    """``succeeded`` is False if the numbers should not be trusted."""

    text: str
    values: dict[str, Any]
    succeeded: bool = True

    def as_json(self) -> str:
        return json.dumps({"format_version": FORMAT} | _plain(self.values), indent=2)
