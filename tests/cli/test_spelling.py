"""A command's advice is in its own words, and can be typed as it stands."""

import inspect
import re
from pathlib import Path

import pytest

import jaxpf
from jaxpf.cli import arguments, fit
from jaxpf.cli.spelling import for_command_line


@pytest.mark.parametrize(
    ("command", "python", "flags"),
    [
        ("filter", 'Try proposal="laplace" or quasi=True.', "Try --proposal laplace or --quasi."),
        ("filter", "pass marginalise=['a', 'b.c'], or", "pass --marginalise a b.c, or"),
        (
            "filter",
            "Raise particles above 16, or use jaxpf.estimate.",
            "Raise --particles above 16, or use --particles estimate.",
        ),
        ("filter", "or loosen tolerance or mean_tolerance.", "or loosen --tolerance or --mean-tolerance."),
        ("filter", "Pass start_time, the time", "Pass --start-time, the time"),
        ("filter", "Use control.Auto(retries=False).", "Use --particles auto --no-retries."),
        ("filter", "use control.PitUniformity, which", "use --particles pit_uniformity, which"),
        ("filter", 'turn on float64 with jax.config.update("jax_enable_x64", True).', "turn on --float64."),
        ("filter", "Use missing=-1e+30, or where={'a b': 'x'}.", "Use --missing=-1e+30, or --where 'a b=x'."),
        ("filter", "Pass times=, or filter=filters.Laplace().", "Pass --time, or --filter Laplace."),
        ("filter", "Try jaxpf.filters.Laplace(guide_start=False).", "Try --filter 'Laplace(guide_start=False)'."),
        ("fit", 'Pass method="iterated", or starts=8.', "Pass --method iterated, or --starts 8."),
        ("fit", "Give box={'rho': (0.1, 0.9)}. See jaxpf.run.", "Give --box rho=0.1,0.9. See jaxpf filter."),
        ("sweep", "Lower particles or steps. With out=, the", "Lower --particles or --steps. With --store, the"),
    ],
)
def test_advice_is_respelled(command, python, flags):
    assert for_command_line(python, arguments.parse([command, "a.csv", "--model", "m"])) == flags


@pytest.mark.parametrize(
    "text",
    [
        "The model's row has 'sort=True' in \"start_time\", in data/time=3/start_time.csv.",
        "Use more particles, or dist.Simulator(f, continuous=True). The first time is 3.",
        "Return cloud.replace(particles=..., log_weights=...), or call jaxpf.run(..., history=True).",
        "m.py: start_time = 3, level_variance = 2",
        "Write --grid particles=64,256 or --control.maximum 3.",
    ],
)
def test_other_words_stay(text):
    assert for_command_line(text, arguments.parse(["filter", "a.csv", "--model", "m"])) == text


@pytest.mark.slow
def test_the_verdict_advises_flags_in_text_json_and_report(cli):
    line = "filter nile.csv --model local_level --observation-variance 100 --budget 2e5 --no-guide"
    text = cli(f"{line} --report r.html").out
    for said in (text, Path("r.html").read_text(encoding="utf-8"), cli(f"{line} --json").json["verdict"]["reason"]):
        assert "--budget" in said and not re.search(r"(?:proposal|lookahead|marginalise)=|mean_tolerance", said)


def test_warnings_and_errors_advise_flags(cli):
    Path("serial.csv").write_text("date,y\n45322,1\n45323,2\n")
    assert "use --date-format spreadsheet." in cli("filter serial.csv --model local_level --particles 0.5e10").err
    assert "error: --mean-tolerance must" in cli("filter nile.csv --model local_level --mean-tolerance 0").err


def test_iterations_has_the_default_of_fit():
    default = inspect.signature(jaxpf.fit).parameters["iterations"].default
    assert fit.options(arguments.parse(["fit", "a.csv", "--model", "m"])).get("iterations", default) == default
