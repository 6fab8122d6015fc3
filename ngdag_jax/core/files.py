"""Writing results so that neither a crash nor a second run destroys any."""

import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ngdag_jax.core.errors import InputError

STORED_RUN = "posterior.nc"
CHECKPOINT = "checkpoint.npz"
# A killed run leaves only its checkpoint, and a user may keep only the tables.
RUN_FILES = (STORED_RUN, CHECKPOINT, "summary.json", "edge_probabilities.csv")


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary sibling of `path` to write, and rename it into place on success.

    Readers see the old file or the whole new one. After an error the old file is untouched.
    """
    final = Path(path)
    # The suffix stays last, since some writers choose a format by it or append their own.
    temporary = final.with_name(f".{final.stem}.{secrets.token_hex(4)}.partial{final.suffix}")
    try:
        yield temporary
        # Otherwise a power cut could leave the new name on contents that never reached the disk.
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        temporary.replace(final)
    finally:
        temporary.unlink(missing_ok=True)


def remove_partial_files(folder: Path) -> None:
    """Clear up after a process that was killed inside `atomic_path`."""
    for leftover in folder.glob(f".*.{'[0-9a-f]' * 8}.partial.*"):
        leftover.unlink(missing_ok=True)


def prepare_directory(directory: str | os.PathLike[str], overwrite: bool = False) -> Path:
    """Create the folder for a run if need be, and check that writing there loses nothing."""
    folder = Path(directory).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Permission bits miss read-only mounts and full disks, so really write.
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"0")
    except FileExistsError as error:
        raise InputError(f"{folder} exists and is not a folder. Choose another name.") from error
    except OSError as error:
        raise InputError(
            f"Cannot write to the folder {folder}: {error.strerror or error}. "
            "Choose another folder."
        ) from error
    found = [name for name in RUN_FILES if (folder / name).exists()]
    if found and not overwrite:
        raise InputError(
            f"{folder} already holds a run ({', '.join(found)}). Choose another folder, or "
            "replace the run with --overwrite (overwrite=True in Python)."
        )
    return folder
