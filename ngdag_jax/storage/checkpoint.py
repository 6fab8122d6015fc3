"""checkpoint.npz: an engine's snapshot, from which it goes on exactly as it would have."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ngdag_jax.core.engine import Snapshot
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.files import CHECKPOINT, atomic_path
from ngdag_jax.core.problem import Problem
from ngdag_jax.storage.keys import FORMAT_VERSION, decode, encode

FORMAT_1_ENGINE = "mcmc"

Arrays = dict[str, Any]


def write_checkpoint(snapshot: Snapshot, folder: Path) -> None:
    arrays: Arrays = {"format_version": FORMAT_VERSION, "engine": snapshot.engine}
    arrays |= problem_to_arrays(snapshot.problem) | snapshot.state
    # np.savez_compressed has no level, and its default is several times slower than this.
    with (
        atomic_path(folder / CHECKPOINT) as path,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, value in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, value, allow_pickle=False)


def read_checkpoint(folder: Path) -> Snapshot:
    path = folder / CHECKPOINT
    if not path.is_file():
        raise InputError(
            f"There is no {CHECKPOINT} in {folder}, so there is no run to resume. Give the "
            "folder that was passed to --out, or fit again."
        )
    with (
        damage_reported(folder),
        path.open("rb") as file,
        np.load(file, allow_pickle=False) as stored,
    ):
        if (found := int(stored["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"{path} is in format {found}, and this version reads formats up to "
                f"{FORMAT_VERSION}. Upgrade ngdag-jax."
            )
        arrays = dict(stored)
        state = {
            key: value.item() if value.ndim == 0 else value
            for key, value in arrays.items()
            if key != "format_version" and not key.startswith("problem_")
        }
        return Snapshot(state.pop("engine", FORMAT_1_ENGINE), problem_from_arrays(arrays), state)


@contextmanager
def damage_reported(folder: Path) -> Iterator[None]:
    """For reading a checkpoint, and for restoring an engine from it."""
    try:
        yield
    except InputError:
        raise
    except (
        OSError,
        EOFError,
        KeyError,
        TypeError,
        ValueError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(
            f"{folder / CHECKPOINT} is truncated or damaged, or is not a checkpoint. Copy it "
            "again, or fit again."
        ) from error


def problem_to_arrays(problem: Problem) -> Arrays:
    """The problem as arrays that `np.savez` stores without pickle. Keys start with "problem_"."""
    arrays, record = encode(problem)
    named = {f"problem_{key}": array for key, array in arrays.items()}
    return named | {"problem_record": np.frombuffer(record.encode(), np.uint8)}


def problem_from_arrays(arrays: Arrays) -> Problem:
    """The inverse of `problem_to_arrays`. Other keys are ignored."""
    own = {key[8:]: value for key, value in arrays.items() if key.startswith("problem_")}
    record = own.pop("record").tobytes().decode()
    return decode(Problem, own, record)
