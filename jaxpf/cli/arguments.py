"""The command line's grammar and its help. Nothing here imports JAX."""

import argparse
import pathlib
from typing import Any, NoReturn

import jaxpf
from jaxpf.cli import errors

MODELS = (
    "bearings_only, flu, linear_gaussian, local_level, lorenz63, lorenz96, seir, sir, stochastic_growth, "
    "stochastic_volatility"
)
CONTROLLERS = (
    "auto, alive, uniformity, correlation, pit_uniformity, pit_moments, kld, ess_target, variance_target, "
    "schedule, fixed"
)

_SUMMARIES = {
    "filter": "estimate the hidden state behind a table, and check the calibration",
    "fit": "estimate the model's parameters by maximum likelihood",
    "profile": "find a confidence interval for one parameter",
    "sample": "draw the model's parameters from their posterior",
    "sweep": "run many filters over a grid of settings",
    "simulate": "draw states and observations from a model",
}
_EXAMPLES = {
    "filter": "jaxpf filter flow.csv --model local_level --level-variance 900 --report flow.html",
    "fit": "jaxpf fit flow.csv --model mine.py:model --free noise",
    "profile": "jaxpf profile flow.csv --model local_level --over level-variance=100,10000",
    "sample": "jaxpf sample flow.csv --model local_level --prior 'level-variance=LogNormal(7,1)'",
    "sweep": "jaxpf sweep --model stochastic_growth --steps 200 --grid particles=16,64,256",
    "simulate": "jaxpf simulate --model sir --beta 0.5 --steps 100 --out cases.csv",
}
_INFERRING = ("fit", "profile", "sample")
_PARAMETERS = """parameters and settings:
  Each parameter of the model is an option: --level-variance 900, --matrix '[[1,0],[0,1]]'.
"""
_SETTINGS = """\
  So is each setting of the controller: --maximum 4096, --accuracy 4, --window 50, and
  --no-retries, which keeps auto's likelihood unbiased. Where a name is taken twice, write
  --params.NAME or --control.NAME. The fields of a --filter are options too, or --filter.NAME.
"""
_OF_ESTIMATE = """\
  Without --particles, independent filters run until they agree. --tolerance 0.2 bounds the
  log-likelihood's standard error, --mean-tolerance 0.1 the means' in posterior s.d.,
  and --budget 1e9 the particle-steps. --no-guide keeps it from turning to the optimal
  proposal. A setting of auto chooses auto.
"""
_CODES = """exit codes:
  0 done; 1 failed, as on a full disk; 2 a mistake in the options, the table or the model;
  3 finished, but a filter failed at some step or a fit or chain did not converge; 130 interrupted
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(errors.BAD_INPUT, f"jaxpf: error: {message}. See {self.prog} --help.\n")


def _path(text: str) -> pathlib.Path:
    return pathlib.Path(text).expanduser()


def _condition(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not name or not equals:
        raise argparse.ArgumentTypeError(f"{text!r} must read NAME=VALUE, such as district=A")
    return name, value


def _check_series(args: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    """Refuse --where, --group and --coordinates where they cannot apply."""
    if len(dict(args.where or ())) < len(set(args.where or ())):
        parser.error("--where gives a column two values. Keep one, or filter every series with --group")
    if args.group and args.command in ("sweep", "simulate"):
        parser.error(f"{args.command} takes one series, and no --group. Pick one with --where NAME=VALUE")
    for_one = {"filter": {"--report", "--plot", "--quantiles"}, "fit": {"--report", "--plot"}}
    if args.group and (flags := sorted(args.used & for_one.get(args.command, {"--paths"}))):
        parser.error(f"{flags[0]} is for one series. Pick one with --where NAME=VALUE in place of --group")
    if "--coordinates" in args.used and not args.used & {"--report", "--plot"}:
        parser.error("--coordinates chooses what is drawn. Add --report or --plot")
    if "--own" in args.used and not args.group:
        parser.error("--own gives each series its own parameter. Tell the series apart with --group NAME")


def _table_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the table (each is detected where the file settles it)").add_argument
    many: dict[str, Any] = {"nargs": "+", "action": "extend"}
    names: dict[str, Any] = many | {"metavar": "NAME"}
    add("--columns", **names, help="the observed columns")
    add("--time", **names, help="the column or columns of times")
    add("--no-time", dest="time", action="store_false", default=None, help="number the rows instead")
    add("--inputs", **names, help="covariates, for step.inputs")
    add("--where", type=_condition, **many, metavar="NAME=VALUE", help="keep only the rows of one series")
    add("--group", **names, help="the columns that tell series apart (not in sweep and simulate)")
    add("--time-unit", metavar="UNIT", help="of the time between dates, from milliseconds to years (default: days)")
    add("--origin", metavar="DATE", help="the date that is time 0, such as 2024-01-31 (default: the earliest)")
    add("--start-time", type=float, metavar="T", help="the time of the initial state (default: 1 before the first)")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is in February")
    add("--date-format", metavar="FORMAT", help="such as %%Y-%%j")
    add("--calendar", choices=("iso", "mmwr"), help="the numbering of weeks: from Monday, or the CDC's from Sunday")
    add("--across", choices=("months", "quarters"), help="each row is a year, followed by these")
    add("--sort", action="store_true", help="put the rows in order of time")
    add("--missing", nargs="+", action="extend", metavar="TEXT", help="more markers of a missing value, such as -999")
    add("--not-missing", **many, metavar="NUMBER", help="true values that look like such markers")
    add("--decimal", metavar="MARK", help="a point or a comma")
    add("--delimiter", metavar="CHAR", help="one character, tab or space")
    add("--encoding", metavar="CODEC", help="such as cp1251")
    add("--sheet", metavar="NAME", help="of a workbook")
    add("--header", type=int, metavar="N", help="the row of names, from 1")
    add("--no-header", dest="header", action="store_false", default=None, help="there is no row of names")
    add("--skip-rows", nargs="+", action="extend", metavar="N|N-M", help="rows to leave out, such as 3 8-13")
    add("--blank-rows", choices=("missing", "skip"), help="what a blank row is, in a table without times")


def _filter_options(add: Any, command: str) -> None:
    default = {"filter": "estimate", "sweep": "auto"}.get(command)
    kinds = "a count" + f", FILE.py:NAME or one of {CONTROLLERS}" * (command != "sample")
    add(
        "--particles",
        default=default,
        metavar="N|NAME",
        help=f"{kinds} (default: {default or 'as many as are needed'})",
    )
    add(
        "--resampling",
        choices=("systematic", "stratified", "multinomial", "residual"),
        default="systematic",
        metavar="SCHEME",
        help="systematic (default), stratified, multinomial or residual",
    )
    add("--ess-threshold", type=float, default=1.0, metavar="F", help="resample only below this fraction (default: 1)")
    add("--filter", metavar="NAME", help="the method: FILE.py:NAME, or one of jaxpf.filters, such as laplace+quasi")
    add("--proposal", choices=("laplace",), help="guide the particles by each observation")
    add("--lookahead", choices=("laplace",), help="resample by it too, if it is linear and Gaussian")
    add("--quasi", action="store_true", help="use sequential quasi-Monte Carlo")
    add("--marginalise", nargs="*", metavar="PART", help="give these parts of the state, or all, a Kalman filter")
    add("--progress", action=argparse.BooleanOptionalAction, help="show a bar (default: on a terminal)")
    if command not in ("profile", "sample"):
        add("--report", type=_path, metavar="FILE.html", help="write a page with the findings and their pictures")
    if command != "sample":
        add("--plot", type=_path, metavar="FILE.png", help="write the main picture, as .png, .svg or .pdf")


def _own_options(add: Any, command: str) -> None:
    many: dict[str, Any] = {"nargs": "+", "action": "extend"}
    if command == "filter":
        add("--quantiles", type=float, **many, metavar="Q", help="levels to keep, and to draw as a band")
    if command in ("filter", "fit"):
        add("--coordinates", **many, metavar="NAME", help="the parts of the state and the columns to draw (default: 6)")
    if command in _INFERRING:
        add("--own", **many, default=[], metavar="NAME", help="with --group: let each series have its own")
    if command == "profile":
        add("--over", required=True, metavar="NAME=LOW,HIGH[,N]", help="the values to hold it at (default: 11 of them)")
        add("--level", type=float, default=0.95, metavar="F", help="the interval's confidence (default: 0.95)")
    if command == "sample":
        add("--prior", **many, required=True, metavar="NAME=LAW", help="of each that varies, as 'rho=Uniform(0,1)'")
        add("--method", choices=("pmmh", "gibbs", "smc2"), default="pmmh", help="the sampler (default: pmmh)")
        add("--draws", type=int, metavar="N", help="in each chain (default: 2000, or 500 for smc2)")
        add("--warmup", type=int, default=600, metavar="N", help="iterations of tuning before them (default: 600)")
        add("--chains", type=int, default=4, metavar="N", help="the number of chains (default: 4)")
        add("--paths", action="store_true", help="write paths of the state to --out too")
    if command in ("fit", "profile"):
        add("--method", choices=("auto", "iterated", "gradient"), default="auto", help="how to get near the maximum")
        add("--free", **many, metavar="NAME", help="fit only these parameters")
        add("--fixed", **many, default=[], metavar="NAME", help="hold these")
        add("--positive", **many, default=[], metavar="NAME", help="keep these above 0")
        add("--bounds", **many, default=[], metavar="NAME=LOW,HIGH", help="keep this in a range; one end may be empty")
        add("--starts", type=int, default=1, metavar="N", help="the number of starting points (default: 1)")
        add("--iterations", type=int, metavar="N", help="the most to take (default: 2000)")
        add("--box", **many, default=[], metavar="NAME=LOW,HIGH", help="draw the starts from this range")
        add("--walk", **many, default=[], metavar="NAME=SD", help="IF2's random walk in each step (default: measured)")
        add("--cooling", type=float, metavar="F", help="the share of that walk left after 50 passes (default: 0.25)")
        add("--passes", type=int, metavar="N", help="IF2's passes through the data (default: 60)")
        add("--checkpoint", type=_path, metavar="FILE.nc", help="keep the search here, and go on from it if it exists")
    if command in ("sweep", "simulate"):
        add("--steps", type=int, metavar="N", help="the number of steps to simulate, in place of a table")
    if command == "sweep":
        add("--runs", type=int, default=100, metavar="N", help="in each cell (default: 100)")
        add(
            "--grid",
            **many,
            default=[],
            metavar="NAME=A,B",
            help="values of particles, filter, a parameter or a setting",
        )
        add("--keep", **many, default=[], metavar="FIELD", help="fields to keep for each step, such as mean or ess")
        add("--against", choices=("seconds", "cost"), help="draw --plot against warm time or particle-steps")
        add("--store", type=_path, metavar="FOLDER", help="keep finished batches here, and resume from them")


def _command(commands: Any, name: str) -> argparse.ArgumentParser:
    needs_table, has_controller = name in ("filter", *_INFERRING), name not in ("simulate", "sample")
    parser = commands.add_parser(
        name,
        help=_SUMMARIES[name],
        usage=f"jaxpf {name} {'TABLE' if needs_table else '(TABLE | --steps N)'} --model MODEL [options]",
        description=f"{_SUMMARIES[name].capitalize()}.\n\n  {_EXAMPLES[name]}",
        epilog=f"{_PARAMETERS}{_SETTINGS * has_controller}{_OF_ESTIMATE * (name == 'filter')}\n{_CODES}",
    )
    add = parser.add_argument
    table = "a text, xlsx or Parquet file" + " whose times and inputs to use" * (name == "simulate")
    add("data", type=_path, nargs=None if needs_table else "?", metavar="TABLE", help=table)
    add("--model", required=True, help=f"FILE.py:NAME, for a Model or a function that returns one, or one of {MODELS}")
    _own_options(add, name)
    if name != "simulate":
        _filter_options(add, name)
    if name == "sample":
        add("--out", type=_path, metavar="FILE.nc", help="keep the draws here, and go on from them if it exists")
    else:
        rows = {"fit": "iteration", "profile": "value", "sweep": "run"}.get(name, "step")
        add("--out", type=_path, metavar="FILE.csv", help=f"write a row for each {rows}, as .csv or .nc")
    add("--json", action="store_true", help="print JSON")
    add("--seed", type=int, default=0, metavar="N", help="of the random numbers (default: 0)")
    add("--float64", action="store_true", help="compute in double precision")
    add("--no-cache", dest="cache", action="store_false", help="keep no compiled programs for the next run")
    add("--traceback", action="store_true", help="show Python's traceback of an error")
    _table_options(parser)
    return parser


def _take_settings(
    words: list[str], known: set[str], parser: argparse.ArgumentParser
) -> tuple[list[str], dict[str, str]]:
    """Take out the options that only the model or the controller can know."""
    rest: list[str] = []
    settings: dict[str, str] = {}
    remaining = list(words)
    while remaining:
        word = remaining.pop(0)
        flag, equals, value = word.partition("=")
        if word == "--":
            return [*rest, word, *remaining], settings
        if not flag.startswith("--") or flag in known:
            rest.append(word)
        elif equals:
            settings[flag[2:]] = value
        elif flag.startswith("--no-"):
            settings[flag[5:]] = "false"
        elif remaining and not remaining[0].startswith("--"):
            settings[flag[2:]] = remaining.pop(0)
        elif flag == "--retries":
            settings["retries"] = "true"
        else:
            parser.error(f"there is no option {flag}. If it is a parameter, give it a value")
    return rest, settings


def parse(words: list[str]) -> argparse.Namespace:
    """The arguments, with the unknown options as ``settings``, the known as ``flags`` and those given as ``used``."""
    parser = _Parser(
        prog="jaxpf",
        description="Particle filters that choose their own number of particles.",
        epilog="examples:\n  " + "\n  ".join(_EXAMPLES.values()) + "\n\nEach command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"jaxpf {jaxpf.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND", prog="jaxpf")
    parsers = {name: _command(commands, name) for name in _SUMMARIES}
    if not words:
        parser.print_help()
        parser.exit(errors.BAD_INPUT)
    if words[0] not in parsers:
        return parser.parse_args(words)
    chosen = parsers[words[0]]
    if "--help" in words or "-h" in words:
        chosen.parse_args(["--help"])
    flags = {flag for action in chosen._actions for flag in action.option_strings}
    rest, settings = _take_settings(words[1:], flags, chosen)
    used = flags.intersection(word.partition("=")[0] for word in rest)
    if {"--time", "--no-time"} <= used:
        chosen.error("--time and --no-time contradict each other")
    found = argparse.Namespace(command=words[0], settings=settings, flags=flags, used=used, filters={}, of_filters=[])
    args = chosen.parse_args(rest, found)
    _check_series(args, chosen)
    return args
