"""A study's finished rows on disk, a line of JSON each, so that a kill loses only a block."""

import json
import os
from contextlib import suppress
from pathlib import Path

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.files import atomic_path
from ngdag_jax.studies.blocks import Row

JOURNAL, RESULTS, SUMMARY, REPORT = "study.jsonl", "results.csv", "summary.csv", "report.html"
FORMAT = 1
REMEDY = "Choose another folder, or start afresh with --overwrite (overwrite=True in Python)."


def open_journal(
    folder: Path, seed: int | None, new_seed: int, overwrite: bool
) -> tuple[int, list[Row]]:
    """The study's seed and its rows. `new_seed` is for a new study that was given none."""
    path, outputs = folder / JOURNAL, [folder / name for name in (RESULTS, SUMMARY, REPORT)]
    if overwrite or not path.exists():
        if not overwrite and (found := [own.name for own in outputs if own.exists()]):
            raise InputError(f"{folder} holds {', '.join(found)}, but no study. {REMEDY}")
        seed = new_seed if seed is None else seed
        for output in outputs:
            output.unlink(missing_ok=True)
        with atomic_path(path) as temporary:
            temporary.write_text(json.dumps({"format": FORMAT, "seed": seed}), encoding="ascii")
        return seed, []
    records = []
    with path.open("rb") as lines:
        for line in lines:
            with suppress(ValueError):  # a line that a kill cut off
                records.append(json.loads(line))
    heading, *rows = [record for record in records if isinstance(record, dict)] or [{}]
    if heading.get("format") != FORMAT or not isinstance(heading.get("seed"), int):
        raise InputError(f"{path} is damaged, or from a newer version. {REMEDY}")
    if seed not in (None, heading["seed"]):
        raise InputError(
            f"{folder} holds a study with the seed {heading['seed']}. To go on with it, leave out "
            f"--seed. {REMEDY}"
        )
    return heading["seed"], [row for row in rows if {"cell", "replicate"} <= row.keys()]


def append(folder: Path, rows: list[Row]) -> None:
    with (folder / JOURNAL).open("a", encoding="ascii") as file:
        # Each row starts its own line, so one that was cut off spoils no other.
        file.writelines(f"\n{json.dumps(row)}" for row in rows)
        file.flush()
        os.fsync(file.fileno())
