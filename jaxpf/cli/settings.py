"""Options that belong to the model, the controller or the filter."""

import ast
import difflib
import warnings
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

_OWNERS = {"params": "the model", "control": "the controller", "filter": "the filter"}


def literal(text: str) -> Any:
    """A number, list, dict or truth value as Python writes it. Anything else is text."""
    try:
        return ast.literal_eval({"true": "True", "false": "False", "inf": "1e999"}.get(text, text))
    except (ValueError, SyntaxError, TypeError):
        return text


def spelled(name: str) -> str:
    """A name as Python spells it."""
    return name.replace("-", "_")


def flag(name: str) -> str:
    """A name as an option."""
    return "--" + name.replace("_", "-")


class Settings:
    """Hands each option to its owner, "params", "control" or "filter", and notices those that nothing takes."""

    def __init__(self, args: Namespace) -> None:
        self.args, self.given = args, {spelled(name): literal(text) for name, text in args.settings.items()}
        self.offered: dict[str, dict[str, None]] = {"params": {}, "control": {}}
        self.offered["filter"] = dict.fromkeys(args.of_filters)

    def take(self, owner: str, names: Iterable[str]) -> dict[str, Any]:
        """The values that were given for any of ``names``."""
        found = {}
        for name in names:
            self.offered[owner][spelled(name)] = None
            for key in (spelled(name), f"{owner}.{spelled(name)}"):
                if key in self.given:
                    found[name] = self.given[key]
        return found

    def check(self) -> None:
        """Refuse an option with no owner, or with two."""
        known = {key for owner, names in self.offered.items() for name in names for key in (name, f"{owner}.{name}")}
        for name in self.given:
            if len(owners := [owner for owner, names in self.offered.items() if name in names]) > 1:
                first, second = owners[:2]
                raise ValueError(
                    f"{flag(name)} is in both {_OWNERS[first]} and {_OWNERS[second]}. Write --{first}.{name} or "
                    f"--{second}.{name}."
                )
            if name not in known:
                raise ValueError(self._unknown(flag(name)))
        for owner in ("params", "filter"):
            for name in self.offered[owner]:
                if flag(name) in self.args.used and f"{owner}.{name}" not in self.given:
                    remedy = f"To set {_OWNERS[owner]}'s, write --{owner}.{name}."
                    warnings.warn(f"{flag(name)} is jaxpf's own option. {remedy}", stacklevel=1)

    def _unknown(self, option: str) -> str:
        params, control, method = ([flag(name) for name in names] for names in self.offered.values())
        close = difflib.get_close_matches(option, [*self.args.flags, *params, *control, *method], 1, 0.75)
        text = f"there is no option {option}." + (f" Did you mean {close[0]}?" if close else "")
        text += f"\nThe model's parameters: {', '.join(params) or 'none'}."
        text += f"\nThe controller's settings: {', '.join(control)}." if control else ""
        return text + (f"\nThe filter's settings: {', '.join(method)}." if method else "")
