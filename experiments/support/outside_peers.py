"""Peers that need an interpreter of their own: bnlearn in R, and GnIES and tigramite in Python.

Each reads table.csv and writes graph.txt, a 0/1 matrix with an undirected edge both ways.
"""

import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError

_STRUCTURAL_EM = """
found <- bnlearn::structural.em(read.csv("table.csv"))
write.table(bnlearn::amat(found), "graph.txt", row.names = FALSE, col.names = FALSE)
"""
_GNIES = """
import gnies, numpy, pandas
table = pandas.read_csv("table.csv")
parts = [part.to_numpy()[:, :-1].astype(float) for _, part in table.groupby(table.columns[-1])]
numpy.savetxt("graph.txt", gnies.fit(parts, center={centred})[1] != 0)
"""
_PCMCI_PLUS = """
import numpy, pandas
from tigramite import data_processing, pcmci
from tigramite.independence_tests.parcorr import ParCorr
frame = data_processing.DataFrame(pandas.read_csv("table.csv").to_numpy())
links = pcmci.PCMCI(frame, ParCorr()).run_pcmciplus(tau_max={lags}, pc_alpha={alpha})["graph"]
into_now = numpy.isin(links, ["-->", "o-o", "x-x"]).transpose(2, 0, 1).reshape(-1, len(links))
numpy.savetxt("graph.txt", numpy.pad(into_now, [(0, 0), (0, len(into_now) - len(links))]))
"""


def structural_em(rscript: Path, table: pd.DataFrame) -> np.ndarray:
    return _run(rscript, "-e", _STRUCTURAL_EM, table)


def gnies(python: Path, table: pd.DataFrame, centred: bool) -> np.ndarray:
    """The last column is the environment. Centring, its default, leaves it only the noise."""
    return _run(python, "-c", _GNIES.format(centred=centred), table)


def pcmci_plus(python: Path, table: pd.DataFrame, lags: int, alpha: float) -> np.ndarray:
    return _run(python, "-c", _PCMCI_PLUS.format(lags=lags, alpha=alpha), table)


def _run(program: Path, flag: str, script: str, table: pd.DataFrame) -> np.ndarray:
    with TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "table.csv"), index=False)
        command = [str(program.absolute()), flag, script]
        try:
            done = subprocess.run(command, cwd=folder, capture_output=True, errors="replace")
        except OSError as error:
            raise InputError(f"Cannot run {program}: {error.strerror}.") from error
        if done.returncode:
            raise InputError(f"The peer in {program} failed: {done.stderr[-300:].strip()}")
        return np.loadtxt(Path(folder, "graph.txt")).astype(int)
