"""Write a file whole or not at all."""

import contextlib
import io
import os
import pathlib
import sys
import uuid
from typing import Any


def write_bytes(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace ``path`` in one step. After a crash or a full disk it is as it was."""
    target = pathlib.Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def write_netcdf(path: str | os.PathLike[str], dataset: Any) -> None:
    """Write an xarray dataset. It is encoded in memory first, because HDF5 does not survive a full disk."""
    buffer = io.BytesIO()
    # Beside a Dask client, xarray would ask the cluster for a lock on this buffer.
    with sys.modules["dask"].config.set(scheduler="synchronous") if "dask" in sys.modules else contextlib.nullcontext():
        dataset.to_netcdf(buffer, engine="h5netcdf")
    write_bytes(path, buffer.getvalue())
