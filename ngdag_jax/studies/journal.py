"""A study's finished rows on disk, a line of JSON each, so that a kill loses only a block."""

import json
import os
import warnings
import zlib
from pathlib import Path
from typing import Any

from ngdag_jax.core.errors import DataWarning, InputError
from ngdag_jax.core.files import JOURNAL, STUDY, atomic_path
from ngdag_jax.studies.blocks import Row
from ngdag_jax.studies.tables import DETAILS, MEASURES

FORMAT = 2
REMEDY = "Choose another folder, or start afresh with --overwrite (overwrite=True in Python)."


def open_journal(folder: Path, seed: int | None, new_seed: int) -> tuple[int, list[Row]]:
    """The study's seed and its sound rows. `new_seed` is for a new study that was given none."""
    path = folder / JOURNAL
    rows: list[Row] = []
    if path.exists():
        seed, rows = _read(path, seed)
    elif found := [name for name in STUDY.files if (folder / name).exists()]:
        raise InputError(f"{folder} holds {', '.join(found)}, but no study. {REMEDY}")
    seed = new_seed if seed is None else seed
    with atomic_path(path) as temporary:
        temporary.write_text("\n".join(_line(row, seed) for row in [{}, *rows]), encoding="ascii")
    return seed, rows


def append(folder: Path, rows: list[Row], seed: int) -> None:
    with (folder / JOURNAL).open("a", encoding="ascii") as file:
        # Each row starts its own line, so one that was cut off spoils no other.
        file.writelines(f"\n{_line(row, seed)}" for row in rows)
        file.flush()
        os.fsync(file.fileno())


def _line(row: Row, seed: int) -> str:
    """Every line names the format and the seed, so that none depends on another."""
    record = {"format": FORMAT, "seed": seed, **row}
    return json.dumps(record | {"crc32": _checksum(record)})


def _checksum(record: Row) -> int:
    return zlib.crc32(json.dumps(record).encode())


def _read(path: Path, given_seed: int | None) -> tuple[int, list[Row]]:
    records = [_parsed(line) for line in path.read_bytes().splitlines() if line] or [{}]
    first = records[0]
    if first == {"format": 1, "seed": first.get("seed")} and isinstance(first["seed"], int):
        sound = [first, *(first | row for row in records if _has_format_1_fields(row))]
    else:
        sound = [own for own in records if own.pop("crc32", None) == _checksum(own)]
    if not sound or sound[0]["format"] > FORMAT:
        raise InputError(f"{path} is damaged, or from a newer version. {REMEDY}")
    seed = sound[0]["seed"]
    if given_seed not in (None, seed):
        raise InputError(
            f"{path.parent} holds a study with the seed {seed}. To go on with it, leave out "
            f"--seed. {REMEDY}"
        )
    sound = [record for record in sound if record["seed"] == seed]
    if lost := len(records) - len(sound):
        message = (
            f"{lost:,} of the {len(records):,} lines of {path} were damaged or cut off. Their "
            "replicates are fitted again."
        )
        warnings.warn(message, DataWarning, stacklevel=4)
    return seed, [
        {key: value for key, value in record.items() if key not in ("format", "seed")}
        for record in sound
        if "cell" in record
    ]


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}


def _has_format_1_fields(row: Row) -> bool:
    """Format 1 has no checksum, so only a damaged key or type shows."""
    types: dict[str, Any] = {"error": str}
    if "error" not in row:
        types = dict.fromkeys([*MEASURES, *DETAILS], int | float)
        types |= {"learned_rate": int | float | None, "engine": str, "device": str}
    types |= {"cell": str, "replicate": int, "converged": bool}
    return row.keys() == types.keys() and all(isinstance(row[key], types[key]) for key in row)
