"""The library advises in Python's words. All that a command says passes through here, and comes out in its own."""

import re
import shlex
from argparse import Namespace

from jaxpf.io.flags import as_flags

_SETTINGS = ("tolerance", "mean_tolerance", "budget", "guide", "accuracy", "maximum", "minimum", "retries", "window")
_FOR_FLOAT64 = re.compile(r"""(?:float64 with )?jax\.config\.update\(["']jax_enable_x64["'], True\)|jax_enable_x64""")
_CONTROLLER = re.compile(r"(?<![\w.])(?:(?:particles=)?control\.|particles=)([A-Z]\w+)(?:\((?:\.\.\.|([^()]*))\))?")
_FILTER = re.compile(r"(?<![\w.])(?:filter=)?(?:jaxpf\.)?filters\.([A-Z]\w+)(?:\(\)|(\([^()]*\)))?")
_FUNCTION = re.compile(r"(?<![\w./])jaxpf\.(run|estimate|fit|profile|sample_posterior|sweep|simulate)\b(?!\(|\.\w)")
_COMMANDS = {"run": "filter", "sample_posterior": "sample"}
# Python's name for an option, by the flag of a command that calls it otherwise.
_RENAMED = {"--store": "out", "--checkpoint": "out", "--time": "times"}


def for_command_line(text: str, args: Namespace) -> str:
    """The text with this command's flags in place of Python's arguments, controllers and functions."""

    def function(found: re.Match[str]) -> str:
        if found[1] == "estimate":
            return "--particles estimate" if args.command == "filter" else "jaxpf filter"
        return f"jaxpf {_COMMANDS.get(found[1], found[1])}"

    text = _FOR_FLOAT64.sub("--float64", text)
    text = _FUNCTION.sub(function, _CONTROLLER.sub(_controller, text))
    text = _FILTER.sub(lambda found: f"--filter {shlex.quote(found[1] + (found[2] or ''))}", text)
    options = [flag.removeprefix("--").replace("-", "_") for flag in args.flags]
    renamed = {name: flag.removeprefix("--") for flag, name in _RENAMED.items() if flag in args.flags}
    return as_flags(text, [*options, *_SETTINGS], renamed)


def _controller(found: re.Match[str]) -> str:
    name, settings = found[1], found[2] or ""
    if name == "Controller":
        return found[0]
    if name == "Fixed":
        return f"--particles {settings if settings.isdecimal() else 1000}"
    name = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", name).lower()
    flags = as_flags(settings, re.findall(r"(\w+)=", settings)).replace(", --", " --")
    return f"--particles {name} {flags}".rstrip()
