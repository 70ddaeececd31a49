"""Write results as CSV or NetCDF, and read them back."""

import os
import pathlib
import re
from collections.abc import Callable
from typing import Any

import pandas as pd
import xarray as xr

from jaxpf import atomic
from jaxpf.assessment.verdict import Verdict
from jaxpf.io import netcdf, older_results
from jaxpf.io.encoding import OtherModel
from jaxpf.io.netcdf import FORMAT
from jaxpf.model import Model
from jaxpf.results.arviz_tree import for_arviz
from jaxpf.results.base import BaseResult
from jaxpf.results.convert import by_dimensions, by_run, by_step

# Where a cell may begin: a spreadsheet set to semicolons or tabs splits the line there, whatever the quotes say.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])""")


def _inert(value: Any) -> Any:
    return _FORMULA.sub(r"\1'", value) if isinstance(value, str) else value


def csv_text(frame: pd.DataFrame) -> str:
    """A frame and its index as CSV, with the format version as the last column and no cell a formula."""
    frame = frame.reset_index(allow_duplicates=True).assign(format_version=FORMAT)
    for place, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            frame.isetitem(place, frame.iloc[:, place].astype(str).map(_inert))
    return frame.to_csv(index=False, header=[_inert(str(name)) for name in frame.columns], lineterminator="\r\n")


def _is_csv(path: str | os.PathLike[str]) -> bool:
    suffix = pathlib.Path(path).suffix.lower()
    if suffix not in (".csv", ".nc"):
        raise ValueError(f"The name {os.fspath(path)!r} does not tell the format. End it with .csv or .nc.")
    return suffix == ".csv"


def _write_csv(path: str | os.PathLike[str], frame: pd.DataFrame) -> None:
    text = csv_text(frame)
    atomic.write_bytes(path, text.encode("utf-8" if text.isascii() else "utf-8-sig", "replace"))  # marked for Excel


def write_dataset(
    path: str | os.PathLike[str], dataset: xr.Dataset, rows: Callable[[xr.Dataset], pd.DataFrame]
) -> None:
    """Write NetCDF, or the CSV of ``rows(dataset)``, as the path's ending says."""
    if _is_csv(path):
        return _write_csv(path, rows(dataset))
    root = netcdf.storable(dataset)
    indexes = {name: array.to_index() for name, array in dataset.coords.items() if array.ndim == 1 and name in root}
    changed = {name: index for name, index in indexes.items() if not index.equals(root[name].to_index())}
    atomic.write_netcdf(path, netcdf.with_object(root, changed) if changed else root)


def _rows(result: BaseResult) -> pd.DataFrame:
    """A CSV's rows. Those of one series are indexed as its dataset is, by one column with a name of its own."""
    if type(result).to_pandas is not BaseResult.to_pandas:
        return result.to_pandas()
    result._require_one_run("save_result")
    return by_step(result._table(), result._row)


def save_result(path: str | os.PathLike[str], result: BaseResult | Verdict | xr.Dataset | xr.DataTree) -> None:
    """Write any result, whole or not at all.

    Args:
        path: its ending chooses the format. A ``.nc`` file is NetCDF: it holds everything, xarray opens it, and
            ``load_result`` reads it back. A ``.csv`` file holds the table of ``to_pandas``.
        result: what ``run``, ``estimate``, ``smooth``, ``forecast``, ``compare_models``, ``kalman_filter``, ``fit``,
            ``profile``, ``sweep`` or ``sample_posterior`` returned, or a run's verdict, blocks or history.

    Raises:
        ValueError: if the ending is neither, or the result is traced or a batch from ``vmap``.
        TypeError: if ``result`` is none of those.

    >>> import jax, jaxpf, tempfile
    >>> result = jaxpf.run(jax.random.key(0), jaxpf.models.local_level(), jaxpf.data.nile(), 256)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_result(f"{folder}/nile.nc", result)
    ...     bool(load_result(f"{folder}/nile.nc").log_likelihood == result.log_likelihood)
    True
    """
    as_csv = _is_csv(path)
    if isinstance(result, Verdict) and as_csv:
        _write_csv(path, pd.DataFrame([result._asdict()]).set_index("label"))
    elif isinstance(result, BaseResult) and as_csv:
        _write_csv(path, _rows(result))
    elif isinstance(result, BaseResult | Verdict):
        shown = xr.Dataset(result._asdict()) if isinstance(result, Verdict) else result.to_xarray()
        atomic.write_netcdf(path, netcdf.with_object(netcdf.storable(shown), result))
    elif isinstance(result, xr.DataTree) and "posterior" in result.children:
        if as_csv:
            _write_csv(path, by_dimensions(result["posterior"].to_dataset(), ["chain", "draw"]))
        else:
            tree = result.copy()
            tree.attrs = {"format_version": FORMAT} | tree.attrs
            atomic.write_netcdf(path, tree)
    elif isinstance(result, xr.Dataset) and "cost" in result and "run" in result["cost"].dims:
        write_dataset(path, result, by_run)
    elif isinstance(result, xr.Dataset) and "step" in result.coords:
        write_dataset(path, result, by_step)
    else:
        raise TypeError(
            "result must be a whole result, such as jaxpf.run, jaxpf.fit or jaxpf.sweep returns, not this "
            f"{type(result).__name__}."
        )


def load_result(path: str | os.PathLike[str], *, model: Model | None = None) -> Any:
    """Read a NetCDF file that ``save_result`` wrote, as the kind of object that was saved.

    Arrays come back as NumPy's. A file holds no code, so a state of your own class comes back as a named tuple with
    the same fields.

    Args:
        path: a ``.nc`` file from any version of jaxpf up to this one.
        model: for a ``Fit`` or a ``Profile``, the model that was fitted. Without it, ``fit.model`` has the fitted
            parameters but cannot be run.

    Returns:
        The result. A sweep is an ``xarray.Dataset``, and a posterior an ``xarray.DataTree``.

    Raises:
        ValueError: if the file is a CSV, is damaged, is not jaxpf's or is from a later jaxpf; or if ``model`` has
            other parameters than the fit.

    Examples:
        >>> result = load_result("nile.nc")  # doctest: +SKIP
    """
    path = os.fspath(path)
    if model is not None and not isinstance(model, Model):
        raise TypeError(f"model must be a jaxpf.Model, not {type(model).__name__}.")
    tree = _read(path)
    if netcdf.GROUP not in tree.children:
        if tree.children:
            return for_arviz(tree) if "largest_rhat" in tree.attrs else tree  # as sample_posterior gave it
        return older_results.result_of(dataset) if older_results.is_run(dataset := tree.to_dataset()) else dataset
    root = tree.to_dataset()
    try:
        found = netcdf.stored_object(root, tree[netcdf.GROUP].to_dataset(), model)
    except OtherModel as error:
        raise ValueError(f"{path} {error}. Pass the model that was fitted.") from None
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise ValueError(
            f"{path} cannot be rebuilt ({error}). It is damaged, or a later jaxpf wrote it: this file is from "
            f"{root.attrs.get('jaxpf_version')}. xarray.load_dataset may still read its numbers."
        ) from None
    if isinstance(found, dict):  # the labels of a dataset, in types that NetCDF lacks
        return root.assign_coords({name: (root[name].dims, index) for name, index in found.items()})
    return found


def _read(path: str) -> xr.DataTree:
    """All groups of one of jaxpf's files, in memory."""
    if os.path.isdir(path):
        raise ValueError(f"{path} is a folder. A sweep's store opens with jaxpf.open_sweep.")
    if path.lower().endswith(".csv"):
        raise ValueError(f"{path} is a CSV, which holds only a table. Read it with pandas.read_csv, or save as .nc.")
    with open(path, "rb") as file:
        try:
            with xr.open_datatree(file, engine="h5netcdf") as tree:
                tree.load()
        except (OSError, ValueError, KeyError, RuntimeError):
            raise ValueError(
                f"{path} is damaged, or is no NetCDF file. A saved filter opens with load_state."
            ) from None
    version = tree.attrs.get("format_version")
    if version is None:
        raise ValueError(f"{path} was not written by jaxpf. Read it with xarray.load_dataset.")
    if not tree.children.keys() - {netcdf.GROUP} and "settings" not in tree.attrs and version != FORMAT:
        raise ValueError(f"{path} has format version {version}, and this jaxpf reads {FORMAT}. Upgrade jaxpf.")
    return tree
