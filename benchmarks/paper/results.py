"""An experiment's results as a JSON file."""

import importlib.metadata
import json
import pathlib
import platform
import re
from typing import Any

import jax

import jaxpf
from benchmarks.paper.lab import Lab

FORMAT = 1


def _hardware() -> str:
    info = pathlib.Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cpu = name[1] if name else platform.processor() or platform.machine()
    return cpu if jax.default_backend() == "cpu" else f"{cpu} with {jax.devices()[0].device_kind}"


def save(path: pathlib.Path, lab: Lab, values: dict[str, Any]) -> None:
    """Write the values with their origin. NaN or infinity is refused, and leaves an earlier file as it was."""
    versions = {"jaxpf": jaxpf.__version__} | {name: importlib.metadata.version(name) for name in ("jax", "numpy")}
    record = {
        "format_version": FORMAT,
        "versions": versions,
        "hardware": _hardware(),
        "scale": lab.scale.name,
        "cpu_seconds": round(lab.cpu_seconds, 1),
        "values": values,
    }
    try:
        lines = [f"{json.dumps(name)}: {json.dumps(value, allow_nan=False)}" for name, value in record.items()]
    except ValueError:
        raise ValueError(f"{path.stem} gave NaN or infinity, so {path} was not written. Its values: {values}") from None
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".tmp")
    draft.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    draft.replace(path)


def load(path: pathlib.Path) -> dict[str, Any]:
    """What ``save`` wrote."""
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        version = record["format_version"]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged. Write it again with --only {path.stem}.") from None
    if version != FORMAT:
        raise ValueError(f"{path} has format {version}, not {FORMAT}. Write it again with --only {path.stem}.")
    return record
