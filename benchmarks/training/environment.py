"""pydpf's virtual environment."""

import shutil
import subprocess
import sys
from pathlib import Path

from benchmarks.peers.environments import CACHE, InstallError

# pydpf declares Python 3.12, torchvision and torchaudio. Its filters run on 3.11 too and import neither package, so
# it is installed apart from its requirements, beside whichever build of PyTorch pip finds for this interpreter.
_INSTALLS = (
    ("torch==2.13.0", "numpy", "pandas", "polars", "joblib"),
    ("--no-deps", "--ignore-requires-python", "pydpf==1.2.3"),
)


def python_with_pydpf() -> Path:
    """The interpreter that has pydpf, which is installed on first use."""
    folder = CACHE / "pydpf"
    python = folder / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    stamp, wanted = folder / "installed.txt", "\n".join(["# format 1", *map(" ".join, _INSTALLS)])
    if python.exists() and stamp.exists() and stamp.read_text() == wanted:
        return python
    print(f"Installing pydpf and PyTorch in {folder}", file=sys.stderr)
    shutil.rmtree(folder, ignore_errors=True)
    installs = [[python, "-m", "pip", "install", *arguments] for arguments in _INSTALLS]
    for command in [[sys.executable, "-m", "venv", folder], *installs]:
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            raise InstallError(f"could not install pydpf:\n{done.stderr}")
    stamp.write_text(wanted)
    return python
