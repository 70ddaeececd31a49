"""What the commands share: the table, the key and the pictures."""

import io
import pathlib
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpf import atomic
from jaxpf.cli import files
from jaxpf.cli.loading import parameters
from jaxpf.core.data import Data
from jaxpf.core.shapes import Shapes, probe
from jaxpf.inference.arguments import checked_model
from jaxpf.inference.values import as_arrays
from jaxpf.io.tables import Table, read_table
from jaxpf.model import Model

BAND = (0.05, 0.95)
_TABLE_OPTIONS = (
    *("time", "time_unit", "dayfirst", "date_format", "sort", "missing", "decimal"),
    *("delimiter", "encoding", "sheet", "header", "skip_rows", "blank_rows", "group", "calendar", "not_missing"),
    *("origin", "across"),
)


def key_of(args: Namespace) -> jax.Array:
    """The key that ``jax.random.key(seed)`` gives."""
    if not 0 <= args.seed < 2**32:
        raise ValueError(f"--seed must be from 0 to {2**32 - 1}, not {args.seed}.")
    return jax.random.key(args.seed)


def _simulated_columns(path: pathlib.Path) -> list[str] | None:
    """The observed columns, if ``jaxpf simulate`` wrote the file."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        names = file.readline(2**20).decode(errors="replace").strip().split(",")
    observed = [name for name in names if name.partition("[")[0] == "observations"]
    return observed if observed and names[-1] == "format_version" else None


def table_of(args: Namespace) -> Any:
    """Read the file as the options say: a ``Table``, or with --group a ``Panel`` of them."""
    inputs = args.inputs[0] if args.inputs and len(args.inputs) == 1 else args.inputs
    options = {name: getattr(args, name) for name in _TABLE_OPTIONS}
    columns = args.columns or _simulated_columns(args.data)
    data = read_table(args.data, columns=columns, inputs=inputs, where=dict(args.where or ()), **options)
    if args.start_time is not None and (next(iter(data.values())) if args.group else data).times is None:
        raise ValueError("--start-time needs times, and the table was read without any. Name them with --time.")
    return data


def table_or_steps(args: Namespace) -> Table | None:
    """The table, or None if the data are to be simulated."""
    if (args.data is None) == (args.steps is None):
        raise ValueError("give either a table or --steps N.")
    if args.data is None and (args.inputs or args.where):
        flag = "--inputs" if args.inputs else "--where"
        raise ValueError(f"{flag} names columns of a table. Give the table in place of --steps.")
    return None if args.data is None else table_of(args)


def shapes_of(model: Model, table: Table) -> Shapes:
    """The forms of the model's state and observation."""
    return probe(checked_model(model), Data(None, inputs=as_arrays(table.inputs)))


def _check_coordinates(model: Model, table: Table, args: Namespace) -> None:
    """Refuse, before any filtering, a name in --coordinates that nothing has."""
    if getattr(args, "coordinates", None):
        from jaxpf.plots import choice, tracks

        names = tracks.state_names(shapes_of(model, table).state, lead=0)
        choice.check(args.coordinates, [*names, *table.columns])


def check_columns(model: Model, table: Table, args: Namespace) -> None:
    """Refuse a table with another number of columns than the model observes, and an unknown name to draw."""
    size = shapes_of(model, table).observation.size
    if size != len(table.columns):
        raise ValueError(
            f"the model observes {size} value{'s' * (size != 1)} a step, but the table gives {len(table.columns)} "
            f"({', '.join(map(repr, table.columns))}). Choose with --columns, or change the model."
        )
    _check_coordinates(model, table, args)


def filter_options(args: Namespace) -> dict[str, Any]:
    """The options that ``run``, ``fit`` and ``sweep`` share."""
    names = "resampling", "ess_threshold", "start_time", "proposal", "lookahead", "quasi"
    options = {name: getattr(args, name) for name in names}
    options |= {"filter": args.filters[args.filter]} if args.filter else {}
    return options | {"marginalise": args.marginalise == [] or args.marginalise}


def describe_table(table: Table, args: Namespace) -> str:
    """What was read, so that a wrong guess is seen."""
    text = f"{len(table.index):,} rows of {', '.join(map(repr, table.columns))}"
    if missing := int(np.isnan(table.observations).sum()):
        text += f" ({missing:,} missing)"
    if table.time_name is not None:
        first, last = table.index[[0, -1]].astype(str)
        unit = f", in {args.time_unit or 'days'}" if table.index.dtype.kind in "Mm" else ""
        text += f", by {table.time_name!r} from {first} to {last}{unit}"
    else:
        text += ", with no time: even steps in the file's order"
    return text + (f", with inputs {', '.join(map(repr, table.input_names))}" if table.input_names else "")


def describe_data(data: Any, args: Namespace) -> str:
    """The same for a table or a panel."""
    return f"{len(data):,} series by {', '.join(map(repr, args.group))}" if args.group else describe_table(data, args)


def describe_parameters(model: Model) -> str:
    """The parameters on one line."""

    def show(value: Any) -> str:
        text = ", ".join(f"{entry:.6g}" for entry in np.ravel(value)[:9].astype(float)) + ", ..." * (np.size(value) > 9)
        return f"[{text}]" if np.ndim(value) else text

    return ", ".join(f"{name} = {show(value)}" for name, value in parameters(model).items()) or "none"


def save_picture(path: pathlib.Path, draw: Callable[..., Any]) -> None:
    """Write what ``draw(figure=...)`` draws, in the format that the path's ending names."""
    from matplotlib.figure import Figure

    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(figure=Figure()).savefig(buffer, format=path.suffix[1:].lower(), dpi=150)
    atomic.write_bytes(path, buffer.getvalue())


def written(args: Namespace) -> dict[str, str]:
    """A line that names the files, if there are any."""
    paths = files.outputs(args).values()
    return {"wrote": ", ".join(map(str, paths))} if paths else {}
