"""The paper's Table 3: dense random DAGs, with w = 0.2 in the generator and in the prior."""

import sys
from argparse import Namespace
from collections.abc import Iterator

import pandas as pd

from experiments.harness import Cell, Experiment, Option, Report
from experiments.paper import paper_study

MEASURES = ["sensitivity", "f1"]
# Table 3 of arXiv:2403.17489.
PRINTED = pd.DataFrame(
    [(40, 200, "nig", 0.42, 0.303), (40, 200, "ng", 0.006, 0.012)],
    columns=["nodes", "rows", "prior", *MEASURES],
)

OPTIONS = {
    "nodes": Option(40, 10, "number of variables"),
    "rows": Option(200, 200, "sample size"),
    **paper_study.OPTIONS,
}


def cells(flags: Namespace) -> Iterator[Cell]:
    case = {"graph": "random", "nodes": flags.nodes, "rows": flags.rows, "w": 0.2}
    return paper_study.cells(flags, [case])


def report(results: pd.DataFrame, out: Report) -> None:
    paper_study.tables(results, out, ["nodes", "rows"], MEASURES, PRINTED)
    paper_study.shd_boxes(results, out, ["nodes", "rows"])


EXPERIMENT = Experiment("paper.table3", __doc__, OPTIONS, cells, report)

if __name__ == "__main__":
    sys.exit(EXPERIMENT.main())
