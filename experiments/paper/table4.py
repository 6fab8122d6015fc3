"""The paper's Table 4: random, hub and band graphs, with w = 3/(2q - 2) and a band of width 1."""

import sys
from argparse import Namespace
from collections.abc import Iterator

import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report
from experiments.paper import paper_study
from experiments.support import designs

GRAPHS = ["random", "hub", "band"]
MEASURES = ["sensitivity", "f1"]
# Table 4 of arXiv:2403.17489, which has no NIG column.
PRINTED = pd.DataFrame(
    [
        ("random", 40, 200, "ng", 0.13, 0.21),
        ("hub", 40, 200, "ng", 0.21, 0.11),
        ("band", 40, 200, "ng", 0.16, 0.22),
    ],
    columns=["graph", "nodes", "rows", "prior", *MEASURES],
)

OPTIONS = {
    "graphs": Option(GRAPHS, ["hub"], "graph families", GRAPHS),
    "nodes": Option(40, 10, "number of variables"),
    "rows": Option(200, 200, "sample size"),
    **paper_study.OPTIONS,
}


def cells(flags: Namespace) -> Iterator[Cell]:
    size = {"nodes": flags.nodes, "rows": flags.rows, "w": designs.paper_w(flags.nodes)}
    return paper_study.cells(flags, [{"graph": graph, **size} for graph in flags.graphs])


def report(results: pd.DataFrame, out: Report) -> None:
    paper_study.tables(results, out, ["graph", "nodes", "rows"], MEASURES, PRINTED)
    paper_study.shd_boxes(results, out, ["graph"])


EXPERIMENT = Experiment("paper.table4", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
