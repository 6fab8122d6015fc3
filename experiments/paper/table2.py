"""The paper's Table 2 and its SHD box plots: sparse random DAGs under both priors."""

import sys
from argparse import Namespace
from collections.abc import Iterator

import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report
from experiments.paper import paper_study
from experiments.support import designs

MEASURES = [
    "specificity",
    "sensitivity",
    "false_positive_rate",
    "f1",
    "misspecification_rate",
    "accuracy",
]
# Table 2 of arXiv:2403.17489.
PRINTED = pd.DataFrame(
    [
        (40, 200, "nig", 0.9811, 0.608, 0.0186, 0.476, 0.0262, 0.9744),
        (40, 200, "ng", 0.998, 0.0, 0.001, 0.0, 0.020, 0.980),
        (40, 300, "nig", 0.978, 0.577, 0.021, 0.441, 0.029, 0.970),
        (40, 300, "ng", 0.994, 0.001, 0.005, 0.002, 0.024, 0.975),
        (50, 200, "nig", 0.9813, 0.527, 0.0188, 0.392, 0.0264, 0.974),
        (50, 200, "ng", 0.999, 0.0005, 0.0006, 0.041, 0.016, 0.984),
        (50, 300, "nig", 0.980, 0.541, 0.019, 0.389, 0.026, 0.974),
        (50, 300, "ng", 0.996, 0.0007, 0.003, 0.044, 0.018, 0.981),
    ],
    columns=["nodes", "rows", "prior", *MEASURES],
)

OPTIONS = {
    "nodes": Option([40, 50], [10], "numbers of variables"),
    "rows": Option([200, 300], [200], "sample sizes"),
    **paper_study.OPTIONS,
}


def cells(flags: Namespace) -> Iterator[Cell]:
    cases = [
        {"graph": "random", "nodes": nodes, "rows": rows, "w": designs.paper_w(nodes)}
        for nodes in flags.nodes
        for rows in flags.rows
    ]
    return paper_study.cells(flags, cases)


def report(results: pd.DataFrame, out: Report) -> None:
    paper_study.tables(results, out, ["nodes", "rows"], MEASURES, PRINTED)
    paper_study.shd_boxes(results, out, ["nodes", "rows"])


EXPERIMENT = Experiment("paper.table2", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
