"""A command line of 0.4.0 means what it meant."""

import json

import jaxpf
from jaxpf.cli import main


def test_a_parameter_that_is_named_like_a_newer_flag_is_still_set(tmp_path, capsys):
    source = "import jaxpf\n\ndef model(origin=0.0):\n    return jaxpf.models.local_level(initial_mean=origin)\n"
    (tmp_path / "mine.py").write_text(source)
    line = ["filter", str(jaxpf.data.NILE_CSV), "--model", f"{tmp_path / 'mine.py'}", "--origin", "1100"]
    assert main([*line, "--particles", "64", "--json", "--no-cache"]) == 0
    assert json.loads(capsys.readouterr().out)["params"]["initial_mean"] == 1100
