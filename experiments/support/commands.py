"""Wall-clock times of whole commands, as a user waits for them."""

import json
import os
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from experiments.harness import Row

# What the `ngdag` script runs, so that it need not be on the PATH.
_NGDAG = "import sys; from ngdag_jax.cli import main; sys.exit(main())"


def time_imports() -> Row:
    """Without bytecode, as some installers leave packages, every start-up is far slower."""
    specs = [find_spec(name) for name in ("jax", "arviz", "matplotlib")]
    return {
        "seconds": _time_python("import jax, arviz, matplotlib", [], {}),
        "bytecode": all(spec and spec.cached and Path(spec.cached).exists() for spec in specs),
    }


def time_fit(data: pd.DataFrame, cache: str, settings: dict[str, Any]) -> Row:
    """`ngdag fit` from start to exit, with its compilation cache in the folder `cache`."""
    with TemporaryDirectory() as folder:
        table, out = Path(folder, "data.csv"), Path(folder, "run")
        data.to_csv(table, index=False)
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
        arguments = ["fit", str(table), "--out", str(out), *flags]
        seconds = _time_python(_NGDAG, arguments, {"NGDAG_CACHE_DIR": cache})
        summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
        return {
            "probabilities": pd.read_csv(out / "edge_probabilities.csv", index_col=0).to_numpy(),
            "seconds": seconds,
            "setup_seconds": summary["seconds"]["compile"],
            "converged": summary["converged"],
        }


def _time_python(code: str, arguments: list[str], variables: dict[str, str]) -> float:
    environment = os.environ | variables
    # A cache of the user's own would make an empty one of ours look warm.
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments], env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"A timed command ended with status {done.returncode}:\n{done.stderr}")
    return time.perf_counter() - start
