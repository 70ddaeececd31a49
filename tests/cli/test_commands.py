import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxpf
from jaxpf import control, models
from jaxpf.cli import arguments, loading
from jaxpf.cli.settings import Settings

NILE = "filter nile.csv --model local_level --particles 2000"
OWN = """
import jaxpf
from jaxpf import distributions as dist

def make(lag=0.5):
    print("hello")
    return jaxpf.Model(
        lambda p: dist.Normal(0.0, 1.0),
        lambda p, x, step: dist.Normal(p["lag"] * x + p["rain"]["gain"] * step.inputs * step.dt, 0.01),
        lambda p, x, step: dist.Normal(x, 0.01),
        {"lag": lag, "rain": {"gain": 1.0}, "seed": 0.0},
    )

model = make()
"""


def exact(**params):
    return float(jaxpf.kalman_filter(models.local_level(**params), jaxpf.data.nile()).log_likelihood)


def load(line):
    args = arguments.parse(["filter", "x.csv", "--particles", "auto", *shlex.split(line)])
    settings = Settings(args)
    loaded = loading.load_model(args.model, settings), loading.load_particles(args.particles, settings, assess=True)
    settings.check()
    return loaded


def test_the_first_command(cli):
    code, out, err = cli("filter nile.csv --model local_level --out r.csv")
    assert (code, err) == (0, "")
    assert "100 rows of 'volume', by 'year' from 1871 to 1970" in out and re.search(r"verdict +calibrated", out)
    value, error = map(float, re.search(r"log-likelihood +(\S+) ± (\S+)\n", out).groups())
    assert abs(value - exact()) < 4 * error <= 4 * 0.2
    assert {"mean", "mean_error", "ess", "pit", "p_value", "unexplained"} <= set(pd.read_csv("r.csv"))

    code, out, err = cli("filter nile.csv --model local_level --tolerance 0.01 --budget 1e6 --json")
    told = json.loads(out)
    assert (code, err, told["converged"], told["biased"]) == (0, "", False, False) and told["cost"] <= 1e6
    assert "raise --budget" in told["verdict"]["reason"].lower()


@pytest.mark.slow
def test_the_methods_are_flags(cli):
    told = cli("filter nile.csv --model local_level --particles 1 --marginalise --json").json
    assert told["log_likelihood"] == pytest.approx(exact(), abs=1e-3)
    told = cli("filter nile.csv --model local_level --proposal laplace --quasi --json").json
    assert (
        abs(told["log_likelihood"] - exact()) < 4 * told["log_likelihood_error"] and told["unit_deviation_count"] < 40
    )


@pytest.mark.slow
def test_an_estimate_tells_the_method_that_it_chose(cli):
    sharp = "filter nile.csv --model local_level --level-variance 3e4 --observation-variance 1 --budget 1e7 --json"
    guided, plain = cli(sharp).json, cli(f"{sharp} --no-guide").json
    assert guided["converged"] and guided["method"] == {"proposal": "laplace", "lookahead": "laplace"}
    assert not plain["converged"] and plain["method"] == {}


@pytest.mark.slow
def test_a_setting_of_auto_chooses_auto(cli):
    code, out, err = cli("filter nile.csv --model local_level --maximum 512")
    assert (code, err) == (0, "")
    assert re.search(r"particles +512 \(Auto\)", out)
    assert re.search(r"verdict +calibrated", out)
    value, remark = re.search(r"log-likelihood +(\S+) (.*)", out).groups()
    assert "biased" in remark and "--no-retries" in remark
    assert float(value) == pytest.approx(exact(), abs=4 * (100 / 100) ** 0.5)  # variance about steps / particles


def test_parameters_seeds_and_files(cli):
    told = cli(f"{NILE} --level-variance 5e3 --observation_variance=20000 --json --out r.csv").json
    wanted = exact(level_variance=5000.0, observation_variance=20000.0)
    assert told["log_likelihood"] == pytest.approx(wanted, abs=4 * (100 / 2000) ** 0.5)
    assert told["biased"] is False and told["cost"] == 200_000
    table = pd.read_csv("r.csv")
    assert table["year"].tolist() == list(range(1871, 1971))
    assert table["log_predictive"].sum() == pytest.approx(told["log_likelihood"])
    assert cli(NILE) == cli(f"{NILE} --seed 0") != cli(f"{NILE} --seed 1")


def test_table_options_reach_the_reader(cli):
    rows = [f"{year};{volume},0;1" for year, volume in pd.read_csv("nile.csv").astype(int).to_numpy()[::-1]]
    Path("messy.csv").write_text("\n".join(["Год;Сток;x", *rows, "total;5;5"]), encoding="cp1251")
    options = "--time Год --columns Сток --encoding cp1251 --sort --skip-rows 102 --header 1 --decimal , --missing -999"
    told = cli(f"{NILE.replace('nile', 'messy')} {options} --json").json
    assert told == cli(f"{NILE} --json").json | {"columns": ["Сток"]}


def test_a_run_that_fails_says_so_and_is_still_written(cli):
    code, out, err = cli(f"{NILE} --observation-variance -1 --json --out r.nc")
    assert code == 3 and err.startswith("jaxpf: warning: The model gave NaN")
    assert json.loads(out, parse_constant=pytest.fail)["nan_at"] == 1 == xr.load_dataset("r.nc")["nan_at"]


@pytest.mark.slow
def test_own_model_from_simulation_to_report(cli):
    Path("mine.py").write_text(OWN)
    Path("rain.csv").write_text("date,rain\n2024-01-01,1\n2024-01-02,0\n2024-01-05,2\n")
    common = "--model mine.py:make --inputs rain --lag 0 --rain.gain 3"
    assert cli(f"simulate rain.csv {common} --out sim.csv").code == 0
    np.testing.assert_allclose(pd.read_csv("sim.csv")["observations"], [3, 0, 18], atol=4 * 0.01 * 2**0.5)
    told = cli(f"filter sim.csv {common} --particles 64 --json --out r.nc --report r.html --plot r.png").json
    assert told["params"] == {"lag": 0, "rain.gain": 3, "seed": 0}
    assert xr.load_dataset("r.nc")["mean"].sel(date="2024-01-05") == pytest.approx(18, abs=0.04)
    assert f"<h2>{told['verdict']['label'].capitalize()}</h2>" in Path("r.html").read_text(encoding="utf-8")
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")


def test_simulate_prints_what_the_library_draws(cli):
    Path("out.csv").write_text(cli("simulate --model stochastic_growth --steps 150 --sigma-u 2 --seed 4").out)
    states, ys = jaxpf.simulate(jax.random.key(4), models.stochastic_growth(2.0), 150)
    table = pd.read_csv("out.csv", dtype="float32")
    np.testing.assert_array_equal(table[["states", "observations"]], np.column_stack([states, ys]))


def test_sweep_against_kalman_and_resumed(cli):
    line = "sweep nile.csv --model local_level --particles 1000 --runs 16 --grid level-variance=1500,9000 --store kept"
    told = cli(f"{line} --json --out s.csv").json
    for cell in told["cells"]:
        found, wanted = cell["log_likelihood"], exact(level_variance=float(cell["settings"]["level_variance"]))
        bias = 16 * found["standard_error"] ** 2 / 2  # of the log of an unbiased estimate
        assert found["mean"] + bias == pytest.approx(wanted, abs=4 * found["standard_error"])
    means = pd.read_csv("s.csv").groupby("level_variance")["log_likelihood"].mean()
    np.testing.assert_allclose(means, [cell["log_likelihood"]["mean"] for cell in told["cells"]])
    assert cli(f"{line} --json --plot s.svg").json == told


@pytest.mark.slow
def test_fit_climbs_to_the_exact_maximum(cli):
    line = "fit nile.csv --model local_level --particles 256 --observation-variance 90000 --free observation-variance"
    told = cli(f"{line} --bounds observation-variance=100, --json --out trace.csv").json
    assert told["converged"] and told["params"]["level_variance"] == pytest.approx(1469.1)
    # The defaults are the maximum, and a loss of 1/2 is one standard error of the parameter.
    assert exact(observation_variance=told["params"]["observation_variance"]) > exact() - 0.5
    assert pd.read_csv("trace.csv")["params_observation_variance"][0] == pytest.approx(90000, rel=1e-4)
    code, out, _ = cli(f"{line} --bounds observation-variance=100, --iterations 3")
    assert code == 3 and "Not converged" in out
    assert load("--model local_level " + out.split("as options")[1])[0].params["observation_variance"] < 90000


def test_help_lists_every_model_and_controller():
    assert arguments.MODELS.split(", ") == sorted(models.__all__)
    needed = {"fixed": "--count 8", "schedule": "--counts {1:8,50:16}"}
    names = arguments.CONTROLLERS.split(", ")
    made = {type(load(f"--model sir --particles {name} {needed.get(name, '')}")[1]) for name in names}
    public = {getattr(control, name) for name in control.__all__} - {control.Controller}
    assert made == {kind for kind in public if isinstance(kind, type) and issubclass(kind, control.Controller)}


def test_settings_reach_their_owner(cli):
    model, controller = load("--model sir --population 1e5 --beta 1 --no-retries --maximum 512 --accuracy 0.2")
    assert [type(model.params[name]) for name in ("population", "beta")] == [int, float]
    assert (controller.retries, controller.maximum, controller.accuracy) == (False, 512, pytest.approx(0.2))
    model, _ = load("--model linear-gaussian --transition-matrix [[1,1],[0,1]] --initial-mean -1e-3")
    np.testing.assert_allclose(model.params["initial_mean"], [-1e-3, -1e-3])
    Path("mine.py").write_text(OWN + "rule = jaxpf.control.Correlation(low=0.1)")
    model, controller = load("--model mine.py --params.seed 2 --particles mine.py:rule --window 9")
    assert (model.params["seed"], controller.low, controller.window) == (2, 0.1, 9)
    with pytest.warns(UserWarning, match="--params.seed"):
        load("--model mine.py --seed 2")


@pytest.mark.parametrize("words", ["--help", "--version", "sweep --help", "filter"])
def test_help_needs_no_jax(words):
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxpf", *words.split()], capture_output=True, text=True
    )
    assert ran.returncode == (2 if words == "filter" else 0)
    assert "jaxpf.cli" in ran.stderr and not re.search(r"\| +(jax|numpy|pandas)$", ran.stderr, re.MULTILINE)


@pytest.mark.slow
def test_compiled_programs_go_into_the_users_cache(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    line = [sys.executable, "-m", "jaxpf", "simulate", "--model", "local_level", "--steps", "3", "--float64"]
    ran = subprocess.run(line, env=environment | {"XDG_CACHE_HOME": str(tmp_path)}, capture_output=True, text=True)
    assert (ran.returncode, ran.stderr, len(ran.stdout.splitlines())) == (0, "", 4)
    assert list((tmp_path / "jaxpf").glob("*simulate*"))
