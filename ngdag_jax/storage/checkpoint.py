"""checkpoint.npz: a job between two chunks, from which it goes on exactly as it would have."""

import json
import zipfile
import zlib
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.files import CHECKPOINT, atomic_path
from ngdag_jax.core.problem import Problem
from ngdag_jax.diagnostics.batch_means import Tally
from ngdag_jax.mcmc.adaptation.empirical_bayes import with_rate
from ngdag_jax.mcmc.adaptation.population import Population
from ngdag_jax.mcmc.adaptation.warmup import Warmup
from ngdag_jax.mcmc.driver.job import Job, Sample
from ngdag_jax.mcmc.driver.plan import Plan
from ngdag_jax.mcmc.kernel.proposals import Decks, Patch, SwapCard
from ngdag_jax.storage.keys import FORMAT_VERSION, KEYS, decode, encode

SAMPLES = ("sample", "earlier")

Arrays = dict[str, Any]


def write_checkpoint(job: Job, folder: Path) -> None:
    record = {
        "plan": asdict(job.plan),
        "hurried": job.hurried,
        "settled": job.settled,
        "seconds": job.seconds,
    }
    arrays: Arrays = {"format_version": FORMAT_VERSION, "record": json.dumps(record)}
    arrays |= problem_to_arrays(job.population.problem)
    arrays |= _fields_of(job.population, "population", "problem", "terms")
    arrays |= _fields_of(job.warmup, "warmup", "decks")
    arrays |= {f"deck.{k}": part for k, part in enumerate(jax.tree.leaves(job.warmup.decks))}
    for name in SAMPLES:
        if (sample := getattr(job, name)) is not None:
            arrays[f"{name}.draws"], arrays[f"{name}.log_posterior"] = sample.tally.kept()
            arrays[f"{name}.rate"] = sample.problem.rate[0, 0]
            arrays |= _fields_of(sample, name, "problem", "tally")
            arrays |= _fields_of(sample.tally, f"{name}.tally", "draws", "log_posterior")
    # np.savez_compressed has no level, and its default is several times slower than this.
    with (
        atomic_path(folder / CHECKPOINT) as path,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, value in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, value, allow_pickle=False)


def read_checkpoint(folder: Path) -> Job:
    path = folder / CHECKPOINT
    if not path.is_file():
        raise InputError(
            f"There is no {CHECKPOINT} in {folder}, so there is no run to resume. Give the "
            "folder that was passed to --out, or fit again."
        )
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            found = int(stored["format_version"])
            job = _job_from(dict(stored)) if found <= FORMAT_VERSION else None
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
            f"{path} is truncated or damaged, or is not a checkpoint. Copy it again, or fit again."
        ) from error
    if job is None:
        raise InputError(
            f"{path} is in format {found}, and this version reads formats up to {FORMAT_VERSION}. "
            "Upgrade ngdag-jax."
        )
    return job


def problem_to_arrays(problem: Problem) -> Arrays:
    """The problem as arrays that `np.savez` stores without pickle. Keys start with "problem_"."""
    arrays, record = encode(problem)
    named = {f"problem_{key}": array for key, array in arrays.items()}
    return named | {"problem_record": np.frombuffer(record.encode(), np.uint8)}


def problem_from_arrays(arrays: Arrays) -> Problem:
    """The inverse of `problem_to_arrays`. Other keys are ignored."""
    own = {key: arrays[f"problem_{key}"] for key in KEYS[Problem] if f"problem_{key}" in arrays}
    return decode(Problem, own, arrays["problem_record"].tobytes().decode())


def _job_from(arrays: Arrays) -> Job:
    record, problem = json.loads(arrays["record"].item()), problem_from_arrays(arrays)
    samples = {name: _sample_from(arrays, name, problem) for name in SAMPLES}
    parts = list(_section(arrays, "deck").values())
    decks = Decks(parts[0], SwapCard(*parts[1:4]), parts[4], Patch(*parts[5:]))
    return Job(
        plan=Plan(**record["plan"]),
        population=Population(problem, **_section(arrays, "population")),
        warmup=Warmup(decks=decks, **_section(arrays, "warmup")),
        sample=samples["sample"],
        earlier=samples["earlier"],
        hurried=record["hurried"],
        settled=record["settled"],
        seconds=record["seconds"],
    )


def _sample_from(arrays: Arrays, name: str, problem: Problem) -> Sample | None:
    own = _section(arrays, name)
    if not own:
        return None
    kept: Arrays = {"draws": [own.pop("draws")], "log_posterior": [own.pop("log_posterior")]}
    rate = own.pop("rate")
    if rate != problem.rate[0, 0]:  # a restart has learned another since
        problem = with_rate(problem, rate)
    return Sample(problem, tally=Tally(**_section(arrays, f"{name}.tally"), **kept), **own)


def _fields_of(record: Any, prefix: str, *skipped: str) -> Arrays:
    names = [field.name for field in fields(record) if field.name not in skipped]
    return {f"{prefix}.{name}": getattr(record, name) for name in names}


def _section(arrays: Arrays, prefix: str) -> Arrays:
    return {
        key.rpartition(".")[2]: value.item() if value.ndim == 0 else value
        for key, value in arrays.items()
        if key.rpartition(".")[0] == prefix
    }
