"""CPU time and peak memory of `ngdag check` on a long CSV file, against `pandas.read_csv`."""

import json
import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report, Row

OPTIONS = {
    "rows": Option(1_000_000, 5000, "rows of the file"),
    "columns": Option(20, 5, "columns of the file"),
    "digits": Option([6, 17], [6], "significant digits of each number"),
    "replicates": Option(3, 1, "runs of each command, in turn"),
}
_COMMANDS = {
    "pandas": "import pandas; pandas.read_csv(sys.argv[1])",
    "ngdag": "from ngdag_jax.cli import main; main(['check', sys.argv[1]])",
}
# On Linux ru_maxrss starts from the parent's peak. On macOS it does not, and is in bytes.
_MEASURE = """
import atexit, json, os, re, resource, sys, time
def report():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    if os.path.exists("/proc/self/status"):
        peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
    print(json.dumps({"cpu_seconds": time.process_time(), "peak_mib": peak / 1024}))
atexit.register(report)
"""


def read_file(rows: int, columns: int, digits: int, replicates: int) -> list[Row]:
    measured = []
    with TemporaryDirectory() as folder:
        path, rng = Path(folder, "table.csv"), np.random.default_rng(0)
        header = ",".join(f"x{j + 1}" for j in range(columns))
        values = rng.normal(size=(rows, columns))
        np.savetxt(path, values, f"%.{digits}g", ",", header=header, comments="")
        for _ in range(replicates):
            for name, code in _COMMANDS.items():
                command = [sys.executable, "-c", _MEASURE + code, str(path)]
                done = subprocess.run(command, capture_output=True, text=True, check=True)
                measured.append({"reader": name} | json.loads(done.stdout.splitlines()[-1]))
    return measured


def cells(flags: Namespace) -> Iterator[Cell]:
    for digits in flags.digits:
        size = {"rows": flags.rows, "columns": flags.columns, "digits": digits}
        yield Cell(read_file, size | {"replicates": flags.replicates})


def report(results: pd.DataFrame, out: Report) -> None:
    medians = results.groupby(["reader", "digits"])[["cpu_seconds", "peak_mib"]].median()
    out.table("medians", "Whole processes, imports included", medians)
    out.table("ratios", "ngdag check over pandas", medians.loc["ngdag"] / medians.loc["pandas"])
    out.text(f"pandas {pd.__version__}.")


EXPERIMENT = Experiment("benchmarks.reading", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
