"""Tables of several series, and the advice that a table's errors give."""

import re
from pathlib import Path

import jax
import pandas as pd
import pytest

import jaxpf
from jaxpf.cli import arguments, common

LONG = "week,town,cases\n1,Old Ash,1100\n2,Old Ash,1150\n1,Elm,900\n2,Elm,980\n"


@pytest.fixture(autouse=True)
def long_table(cli):
    Path("long.csv").write_text(LONG)


def test_group_filters_each_series_and_adds_up(cli):
    values = cli("filter long.csv --model local_level --group town --particles 50 --json --out out.csv").json
    assert pd.read_csv("out.csv")["series"].tolist() == ["Old Ash", "Old Ash", "Elm", "Elm"]
    panel, key = jaxpf.read_table("long.csv", group="town"), jax.random.key(0)
    expected = [
        float(jaxpf.run(jax.random.fold_in(key, at), jaxpf.models.local_level(), table, 50).log_likelihood)
        for at, table in enumerate(panel.values())
    ]
    assert [group["name"] for group in values["groups"]] == ["Old Ash", "Elm"]
    assert [group["log_likelihood"] for group in values["groups"]] == pytest.approx(expected, rel=1e-5)
    assert values["log_likelihood"] == pytest.approx(sum(expected), rel=1e-5)


def test_the_advised_flag_picks_a_series(cli):
    advised = re.search(r"--where '.*?'", cli("simulate long.csv --model local_level").err)[0]
    assert cli(f"simulate long.csv --model local_level {advised} --json").json["steps"] == 2


@pytest.mark.parametrize("command", ["filter", "fit", "sweep", "simulate"])
def test_every_command_takes_the_table_options(command):
    Path("weeks.csv").write_text("x\ny\nyear,week,town,cases\n2015,52,A,-9999\n2016,1,A,3\n2016,1,B,4\n")
    line = f"{command} weeks.csv --model m --where town=A --calendar mmwr --not-missing -9999 --skip-rows 1-2"
    table = common.table_of(arguments.parse(line.split()))
    assert (table.observations.tolist(), table.times.tolist()) == ([-9999, 3], [0, 7])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        *((f"{command} long.csv --group town", "Pick one with --where") for command in ("sweep", "simulate")),
        ("fit long.csv --group town --report fit.html", "--report is for one series"),
        ("fit long.csv --where town=Elm --own level-variance", "Tell the series apart with --group"),
        ("filter long.csv --group town --plot out.png", "--plot is for one series"),
        ("filter long.csv --where town", "NAME=VALUE"),
        ("filter long.csv --where town=Elm town=Oak", "two values"),
        ("simulate --steps 3 --where town=Elm", "Give the table"),
    ],
)
def test_refusals(cli, line, message):
    ran = cli(f"{line} --model local_level")
    assert ran.code == 2 and message in ran.err
