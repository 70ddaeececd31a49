"""Keep compiled programs on disk, so that the next process need not compile them again."""

import contextlib
import importlib
import os
import pathlib
import re
import sys
import zlib

import filelock
import jax
from jax.experimental.compilation_cache import compilation_cache

_MOST_BYTES = 2**29
_ENTRY = re.compile(r"(.+-[0-9a-f]{64})-cache")
_ZSTANDARD_MARK = b"\x28\xb5\x2f\xfd"


def _usual_folder() -> pathlib.Path:
    if base := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return pathlib.Path(base, "jaxpf")
    return pathlib.Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxpf"


def _made(folder: pathlib.Path) -> pathlib.Path:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError("it may not be written")
    return folder


def _is_whole(content: bytes) -> bool:
    """Whether an entry decompresses. JAX uses Zstandard where it is installed, and otherwise zlib."""
    try:
        if content.startswith(_ZSTANDARD_MARK):
            library = "compression.zstd" if sys.version_info >= (3, 14) else "zstandard"
            importlib.import_module(library).decompress(content)
        else:
            zlib.decompress(content)
    except ImportError:  # another environment wrote it, and this one will never ask for it
        return True
    except Exception:  # each library has an error of its own
        return False
    return True


def _heal(folder: pathlib.Path) -> None:
    """Mend what a killed process left: JAX would warn of a torn entry for ever, and never replace it."""
    stamp = folder / ".checked"
    with contextlib.suppress(OSError, NotImplementedError), filelock.FileLock(folder / ".lockfile", timeout=2):
        checked = stamp.stat().st_mtime if stamp.exists() else 0
        for path in folder.iterdir():
            if not (entry := _ENTRY.fullmatch(path.name)):
                continue
            last_use, status = folder / f"{entry[1]}-atime", path.stat()
            if max(status.st_mtime, status.st_ctime) >= checked and not _is_whole(path.read_bytes()):
                path.unlink()
                last_use.unlink(missing_ok=True)
            elif not last_use.exists():  # without it, JAX can add no entry at all
                last_use.write_bytes(status.st_mtime_ns.to_bytes(8, "little"))
        stamp.touch()


def enable_cache(folder: str | os.PathLike[str] | None = None) -> pathlib.Path | None:
    """Keep what JAX compiles from now on in a folder, up to 512 MB, and reuse what is there. Torn entries are removed.

    Args:
        folder: by default the one that JAX has been given, as by ``JAX_COMPILATION_CACHE_DIR``, whose settings then
            stay as they are; otherwise ``jaxpf`` in the user's cache. Whoever can write to it can run code as you.

    Returns:
        The folder, or None if the default one is remote or cannot be written.

    Raises:
        ValueError: if ``folder`` is given and cannot be written.

    Examples:
        >>> enable_cache("compiled")  # doctest: +SKIP
    """
    if folder is not None:
        try:
            path = _made(pathlib.Path(folder).expanduser().absolute())
        except OSError as error:
            reason = error.strerror or error
            raise ValueError(f"{folder} cannot hold the cache: {reason}. Choose another folder.") from None
    elif given := jax.config.values["jax_compilation_cache_dir"]:
        if "://" in str(given):
            return None
        _heal(pathlib.Path(given))
        return pathlib.Path(given)
    else:
        try:
            path = _made(_usual_folder())
        except (OSError, RuntimeError):  # there may be no home
            return None
    _heal(path)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
    compilation_cache.reset_cache()  # JAX reads these settings only once
    return path
