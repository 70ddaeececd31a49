import json
import pathlib
import shlex
import shutil
import sys
from typing import NamedTuple

import pytest

import jaxpf
from jaxpf.cli import main


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds nile.csv, and leaves the user's cache alone."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copy(jaxpf.data.NILE_CSV, pathlib.Path("nile.csv"))

    def run(line):
        code = main([*shlex.split(line), "--no-cache"])
        return Ran(code, *capsys.readouterr())

    return run
