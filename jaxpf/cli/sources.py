"""What the command line names as code: files, modules and filters. Nothing here imports JAX or runs that code."""

import pathlib
from argparse import Namespace


def source_of(spec: str) -> tuple[pathlib.Path, str] | None:
    """The file or module and the name in "file.py:name", where the name may be empty. None for a built-in name."""
    path, _, name = (spec, "", "") if spec.endswith(".py") else spec.rpartition(":")
    return (pathlib.Path(path).expanduser(), name) if path else None


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """The parts of a list whose entries may have arguments, as in "laplace,block_particle([[0,1],[2]])"."""
    parts, depth = [""], 0
    for letter in text:
        depth += (letter in "([{") - (letter in ")]}")
        if letter == separator and depth == 0:
            parts.append("")
        else:
            parts[-1] += letter
    return [part.strip() for part in parts]


def filter_specs(args: Namespace) -> list[str]:
    """The filters that --filter and --grid name."""
    axes = [axis.removeprefix("filter=") for axis in getattr(args, "grid", []) if axis.startswith("filter=")]
    specs = [getattr(args, "filter", None), *(spec for axis in axes for spec in split_outside_brackets(axis, ","))]
    return [spec for spec in specs if spec]


def parts_of(spec: str) -> list[tuple[str, str]]:
    """Each name in "laplace+mine.py:Moved(3)", and its arguments with their brackets, or else an empty text."""
    source = source_of(spec)
    is_one = source and source[0].is_file() and "+" not in source[1]  # the path may have a plus sign
    found = []
    for part in [spec] if is_one else split_outside_brackets(spec, "+"):
        opening = part.find("(", part.find(".py:") + 1) if part.endswith(")") else -1
        found.append((part, "") if opening < 0 else (part[:opening], part[opening:]))
    return found


def users_files(args: Namespace) -> list[pathlib.Path]:
    """The Python files that the command line names."""
    specs = [args.model, getattr(args, "particles", None) or ""]
    for axis in getattr(args, "grid", []):
        specs += axis.removeprefix("particles=").split(",") if axis.startswith("particles=") else []
    specs += [name for spec in filter_specs(args) for name, _ in parts_of(spec)]
    return [source[0] for spec in specs if (source := source_of(spec))]
