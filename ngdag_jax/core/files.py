"""Writing results so that neither a crash nor a second run destroys any."""

import os
import secrets
import shlex
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import filelock

from ngdag_jax.core.errors import InputError

STORED_RUN, CHECKPOINT, ROWS = "posterior.nc", "checkpoint.npz", "fitted_rows.npz"
JOURNAL, RESULTS, SUMMARY, REPORT = "study.jsonl", "results.csv", "summary.csv", "report.html"
DERIVED = (
    *("edge_probabilities.csv", "adjacencies.csv", "edges.csv", "adjacencies.dot"),
    *("environment_effects.csv", "imputed.csv", "summary.json", REPORT),
)
LOCK = ".ngdag.lock"  # stays, since removing a lock file would let two runs hold it
UNFINISHED = "ngdag-unfinished"  # the subfolder of new work, while the old waits to be replaced


class Contents(NamedTuple):
    """What a folder of results holds."""

    name: str
    files: tuple[str, ...]  # in the order in which they replace older ones
    signs: tuple[str, ...]  # any of these shows that it is there
    state: str  # the file from which it goes on


# A killed run leaves only its checkpoint, and a user may keep only the tables.
RUN_FILES = (STORED_RUN, CHECKPOINT, "summary.json", "edge_probabilities.csv")
RUN = Contents("run", (STORED_RUN, ROWS, CHECKPOINT, *DERIVED), RUN_FILES, CHECKPOINT)
STUDY = Contents("study", (RESULTS, SUMMARY, REPORT, JOURNAL), (JOURNAL,), JOURNAL)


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


def resume_command(folder: Path) -> str:
    return f"`ngdag resume {shlex.quote(str(outer_folder(folder)))}`"


def folder_for_new(folder: Path, contents: Contents) -> Path:
    """Where new work starts. Older results stay untouched until `replace_old`."""
    discard_unfinished(folder, contents)
    if not _found(folder, contents.files):
        return folder
    return writable_folder(folder / UNFINISHED)


def folder_of_latest(folder: Path, contents: Contents) -> Path:
    """Where work that was stopped goes on."""
    return folder / UNFINISHED if (folder / UNFINISHED / contents.state).is_file() else folder


def outer_folder(folder: Path) -> Path:
    return folder.parent if folder.name == UNFINISHED else folder


def replace_old(new: Path, contents: Contents) -> None:
    """Move whole results up from `folder_for_new`. A kill meanwhile never mixes the two."""
    if (folder := outer_folder(new)) == new:
        return
    _remove(folder, contents.files[1:])
    for name in _found(new, contents.files):
        (new / name).replace(folder / name)
    discard_unfinished(folder, contents)


def discard_unfinished(folder: Path, contents: Contents) -> None:
    if (unfinished := folder / UNFINISHED).is_dir():
        _remove(unfinished, (*contents.files, LOCK))
        remove_partial_files(unfinished)
        with suppress(OSError):  # the user's own files stay
            unfinished.rmdir()


@contextmanager
def claim_directory(
    directory: str | os.PathLike[str], overwrite: bool = False, contents: Contents = RUN
) -> Iterator[Path]:
    """Have a run's folder to oneself, if writing there loses nothing. It is created if need be.

    The lock is the operating system's, so it ends with its process, however that ends.
    """
    folder = writable_folder(directory)
    if not (folder / LOCK).exists():
        _refuse_to_replace(folder, overwrite, contents)  # without leaving a lock file behind
    # One lock object for each folder, so that a fit can save into the folder that it holds.
    # A soft lock, which is a file's mere presence, would outlive a killed run and be copied.
    lock = filelock.FileLock(folder.resolve() / LOCK, is_singleton=True, fallback_to_soft=False)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing to {folder} right now. Choose another folder, or wait for "
            "that run to end."
        ) from None
    except (NotImplementedError, OSError) as error:
        message = f"Cannot lock {folder} ({error}), so start no other run in it until this ends."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
    try:
        _refuse_to_replace(folder, overwrite, contents)
        yield folder
    finally:
        lock.release()


def prepare_directory(directory: str | os.PathLike[str], overwrite: bool = False) -> Path:
    """Create a folder if need be, and check that writing there loses no run."""
    folder = writable_folder(directory)
    _refuse_to_replace(folder, overwrite)
    return folder


def writable_folder(directory: str | os.PathLike[str]) -> Path:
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
            "Free some space if the disk is full, or choose another folder."
        ) from error
    return folder


def _found(folder: Path, names: tuple[str, ...]) -> list[str]:
    return [name for name in names if (folder / name).exists()]


def _remove(folder: Path, names: tuple[str, ...]) -> None:
    for name in names:
        (folder / name).unlink(missing_ok=True)


def _refuse_to_replace(folder: Path, overwrite: bool, contents: Contents = RUN) -> None:
    found, other = _found(folder, contents.signs), STUDY if contents is RUN else RUN
    if not found and (foreign := _found(folder, other.signs)):
        raise InputError(
            f"{folder} holds a {other.name} ({', '.join(foreign)}), which a {contents.name} never "
            "replaces, even with --overwrite. Choose another folder."
        )
    if not found or overwrite or contents is STUDY:  # a study goes on
        return
    holds = f"already holds a run ({', '.join(found)}). Choose"
    if CHECKPOINT in found and "summary.json" not in found:
        holds = f"holds a run that was cut off. Finish it with {resume_command(folder)}, choose"
    raise InputError(
        f"{folder} {holds} another folder, or replace the run with --overwrite (overwrite=True "
        "in Python)."
    )
