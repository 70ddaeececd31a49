"""Options that belong to the model or the controller."""

import ast
import difflib
import warnings
from argparse import Namespace
from collections.abc import Iterable
from typing import Any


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
    """Hands each option to its owner, "params" or "control", and notices those that nothing takes."""

    def __init__(self, args: Namespace) -> None:
        self.args, self.given = args, {spelled(name): literal(text) for name, text in args.settings.items()}
        self.offered: dict[str, dict[str, None]] = {"params": {}, "control": {}}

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
        params, control = self.offered.values()
        known = {*params, *control, *(f"{owner}.{name}" for owner, names in self.offered.items() for name in names)}
        for name in self.given:
            if name in params and name in control:
                raise ValueError(
                    f"{flag(name)} is in both the model and the controller. Write --params.{name} or --control.{name}."
                )
            if name not in known:
                raise ValueError(self._unknown(flag(name)))
        for name in params:
            if flag(name) in self.args.used and f"params.{name}" not in self.given:
                warnings.warn(
                    f"{flag(name)} is jaxpf's own option. To set the model's, write --params.{name}.", stacklevel=1
                )

    def _unknown(self, option: str) -> str:
        params, control = ([flag(name) for name in names] for names in self.offered.values())
        close = difflib.get_close_matches(option, [*self.args.flags, *params, *control], 1, 0.75)
        text = f"there is no option {option}." + (f" Did you mean {close[0]}?" if close else "")
        text += f"\nThe model's parameters: {', '.join(params) or 'none'}."
        return text + (f"\nThe controller's settings: {', '.join(control)}." if control else "")
