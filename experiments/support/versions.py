"""One fit in a process of its own, by the installed package or by an earlier release."""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

import ngdag_jax
from experiments.harness import Row
from ngdag_jax.core.errors import InputError

SCRIPT = Path(__file__).with_name("timed_fit.py")
INSTALLED = Path(ngdag_jax.__file__).parents[1]


def release_folder(given: Path | None) -> Path | None:
    folder = given and given.expanduser().resolve()
    if folder and not (folder / "ngdag_jax").is_dir():
        raise InputError(f"--release must be a folder that holds ngdag_jax, which {folder} is not.")
    return folder


def timed(data: pd.DataFrame, package: Path, **task: Any) -> Row:
    """`task` holds the arguments of `timed_fit`."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        data.to_csv(path, index=False)
        arguments = json.dumps({"table": str(path), "rehearsal": None, "patience": 1e9} | task)
        done = subprocess.run(
            [sys.executable, "-P", SCRIPT, arguments],
            env=os.environ | {"PYTHONPATH": str(package)},
            capture_output=True,
            text=True,
        )
    if done.returncode:
        raise RuntimeError(f"A timed fit ended with status {done.returncode}:\n{done.stderr}")
    return {"rows": len(data), "nodes": data.shape[1], **json.loads(done.stdout)}
