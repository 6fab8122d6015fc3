"""A run as one NetCDF file that ArviZ can open: arrays as variables, the rest as JSON."""

import io
import os
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from ngdag_jax.core.checks import Checks
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.files import CHECKPOINT, STORED_RUN, atomic_path, resume_command
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.posterior.inference_data import traces
from ngdag_jax.storage.keys import EDGE, FORMAT_VERSION, Arrays, decode, encode, fields_of

FORMAT_NAME = "ngdag-jax run"

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_CHUNK_BYTES = 2**20


def write_run(run: Run, path: str | os.PathLike[str]) -> None:
    """Store the whole run. An older file at `path` survives any failure."""
    # Labels are for other readers. The exact names, which HDF5 may not accept, are in the JSON.
    labels = [
        name.replace("\0", "\\0").encode(errors="backslashreplace").decode()
        for name in run.problem.names
    ]
    groups = {"posterior": traces(run, labels)}
    run = replace(run)  # a plain `Run`, even if its draws were deferred
    parts: dict[str, Any] = {"run": run, "diagnostics": run.diagnostics, "problem": run.problem}
    if run.checks is not None:
        parts["checks"] = run.checks
    for name, part in parts.items():
        (arrays, record), fields = encode(part), fields_of(type(part))
        groups[name] = xr.Dataset(
            {key: (fields[key].dimensions, array) for key, array in arrays.items()},
            coords=dict.fromkeys(EDGE, np.array(labels, object)),
            attrs={"record": record, "crc32": _checksum(arrays, record)},
        )
    # Built in memory: HDF5's own file access needs locks that cluster file systems may lack.
    # Older versions of xarray's to_netcdf cannot write groups to a buffer.
    contents = io.BytesIO()
    with h5netcdf.File(contents, "w") as file:
        file.attrs.update(format=FORMAT_NAME, format_version=FORMAT_VERSION)
        for name, group in groups.items():
            encoding = {key: _compression(array) for key, array in group.data_vars.items()}
            store = xr.backends.H5NetCDFStore(file.create_group(name), mode="w")
            group.dump_to_store(store, encoding=encoding)
    with atomic_path(path) as temporary:
        temporary.write_bytes(contents.getvalue())


def read_run(path: str | os.PathLike[str]) -> Run:
    """The run that `write_run` stored, all in memory, with the file closed again."""
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror or error}. "
            "Give the folder that `ngdag fit --out` or `save` wrote."
        ) from error
    with file:
        try:
            _check_format(file, path)
            file.seek(0)
            with xr.open_datatree(file, engine="h5netcdf") as tree:
                is_checked = "checks" in tree.children
                return decode(
                    Run,
                    *_read_group(tree["run"]),
                    problem=decode(Problem, *_read_group(tree["problem"])),
                    diagnostics=_read_group(tree["diagnostics"]),
                    checks=decode(Checks, *_read_group(tree["checks"])) if is_checked else None,
                )
        except (InputError, MemoryError):
            raise
        except Exception as error:  # HDF5 reports damage through many exception types
            folder, remedy = Path(path).parent, "repeat the fit"
            if Path(path).name == STORED_RUN and (folder / CHECKPOINT).is_file():
                remedy = f"write it again from the checkpoint with {resume_command(folder)}"
            raise InputError(
                f"{path} is truncated or damaged ({error}). If it was copied, copy it again; "
                f"otherwise {remedy}."
            ) from error


def _checksum(arrays: Arrays, record: str) -> int:
    total = zlib.crc32(record.encode())
    for _, array in sorted(arrays.items()):
        total = zlib.crc32(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data, total)
    return total


def _compression(array: xr.DataArray) -> dict[str, Any]:
    """Chunks of whole trailing axes, since successive draws repeat each other."""
    room, chunk = _CHUNK_BYTES // array.dtype.itemsize, []
    for length in reversed(array.shape):
        chunk.append(max(1, min(length, room)))
        room //= chunk[-1]
    return {"zlib": True, "complevel": 1, "shuffle": False, "chunksizes": tuple(reversed(chunk))}


def _check_format(file: BinaryIO, path: str | os.PathLike[str]) -> None:
    foreign = InputError(
        f"{path} is not a run stored by ngdag. Give the folder that `ngdag fit --out` or `save` "
        "wrote."
    )
    if not _HDF5_SIGNATURE.startswith(file.read(len(_HDF5_SIGNATURE))):
        raise foreign
    with h5py.File(file, "r") as root:
        if str(root.attrs.get("format")) != FORMAT_NAME:
            raise foreign
        version = int(np.asarray(root.attrs["format_version"]).item())
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} is in the newer format {version}, and this ngdag reads up to format "
            f"{FORMAT_VERSION}. Upgrade ngdag-jax to open it."
        )


def _read_group(group: xr.DataTree | xr.DataArray) -> tuple[Arrays, str]:
    arrays = {str(key): array.to_numpy() for key, array in group.data_vars.items()}
    if _checksum(arrays, group.attrs["record"]) != group.attrs["crc32"]:
        raise ValueError(f"the checksum of its {group.name} group is wrong")
    return arrays, group.attrs["record"]
