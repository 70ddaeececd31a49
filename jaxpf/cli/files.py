"""Where the command may write."""

import os
import pathlib
from argparse import Namespace

from jaxpf.cli.sources import users_files

_ENDINGS = {"out": (".csv", ".nc"), "report": (".html", ".htm"), "plot": (".png", ".svg", ".pdf")}


def outputs(args: Namespace) -> dict[str, pathlib.Path]:
    """The files that were asked for, by option."""
    return {option: path for option in _ENDINGS if (path := getattr(args, option, None))}


def check_outputs(args: Namespace) -> None:
    """Refuse, before any work is done, an output that could not be written or that would replace an input."""
    inputs = [path for path in (args.data, *users_files(args)) if path and path.exists()]
    for option, path in outputs(args).items():
        if path.exists() and (same := next((given for given in inputs if path.samefile(given)), None)):
            raise ValueError(f"--{option} {path} would overwrite the input {same}. Choose another name.")
        if path.suffix.lower() not in _ENDINGS[option]:
            raise ValueError(
                f"--{option} {path} does not tell the format. End it with {' or '.join(_ENDINGS[option])}."
            )
        if path.is_dir():
            raise ValueError(f"--{option} {path} is a folder. Name a file.")
        if not path.parent.is_dir():
            raise ValueError(f"--{option} {path}: there is no folder {path.parent}. Create it, or choose another.")
        if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise ValueError(f"--{option} {path} may not be written. Choose another name or folder.")
