"""--filter, and what the pictures show."""

import base64
import re
from pathlib import Path

import jax
import pytest

import jaxpf
from jaxpf.cli import arguments
from jaxpf.cli.filters import load_filters

SHIFTED = """
import jaxpf

class Shifted(jaxpf.Filter):
    shift: float = 0.0
    traced = ("shift",)

    def weigh(self, now, cloud):
        weighed = super().weigh(now, cloud)
        return weighed.replace(log_weights=weighed.log_weights + self.shift)

one = Shifted(1.0)
"""
PAIR = """
from jaxpf import Model, distributions as dist

model = Model(
    lambda p: {"level": dist.Normal(1100.0, 100.0), "drift": dist.Normal(0.0, 1.0)},
    lambda p, x, step: {"level": dist.Normal(x["level"] + x["drift"], 40.0), "drift": dist.Normal(x["drift"], 1.0)},
    lambda p, x, step: dist.Normal(x["level"], 120.0),
)
"""
NILE = "filter nile.csv --model local_level --particles 50"


@pytest.fixture(autouse=True)
def own_filter(cli):
    Path("shifted_filter.py").write_text(SHIFTED)


def loaded(line):
    args = arguments.parse(f"{NILE} {line}".split())
    load_filters(args)
    return args.filters[args.filter]


@pytest.mark.slow
def test_a_users_filter_runs_with_its_settings(cli):
    plain = jaxpf.run(jax.random.key(0), jaxpf.models.local_level(), jaxpf.data.nile(), 50).log_likelihood
    found = cli(f"{NILE} --filter shifted_filter.py:Shifted --shift 2 --json").json["log_likelihood"]
    assert found == pytest.approx(float(plain) + 2 * 100, abs=0.01)


def test_a_filter_is_a_name_an_object_a_class_or_a_combination():
    assert type(loaded("--filter bootstrap")) is jaxpf.Filter
    assert type(loaded("--filter laplace-lookahead")) is jaxpf.filters.LaplaceLookahead
    assert loaded("--filter shifted_filter.py:one").shift == 1
    assert loaded("--filter shifted_filter:one --filter.shift 3").shift == 3
    assert loaded("--filter shifted_filter.py:Shifted(1e+1)+stratified").shift == 10
    both = loaded("--filter laplace+stratified")
    assert isinstance(both, jaxpf.filters.Laplace) and both.resampling == "stratified"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--filter kalman", "one of bootstrap, "),
        ("--filter shifted_filter.py:two", "one of: Shifted, one"),
        ("--filter shifted_filter.py:jaxpf", "must be a jaxpf.Filter"),
        ("--filter no_such.package:one", "no file or module no_such.package"),
        ("--filter shifted_filter.py:one --shfit 2", "Did you mean --shift?"),
        ("--filter 'shifted_filter.py:Shifted(abs(2))'", "must be numbers"),
        ("--coordinates level", "Add --report or --plot"),
        ("--coordinates level --plot p.png", "Give --coordinates some of: state, volume"),
    ],
)
def test_refusals(cli, line, words):
    ran = cli(f"{NILE} {line}")
    assert ran.code == 2 and words in ran.err, ran.err


def picture_text(path):
    pictures = re.findall(r'base64,(.*?)"', Path(path).read_text(encoding="utf-8"))
    return "".join(base64.b64decode(picture).decode() for picture in pictures)


@pytest.mark.slow
def test_a_report_draws_what_was_chosen_and_names_the_rest(cli):
    Path("pair.py").write_text(PAIR)
    assert cli("filter nile.csv --model pair.py --particles 50 --report r.html --coordinates level").code == 0
    assert re.findall(r"Filtered (\w+)", picture_text("r.html")) == ["level"]
    assert "Not drawn: drift. Choose with --coordinates." in Path("r.html").read_text("utf-8")


@pytest.mark.slow
def test_a_report_sorts_the_particles_of_one_filter_at_most(cli, monkeypatch):
    calls = []
    for name, function in {"estimate": jaxpf.estimate, "run": jaxpf.run}.items():

        def counted(*given, name=name, function=function, **options):
            calls.append((name, tuple(options.get("quantiles", ()))))
            return function(*given, **options)

        monkeypatch.setattr(jaxpf, name, counted)
    assert cli("filter nile.csv --model local_level --report r.html").code == 0
    assert calls == [("estimate", ()), ("run", (0.05, 0.95))] and "90% band" in picture_text("r.html")
    assert cli("filter nile.csv --model local_level --particles 20000 --report r.html").code == 0
    assert calls[2:] == [("run", ())] and "± 2 s.d." in picture_text("r.html")


@pytest.mark.slow
def test_filters_are_an_axis_of_a_sweep(cli):
    grid = "--grid 'filter=bootstrap,shifted_filter.py:Shifted(2.0)'"
    ran = cli(
        f"sweep nile.csv --model local_level --particles 50 --runs 4 {grid} --plot p.svg --against seconds --json"
    )
    plain, shifted = ran.json["cells"]
    assert shifted["settings"] == {"filter": "shifted_filter.py:Shifted(2.0)"}
    assert shifted["log_likelihood"]["mean"] == pytest.approx(plain["log_likelihood"]["mean"] + 2 * 100, abs=0.01)
    assert "seconds" in Path("p.svg").read_text(encoding="utf-8")
