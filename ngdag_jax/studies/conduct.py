"""`study`: dealing a design's blocks out to the hosts, and keeping their rows."""

import secrets
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import zip_longest
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from ngdag_jax.backend import hosts
from ngdag_jax.core.engine import Control, Progress
from ngdag_jax.core.errors import ConvergenceWarning, DataWarning, InputError
from ngdag_jax.core.files import (
    STUDY,
    claim_directory,
    folder_for_new,
    folder_of_latest,
    remove_partial_files,
    replace_old,
)
from ngdag_jax.core.settings import Device, FilePath
from ngdag_jax.data.validation import check_count
from ngdag_jax.running.signals import deferred_interrupt
from ngdag_jax.studies import design, journal, tables
from ngdag_jax.studies.blocks import Block, Row, block_rows, placed
from ngdag_jax.views.progress import progress_line

MAX_SEED = 2**32 - 1


def study(
    *,
    replicates: int = 20,
    seed: int | None = None,
    out: FilePath | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    device: Device = "auto",
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
    **factors: Any,
) -> pd.DataFrame:
    """Simulate and fit every combination of the factors, and measure the recovery of the truth.

    Returns a row for each fit, with the factors, `replicate`, `converged` and the measures of
    `recovery` for the median DAG. A replicate that fails has its reason in `error`. Ctrl-C returns
    the rows so far. `attrs` has the `seed` and the number of rows `planned`.

    Args:
        replicates: How many tables to simulate for each combination.
        seed: The numbers depend on it, and not on how the work is split.
        out: A folder for the results. A study that it holds goes on, and its rows are reused.
        overwrite: Whether to replace the study in `out`, once the new one is whole.
        factors: A level, or a list of levels, of options of `simulate` and `fit`, such as
            `nodes=[10, 20]` and `prior=["ng", "nig"]`. The prior, shape and rate of `simulate`
            are `true_prior`, `true_shape` and `true_rate`.

    The other arguments are those of `fit`.

    Example:
        >>> import ngdag_jax as ngdag
        >>> table = ngdag.study(nodes=3, rows=[50, 200], replicates=2, sampler="exact", seed=1)
        >>> table["rows"].tolist(), bool(table["converged"].all())
        ([50, 50, 200, 200], True)
    """
    check_count("replicates", replicates or 0, 1, design.MOST_REPLICATES)
    check_count("seed", seed, 0, MAX_SEED)
    seed, replicates, cells = (
        None if seed is None else int(seed),
        int(replicates),
        design.crossed(factors),
    )
    design.check(cells, seed or 0, device)
    hosts.join(coordinator, processes, process_id)
    with ExitStack() as held:
        with hosts.failing_together():
            with hosts.working_alone():
                places = [placed(cell, replicates, device) for cell in cells]
            folder, new_seed = None, secrets.randbits(31)
            found: tuple[int, list[Row]] = (new_seed if seed is None else seed, [])
            if out is not None and hosts.is_first():
                folder = held.enter_context(claim_directory(out, overwrite, STUDY))
                folder = (folder_for_new if overwrite else folder_of_latest)(folder, STUDY)
                remove_partial_files(folder)
                found = journal.open_journal(folder, seed, new_seed)
        tasks = hosts.gather_json([list(map(design.key, cells)), replicates, seed, device])
        if any(task != tasks[0] for task in tasks):
            raise InputError(
                "The processes of this study were given different designs. Start each with the "
                "same command, changing only --process-id."
            )
        seed, earlier, places = hosts.gather_json([*found, places])[0]
        # A failure is tried again, since its cause may have been the machine.
        rows = {(row["cell"], row["replicate"]): row for row in earlier if "error" not in row}
        blocks = list(_blocks(cells, places, replicates, rows))
        planned = len(cells) * replicates
        _work(blocks, seed, rows, planned, folder, progress)
        table = tables.tidy(cells, replicates, seed, rows)
        if folder is not None:
            tables.write_results(table, folder, seed, planned)
            if len(table) == planned:
                replace_old(folder, STUDY)
    table.attrs = {"seed": seed, "planned": planned}
    _warn(table, planned)
    return table


def _blocks(
    cells: list[design.Cell], places: list[tuple[str, int]], replicates: int, rows: tables.Rows
) -> Iterator[Block]:
    """Every cell gets a block before any gets a second, so that a partial study is of use."""
    by_cell, processes = [], jax.process_count()
    for cell, (device, size) in zip(cells, places, strict=True):
        key = design.key(cell)
        missing = [number for number in range(replicates) if (key, number) not in rows]
        # The hosts wait for each other after each block, so they share one cell at a time.
        shared = [
            missing[k : k + size * processes] for k in range(0, len(missing), size * processes)
        ]
        by_cell.append([Block(cell, part, device) for part in shared])
    return (block for turn in zip_longest(*by_cell) for block in turn if block is not None)


def _work(
    blocks: list[Block],
    seed: int,
    rows: tables.Rows,
    planned: int,
    folder: Path | None,
    progress: bool | None,
) -> None:
    done, size = planned - sum(len(block.replicates) for block in blocks), 0

    def report(state: Progress) -> None:
        so_far = done + round(size * (state.share or 0))
        show(f"{so_far:,} of {planned:,} fits done", so_far / planned)

    with deferred_interrupt() as interrupted, progress_line(progress) as show:
        for block in blocks:
            size, own = (
                len(block.replicates),
                block.replicates[jax.process_index() :: jax.process_count()],
            )
            with hosts.working_alone():
                control = Control(time.perf_counter(), interrupted, report)
                found = block_rows(block._replace(replicates=own), seed, control)
            found = [row for part in hosts.gather_json(found) for row in part]
            if folder is not None:
                journal.append(folder, found, seed)
            rows |= {(row["cell"], row["replicate"]): row for row in found}
            done += len(found)
            if hosts.gather(interrupted()).any():
                return


def _warn(table: pd.DataFrame, planned: int) -> None:
    errors, total = table["error"].dropna(), f"{len(table):,}"
    if len(table) < planned:
        message = f"Interrupted: only {total} of {planned:,} fits have results."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if len(errors):
        message = (
            f"{len(errors):,} of {total} fits failed, as `error` says. The first: {errors.iloc[0]}"
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    if unsettled := len(table) - int(table["converged"].sum()) - len(errors):
        message = f"{unsettled:,} of {total} fits did not converge, as `converged` says."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
