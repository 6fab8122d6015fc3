"""The commands that sample, from end to end."""

import json
from pathlib import Path

import pandas as pd


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def test_fit_resume_and_effects(ngdag):
    ngdag("simulate --nodes 5 --rows 100 --interventions 2 --seed 1 --out sim")
    table = pd.read_csv("sim/data.csv").assign(id=range(100))
    table.to_csv("data.csv", sep=";", decimal=",", encoding="utf-16")
    Path("require.csv").write_text("source,target\nx1,x2\n")
    command = "fit data.csv --targets targets --require require.csv --seed 1 --out run"
    command += " --sampler fast"

    fitted = ngdag(command)
    assert fitted.status == 0
    assert (fitted.out + fitted.err).count("like an ID") == 1
    assert "not converged" not in fitted.err
    assert summary("run")["converged"]
    assert pd.read_csv("run/edge_probabilities.csv", index_col=0).at["x1", "x2"] == 1
    assert Path("run/report.html").exists()

    refused = ngdag(command)
    assert (refused.status, "--overwrite" in refused.err) == (2, True)

    finer = summary("run")["max_mcse"] / 1.5
    assert ngdag("resume run --quiet --tolerance", finer).status == 0
    assert summary("run")["max_mcse"] <= finer
    assert ngdag("effects run --do x1 --on x2").out.endswith(" 1.00\n")


def test_the_demo_finds_the_graph_and_leaves_an_earlier_folder_alone(ngdag):
    Path("ngdag-demo").mkdir()
    Path("ngdag-demo/summary.json").write_text("mine")
    result = ngdag("demo")
    assert (result.status, result.err) == (0, "")
    assert float(result.out.split("(F1 ")[1][:4]) > 0.9
    assert summary("ngdag-demo-2")["converged"]
    assert ngdag("demo --out ngdag-demo").status == 2
    assert [path.read_text() for path in Path("ngdag-demo").iterdir()] == ["mine"]


def test_bad_sampler_settings_and_folders_are_refused(ngdag):
    ngdag("simulate --nodes 3 --out sim")
    for command in (
        "fit sim/data.csv --out run --tolerance nan",
        "fit sim/data.csv --out run --process-id 1",
        "fit sim/data.csv --out sim/data.csv/run",
        "resume sim",
    ):
        result = ngdag(command)
        assert (result.status, result.err[:7]) == (2, "Error: "), command
