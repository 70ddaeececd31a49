"""Exit codes, and failures put into words."""

import os
import pathlib
import traceback
from argparse import Namespace

from jaxpf.cli.settings import literal
from jaxpf.cli.sizes import LARGEST_COUNT
from jaxpf.cli.sources import users_files
from jaxpf.cli.spelling import for_command_line

FAILED, BAD_INPUT, UNSOUND, INTERRUPTED = 1, 2, 3, 130


def _place(error: BaseException, args: Namespace) -> traceback.FrameSummary | None:
    """The last line of the user's own code that the error passed through: in a named file, or in one beside it."""
    folders = {path.resolve().parent for path in users_files(args)}
    if folders and isinstance(error, SyntaxError) and error.filename:
        return traceback.FrameSummary(error.filename, error.lineno, "", line=error.text)
    ours = pathlib.Path(__file__).resolve().parents[1]
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = pathlib.Path(frame.filename).resolve()
        if path.suffix != ".py" or not path.is_file() or path.is_relative_to(ours):
            continue
        for folder in folders.intersection(path.parents):
            if all((folder / part / "__init__.py").is_file() for part in path.relative_to(folder).parents[:-1]):
                return frame
    return None


def _in_users_code(error: BaseException, place: traceback.FrameSummary, args: Namespace) -> str:
    text = error.msg if isinstance(error, SyntaxError) else str(error).strip().partition("\n")[0]
    kind = type(error).__name__
    lines = [f"{place.filename.removeprefix(os.getcwd() + os.sep)}, line {place.lineno}: {kind}: {text}"]
    lines += [f"    {place.line}"] if place.line else []
    if kind.startswith(("Tracer", "Concretization")):
        lines.append(
            "A model is traced by JAX: use jax.numpy in place of math and numpy, and jnp.where in place of if."
        )
    if "None" in text and "inputs" in (place.line or "") and not args.inputs:
        lines.append("The model reads step.inputs. Name the columns that hold them with --inputs.")
    return "\n".join(lines)


def _overflowed_setting(error: BaseException, args: Namespace) -> str | None:
    """The option of the model or the controller whose size is behind an error. Only they know which are counts."""
    for option, text in args.settings.items():
        is_named = isinstance(error, ValueError) and str(error).startswith(f"{option} must be at least")
        value = literal(text)
        if (is_named or isinstance(error, OverflowError)) and isinstance(value, int | float) and value > LARGEST_COUNT:
            return option
    return None


def explain(error: BaseException, args: Namespace) -> tuple[str, int]:
    """A message and an exit code."""
    if place := _place(error, args):
        return _in_users_code(error, place, args), BAD_INPUT
    message, code = _in_library(error, args)
    return for_command_line(message, args), code


def _in_library(error: BaseException, args: Namespace) -> tuple[str, int]:
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename else str(error), FAILED
    if option := _overflowed_setting(error, args):
        return f"--{option} {args.settings[option]} is too large for a 32-bit integer. Lower it.", BAD_INPUT
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "out of memory. Use fewer particles, steps or runs.", FAILED
    if isinstance(error, ValueError | TypeError) or "jaxpf's extra" in str(error):
        return str(error), BAD_INPUT
    text = f"{type(error).__name__}: {error}\nAdd --traceback to see where."
    if named := users_files(args):
        return f"the code in {' or '.join(map(str, named))} could not be run. {text}", BAD_INPUT
    return text, FAILED
