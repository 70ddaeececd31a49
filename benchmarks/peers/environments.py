"""A virtual environment for each peer, since their requirements conflict."""

import importlib.metadata
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
CACHE = ROOT / "benchmarks" / ".cache"


class Peer(NamedTuple):
    requirement: str
    pythons: tuple[str, ...]  # best first
    uses_jax: bool = True


# Pinned, because the models in libraries/ are written against these releases.
PEERS = {
    "smcx": Peer("smcx==2.1.0", ("3.13", "3.14", "3.12", "3.11")),
    "cuthbert": Peer("cuthbert==0.1.1", ("3.13", "3.14", "3.12", "3.11")),
    "pypomp": Peer("pypomp==1.2.0", ("3.13", "3.14", "3.12")),
    "particles": Peer("particles==0.4", ("3.12", "3.11", "3.10"), uses_jax=False),  # needs NumPy 1
}
SPECIALISTS = {"dapper": Peer("dapper==1.8.1", ("3.12", "3.13", "3.11"), uses_jax=False)}
"""Libraries for one kind of filter, which run none of the common workloads."""


class InstallError(RuntimeError):
    """A peer could not be installed."""


def _output(*command: str | Path) -> str:
    """What a command prints, or nothing if it is missing or fails."""
    try:
        done = subprocess.run(command, capture_output=True, text=True)
    except OSError:
        return ""
    return done.stdout.strip() if done.returncode == 0 else ""


def _candidates(version: str) -> Iterator[str | Path]:
    yield sys.executable
    yield f"python{version}"
    if root := _output("pyenv", "root"):
        yield from sorted(Path(root).glob(f"versions/{version}.*/bin/python"))


def find_python(versions: tuple[str, ...]) -> str | Path:
    for version in versions:
        for python in _candidates(version):
            if _output(python, "-c", "import sys; print(*sys.version_info[:2], sep='.')") == version:
                return python
    raise InstallError(f"needs Python {' or '.join(versions)} on PATH or in pyenv")


def jax_requirement() -> str:
    """JAX with the accelerator plugin that this interpreter has, so that all libraries use the same device."""
    installed = {(each.name or "").lower().replace("_", "-") for each in importlib.metadata.distributions()}
    for plugin, extra in {"jax-cuda13-plugin": "cuda13", "jax-cuda12-plugin": "cuda12", "libtpu": "tpu"}.items():
        if plugin in installed:
            return f"jax[{extra}]"
    return "jax"


def python_of(library: str) -> Path:
    """The interpreter that has ``library``, which is installed on first use."""
    if library not in PEERS | SPECIALISTS:
        return Path(sys.executable)
    peer, folder = (PEERS | SPECIALISTS)[library], CACHE / library
    python = folder / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    requirements = [peer.requirement, *([jax_requirement()] if peer.uses_jax else [])]
    stamp, wanted = folder / "installed.txt", "\n".join(["# format 1", *requirements])
    if python.exists() and stamp.exists() and stamp.read_text() == wanted:
        return python
    base = find_python(peer.pythons)
    print(f"Installing {' '.join(requirements)} in {folder}", file=sys.stderr)
    shutil.rmtree(folder, ignore_errors=True)
    commands: list[list[str | Path]] = [[base, "-m", "venv", folder], [python, "-m", "pip", "install", *requirements]]
    for command in commands:
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            print(done.stderr, file=sys.stderr)
            raise InstallError(f"could not install {peer.requirement}")
    stamp.write_text(wanted)
    return python


def compiled_reference() -> Path | None:
    """reference.c as a program, or None without gcc and glibc's vector functions."""
    source, program = Path(__file__).with_name("reference.c"), CACHE / "reference"
    CACHE.mkdir(exist_ok=True)
    program.unlink(missing_ok=True)
    _output("gcc", "-O3", "-march=native", "-ffast-math", source, "-o", program, "-lmvec", "-lm")
    if not program.exists():
        print(f"No C column: gcc could not compile {source.name}.", file=sys.stderr)
    return program if program.exists() else None
