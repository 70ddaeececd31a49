"""Store a streaming filter, to go on with it in another process.

The file is a NumPy archive with a JSON header and an array for each leaf. It holds no code and no pickle.
"""

import dataclasses
import io
import json
import os
import re
import zipfile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf
from jaxpf import atomic, checks, notices
from jaxpf._runtime import problems
from jaxpf._tracing.identity import identity_of
from jaxpf.core.data import Data
from jaxpf.core.fields import statics
from jaxpf.core.filter import Filter
from jaxpf.core.spec import FilterSpec
from jaxpf.filters.combining import as_options
from jaxpf.inference.simulate import simulate_series
from jaxpf.inference.streaming_state import FilterState, as_it_is_now
from jaxpf.io.old_covariances import with_factored_covariances

FORMAT = 1
_REMEDY = "Make like with jaxpf.init and the model, controller and options of the filter that was saved."
_SAVED_UNEDITED = "The file belongs to the earlier code, which made this state. To load it, undo the edit"
_IF_SET = ("quasi", "marginalise", "filter", "lag")  # options that a file names only if they are in use


def _require_state(name: str, state: Any) -> None:
    if not isinstance(state, FilterState):
        raise TypeError(f"{name} must come from jaxpf.init or jaxpf.step, not be a {type(state).__name__}.")
    if checks.is_traced(state):
        raise TypeError(f"{name} is traced. Save and load states outside jit and vmap.")


def _text(value: Any) -> str:
    """A setting in words that are the same in every process."""
    if isinstance(value, frozenset | set):
        return str(sorted(map(_text, value)))
    if isinstance(value, Filter):
        return f"{type(value).__name__}{[_text(node.value) for node in statics(value)]}"
    return "a function" if callable(value) else repr(value)


def _stored_name(path: Any) -> str:
    """A leaf's name in the format, which stays as it is when the code's names change."""
    name = re.sub(r"^_spec\.", "_setup.", "_" + jax.tree_util.keystr(path, simple=True, separator="."))
    return re.sub(r"^_run\.(retries\.)?", lambda found: "_carry.redo." if found[1] else "_carry.", name)


def _is_stored(path: Any) -> bool:
    """Repeats last only while a step is being taken."""
    return not _stored_name(path).startswith("_carry.redo.repeats.")


def _stored_leaves(state: FilterState) -> list[tuple[Any, Any]]:
    return [(path, leaf) for path, leaf in jax.tree.leaves_with_path(state) if _is_stored(path)]


def _description(state: FilterState) -> dict[str, str]:
    """All that must agree between the filter that was saved and the one that goes on."""
    controller, options = state._spec.controller, state._spec.options
    settings = vars(options) | as_options(state._spec.filter)
    fixed = [field.name for field in dataclasses.fields(controller) if field.name not in controller.traced]  # type: ignore[arg-type]
    return {
        "precision": str(state._held.time.dtype),
        "controller": type(controller).__name__ if options.assess else "a plain count",
        **{f"controller's {name}": _text(getattr(controller, name)) for name in fixed},
        **{f"option {name}": _text(value) for name, value in settings.items() if value or name not in _IF_SET},
        **{
            "array " + _stored_name(path): f"{leaf.dtype}{list(leaf.shape)}"
            for path, leaf in _stored_leaves(jax.tree.map(jnp.asarray, state))
        },
    }


def _first_of(state: FilterState) -> tuple[FilterSpec, Data]:
    """The filter and the recent inputs of a state, or of the first in a batch of states."""
    first = (0,) * state.number.ndim
    spec, inputs = jax.tree.map(lambda leaf: leaf[first] if first else leaf, (state._spec, state._held.recent.inputs))
    return spec, Data(None, inputs=inputs)


def _trial(state: FilterState) -> np.ndarray:
    """One simulated step. It tells models apart where digests cannot: across versions, and through callbacks."""
    spec, data = _first_of(state)
    drawn = simulate_series(jax.random.key(0, impl="threefry2x32"), problems.identified(spec.model, data), data, 1)
    return np.concatenate([np.asarray(leaf, float).ravel()[:64] for leaf in jax.tree.leaves(drawn)])


def _origin() -> dict[str, str]:
    return {"jaxpf": jaxpf.__version__, "jax": jax.__version__, "platform": jax.default_backend()}


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(jnp.asarray(leaf).dtype, jax.dtypes.prng_key)


def save_state(path: str | os.PathLike[str], state: FilterState) -> None:
    """Write a streaming filter to a file, whole or not at all. The file holds numbers and no code.

    Args:
        path: the file, in NumPy's ``.npz`` format. An existing one is replaced.
        state: from ``init`` or ``step``.

    Raises:
        TypeError: if ``state`` is not a ``FilterState``.

    Warns:
        FilterWarning: if the model has been edited since ``init``. The file then belongs to the code before the edit.

    Examples:
        >>> import jax, jaxpf, tempfile
        >>> state = jaxpf.init(jax.random.key(0), jaxpf.models.local_level(), 256)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxpf.save_state(f"{folder}/filter.npz", jaxpf.step(state, 1160.0)[0])
        ...     int(jaxpf.load_state(f"{folder}/filter.npz", like=state).number)
        1
    """
    _require_state("state", state)
    header = {"format_version": FORMAT, "origin": _origin(), "filter": _description(state)}
    spec, data = _first_of(state)
    header["code"], at_init = problems.code_digest(spec, data)[0], identity_of(spec).digest
    if identity_of(as_it_is_now(spec, data, _SAVED_UNEDITED)).digest != at_init:
        header["trace_before_edit"] = at_init  # "code" and the trial can only be those of the edited code
    leaves = [np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf) for _, leaf in _stored_leaves(state)]
    buffer = io.BytesIO()
    np.savez(buffer, *leaves, header=np.array(json.dumps(header)), trial=_trial(state))
    atomic.write_bytes(path, buffer.getvalue())


def _read(path: str) -> tuple[dict[str, Any], np.ndarray, list[np.ndarray]]:
    with open(path, "rb") as file:
        try:
            archive = np.load(file, allow_pickle=False)
            header = json.loads(str(archive["header"]))
            if (version := header["format_version"]) == FORMAT:
                count = sum(name.startswith("array ") for name in header["filter"])
                return header, archive["trial"], [archive[f"arr_{number}"] for number in range(count)]
        except (ValueError, LookupError, TypeError, EOFError, OSError, zipfile.BadZipFile):
            raise ValueError(f"{path} is damaged, or was not written by jaxpf.save_state.") from None
    raise ValueError(f"{path} has format version {version}, and this jaxpf reads {FORMAT}. Upgrade jaxpf.")


def _with_longer_rings(
    saved: dict[str, str], arrays: list[np.ndarray], like: FilterState
) -> tuple[dict[str, str], list[np.ndarray]]:
    """Earlier releases kept fewer recent observations and gaps. Row k of a ring lies at k modulo its length."""
    saved, names = dict(saved), [name for name in saved if name.startswith("array ")]
    by_name, axis = dict(zip(names, arrays, strict=True)), like.number.ndim
    for field, unknown in (("observations", np.nan), ("dt", 0)):
        name, length = f"array _recent.{field}", getattr(like._held.recent, field).shape[axis]
        if name in by_name and (rows := by_name[name]).ndim > axis and rows.shape[axis] < length:
            longer = np.full((*rows.shape[:axis], length, *rows.shape[axis + 1 :]), unknown, rows.dtype)
            for member, done in np.ndenumerate(by_name["array _carry.done"]):
                steps = np.arange(max(done - rows.shape[axis], 0), done)
                longer[member][steps % length] = rows[member][steps % rows.shape[axis]]
            by_name[name], saved[name] = longer, f"{longer.dtype}{list(longer.shape)}"
    return saved, list(by_name.values())


def _require_same_code(path: str, header: dict[str, Any], trial: np.ndarray, state: FilterState, widened: bool) -> None:
    """By the digest of the code under the same versions. Otherwise by a simulated step, where JAX is the same."""
    origin, here = header.get("origin", {}), _origin()
    code, calls_host = problems.code_digest(*_first_of(state))
    has_digest = "code" in header and not widened and all(origin.get(name) == here[name] for name in ("jaxpf", "jax"))
    saved, edited = header.get("code"), "trace_before_edit" in header
    if edited:
        saved, code = header["trace_before_edit"], identity_of(problems.identified(*_first_of(state))).digest
    if has_digest and saved != code:
        raise ValueError(
            f"{path} holds another model or filter: the code of like's, or a value that it reads, differs. {_REMEDY}"
        )
    draws_alike = all(origin.get(name) == here[name] for name in ("jax", "platform"))
    if edited and not has_digest:
        notices.warn(f"{path} was saved after an edit to its model, so like's model cannot be compared with it.")
    if draws_alike and not edited and (calls_host or not has_digest):
        again = _trial(state)
        if again.shape != trial.shape or not np.allclose(again, trial, rtol=1e-4, atol=0, equal_nan=True):
            finding = "like's model simulates other values from the same key"
            if origin == here:
                raise ValueError(f"{path} holds another model: {finding}. {_REMEDY}")
            notices.warn(
                f"{path} may hold another model: {finding}, unless jaxpf {origin.get('jaxpf')} drew them otherwise."
            )
    if calls_host:
        problems.warn_of_unseen_code(path)


def load_state(path: str | os.PathLike[str], like: FilterState) -> FilterState:
    """Read a streaming filter that ``save_state`` wrote.

    Args:
        path: the file.
        like: supplies the code, which the file lacks. Call ``jaxpf.init`` with the same model, controller and options,
            and any key.

    Returns:
        A ``FilterState`` for ``step``. Every number comes from the file, the random key and the model's parameters
        included.

    Raises:
        ValueError: if the file is damaged, or ``like`` has another model, controller, option, precision or shape.
        TypeError: if ``like`` is not a ``FilterState``.

    Examples:
        >>> state = load_state("filter.npz", like=jaxpf.init(key, model, 256))  # doctest: +SKIP
    """
    _require_state("like", like)
    header, trial, arrays = _read(path := os.fspath(path))
    saved, arrays = _with_longer_rings(*with_factored_covariances(header["filter"], arrays), like)
    given = _description(like)
    for name in saved | given:
        widened = saved.get(name, "").replace("int32[", "int64[")  # 0.1 kept counts in int32 under float64 too
        if given.get(name, "") not in (saved.get(name, ""), widened):
            was, now = saved.get(name, "absent"), given.get(name, "absent")
            raise ValueError(f"{path} holds another filter: its {name} is {was}, and like's is {now}. {_REMEDY}")

    def restore(array: np.ndarray, leaf: Any) -> jax.Array:
        if _is_key(leaf):
            return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(leaf))
        if array.dtype.kind == "V":  # NumPy has no bfloat16
            return jnp.asarray(array.view(leaf.dtype))
        return jnp.asarray(array, jnp.asarray(leaf).dtype)

    restored = {place: restore(array, leaf) for array, (place, leaf) in zip(arrays, _stored_leaves(like), strict=True)}
    state = jax.tree.map_with_path(restored.get, like)
    _require_same_code(path, header, trial, state, widened=saved != given)
    return state
