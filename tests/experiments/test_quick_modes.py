"""Every experiment's quick mode, then once more from its cache."""

import importlib
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import experiments
from experiments.harness import Cell
from tests.shared_files import shared_file

# The rows of results.csv, a column that each must fill, and the figures.
EXPECTED = {
    "table2": (24, "shd", 3),
    "table3": (24, "shd", 3),
    "table4": (24, "shd", 3),
    "iteration_time": (8, "microseconds", 1),
    "aml": (2, "largest_error", 8),
    "defaults": (18, "brier", 1),
    "peers": (24, "cpdag_shd", 2),
    "against_gibby": (5, "seconds", 1),
    "data_warnings": (87, "rows", 0),
    "extensions": (1, "f1", 0),
    "coverage": (2, "coverage", 1),
    "checks": (6, "in_doubt", 1),
    "prediction": (1, "ngdag", 1),
    "ablation": (6, "cpu_seconds", 0),
    "against_flop": (1, "f1", 0),
    "mixing": (1, "error", 0),
    "hard": (2, "max_mcse", 1),
    "exact": (2, "cpu_seconds", 0),
    "scale": (1, "peak_mib", 1),
    "step_cost": (4, "microseconds", 1),
    "reading": (2, "cpu_seconds", 0),
    "cores": (None, "proposals_per_second", 1),
    "gpu": (1, "proposals_per_second", 1),
    "bulk": (2, "replicates", 1),
    "mcse_calibration": (3, "largest_error", 1),
    "agreement": (4, "f1", 1),
    "sachs": (2, "in_consensus", 4),
}
NEED_REFERENCE_FILES = {
    "mixing",
    "exact",
    "prediction",
    "aml",
    "against_gibby",
    "mcse_calibration",
    "sachs",
}
FOLDER = Path(experiments.__file__).parent
COMMANDS = {
    path.stem: f"{path.parent.name}.{path.stem}"
    for path in FOLDER.glob("*/*.py")
    if "EXPERIMENT = " in path.read_text()
}


def test_every_command_is_tested_and_documented():
    assert set(COMMANDS) == set(EXPECTED)
    manual = (FOLDER / "README.md").read_text()
    assert [name for name in COMMANDS.values() if f"| `{name}` |" not in manual] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_quick_mode_writes_its_outputs_and_resumes(name, tmp_path, tmp_path_factory, monkeypatch):
    if name in NEED_REFERENCE_FILES:
        shared_file("data/leukemia.csv")
    rows, column, figures = EXPECTED[name]
    flags = ["--quick", "--out", str(tmp_path)]
    experiment = importlib.import_module(f"experiments.{COMMANDS[name]}").EXPERIMENT
    assert experiment.main(flags) == 0

    results, page = pd.read_csv(tmp_path / "results.csv"), (tmp_path / "results.md").read_text()
    assert len(results) == (rows or len(experiment.options["cores"].quick))
    assert np.isfinite(results[column]).all()
    assert "| ---" in page and "Measured on: " in page and "Partial" not in page
    assert ("--sampler paper" in page) == (name == "against_gibby")
    pictures = [imread(path) for path in tmp_path.glob("*.png")]
    assert len(pictures) == figures
    assert all(picture.std() > 0.02 for picture in pictures)

    monkeypatch.setattr(Cell, "compute", lambda cell, _: pytest.fail(f"{cell} ran again"))
    (tmp_path / "results.md").unlink()
    assert experiment.main(flags) == 0
    assert (tmp_path / "results.md").read_text() == page

    # A run that was cut off after its first cell still gives a report.
    _, *later = sorted((tmp_path / "cells").iterdir(), key=lambda path: path.stat().st_mtime_ns)
    if later:
        part = tmp_path_factory.mktemp("part")
        shutil.copytree(tmp_path, part, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.png"))
        for path in later:
            (part / "cells" / path.name).unlink()
        assert experiment.main([*flags, "--out", str(part), "--budget", "0"]) == 0
        assert "Partial: 1 of" in (part / "results.md").read_text()
