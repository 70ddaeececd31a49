import os
from pathlib import Path

import pytest

import jaxpf

NILE = "filter nile.csv --model local_level"
MODEL = """import math
import jaxpf
from jaxpf import distributions as dist

def transition(p, x, step):
    return {}

model = jaxpf.Model(lambda p: dist.Normal(0.0, 1.0), transition, lambda p, x, step: dist.Normal(x, 1.0), {{"low": 1.0}})
"""


def refused(ran, *words):
    assert (ran.code, ran.out) == (2, "")
    assert ran.err.startswith("jaxpf: error: ") and "Traceback" not in ran.err
    assert all(word in ran.err for word in words), ran.err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("filter nile.csv", "--model"),
        ("filter absent.csv --model local_level", "absent.csv: cannot open"),
        ("filter nile.csv --model level", "local_level"),
        ("filter nile.csv --model absent.py:model", "no file absent.py"),
        ("filter nile.csv --model sir --columns year volume --no-time", "observes 1 value a step"),
        (f"{NILE} --level-varaince 3", "Did you mean --level-variance?"),
        (f"{NILE} --reprot r.html", "Did you mean --report?"),
        (f"{NILE} --level-variance", "give it a value"),
        (f"{NILE} --level-variance big", "--level-variance must be a number"),
        (f"{NILE} --level-variance 1,5", "--level-variance must be a number"),
        (f"{NILE} --no-level-variance", "--level-variance must be a number"),
        (f"{NILE} --particles 0", "--particles must be"),
        (f"{NILE} --particles block", "uniformity"),
        (f"{NILE} --particles schedule", "--counts"),
        (f"{NILE} --particles 100 --maximum 5", "no option --maximum"),
        (f"{NILE} --particles uniformity --low 0.9", "low (0.9) is above high"),
        (f"{NILE} --particles 1e12", "Lower --particles"),
        (f"{NILE} --retries no", "true or false"),
        (f"{NILE} --columns flow", "'volume'"),
        (f"{NILE} --no-time --time year", "contradict"),
        (f"{NILE} --seed -1", "--seed"),
        (f"{NILE} --out r.xlsx", ".csv or .nc"),
        (f"{NILE} --report absent/r.html", "no folder absent"),
        ("simulate --model sir", "--steps"),
        ("sweep nile.csv --model sir --steps 5", "either"),
        ("sweep --model sir --steps 5 --grid beta", "NAME=A,B"),
        ("sweep --model sir --steps 5 --grid alpha=1,2", "beta"),
        ("fit nile.csv --model local_level --bounds level_variance=1", "NAME=LOW,HIGH"),
    ],
)
def test_mistakes_in_the_options(cli, line, words):
    refused(cli(line), words)


def test_a_tables_remedy_is_a_flag(cli):
    Path("t.csv").write_text("date,y\n01/02/2024,1\n02/02/2024,2\n")
    refused(cli("filter t.csv --model local_level"), "--dayfirst")


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("dist.Normal(x 1.0)", ["mine.py, line 6: SyntaxError"]),
        ("dist.Normal(p['a'] * x, 1.0)", ["mine.py, line 6: KeyError: 'a'", "return dist.Normal(p['a']"]),
        ("dist.Normal(math.sin(x), 1.0)", ["mine.py, line 6", "jax.numpy"]),
        ("dist.Normal(x if x > 0 else 0, 1.0)", ["mine.py, line 6", "jnp.where"]),
        ("dist.Normal(x + step.inputs, 1.0)", ["mine.py, line 6", "--inputs"]),
        ("0\nimport absent_module", ["mine.py, line 7: ModuleNotFoundError"]),
        ("0\nraise SystemExit(0)", ["mine.py, line 7: SystemExit"]),
        ("0\nimport neighbour_of_mine", ["neighbour_of_mine.py, line 2: ZeroDivisionError"]),
        ("x + 1", ["distribution"]),
    ],
)
def test_mistakes_in_the_model(cli, code, words):
    Path("mine.py").write_text(MODEL.format(code))
    Path("neighbour_of_mine.py").write_text("\n1 / 0\n")
    refused(cli("filter nile.csv --model mine.py:model"), *words)


def test_wrong_names_in_a_file(cli):
    Path("mine.py").write_text(MODEL.format("dist.Normal(x, 1.0)"))
    refused(cli("filter nile.csv --model mine.py:modle"), "transition, model")
    refused(cli("filter nile.csv --model mine.py:math"), "must be a jaxpf.Model")
    refused(cli("filter nile.csv --model mine.py --particles uniformity --low 0.1"), "--params.low or --control.low")
    assert "Traceback" in cli("filter nile.csv --model mine.py:modle --traceback").err


@pytest.mark.parametrize("command", ["filter", "fit", "sweep", "simulate"])
@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_the_input_is_never_overwritten(cli, command, link):
    before = Path("nile.csv").read_bytes()
    if link:
        link("nile.csv", "other.csv")
    refused(cli(f"{command} nile.csv --model local_level --out {'other.csv' if link else './nile.csv'}"), "overwrite")
    assert Path("nile.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("error", "code", "words"),
    [(KeyboardInterrupt(), 130, "interrupted"), (OSError(28, "No space", "r.csv"), 1, "r.csv: No space")],
)
def test_other_ways_to_stop(cli, monkeypatch, error, code, words):
    def stop(*args, **options):
        raise error

    monkeypatch.setattr(jaxpf, "estimate", stop)
    ran = cli(NILE)
    assert ran.code == code and words in ran.err
