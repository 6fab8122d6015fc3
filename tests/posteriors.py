"""Posteriors with known features, for tests of summaries, figures and files."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.building import build_with_rows
from ngdag_jax.results import Posterior
from tests.exact import make_problem
from tests.runs import exact_run, run_of

HOSTILE_NAMES = (
    "<script>alert(1)</script>",
    "=1+1",
    'a"b',
    "$x_1^$",
    "蛋白質",
    "β-катенин",
    "ends\\",
    "\x1b[31m[bold]\n",
    "x;@SUM(1),&amp;",
)


def chain_problem(**changes):
    """Data from a → b → c, with d on its own."""
    data = np.random.default_rng(0).normal(size=(60, 4))
    data[:, 1] += data[:, 0]
    data[:, 2] -= 2 * data[:, 1]
    return make_problem(data, names=tuple("abcd"), **{"edge_prior": 0.2} | changes)


def chain_posterior(**changes):
    return Posterior(exact_run(chain_problem(**changes)))


def table_posterior(table, dag=None, draws=500, **settings):
    """A posterior that holds its rows: by enumeration, or else sure of the given DAG."""
    problem, rows = build_with_rows(table, ModelSettings(**{"rate": 1.0} | settings))
    run = exact_run(problem, draws=draws) if dag is None else run_of(problem, dag[None, None])
    return Posterior(run, rows=rows)


def curved_table(names="abcd"):
    """a bends both b and c, which the linear model can only explain by linking those two."""
    data = np.random.default_rng(0).normal(size=(600, 4))
    data[:, 1:3] += 2 * data[:, :1] + 0.8 * data[:, :1] ** 2
    return pd.DataFrame(data * [1, 1, -1, 1], columns=list(names))


def posterior_of(dags, names=None, **changes):
    """A posterior that kept the given (chain, draw, source, target) DAGs."""
    nodes = dags.shape[-1]
    data = np.random.default_rng(0).normal(size=(30, nodes))
    problem = make_problem(data, **({"names": tuple(names)} if names else {}), **changes)
    return Posterior(run_of(problem, dags))


def path_posterior(names):
    """A path through `names` whose first edge points either way."""
    dags = np.tile(np.eye(len(names), k=1, dtype=bool), (2, 4, 1, 1))
    dags[:, ::2, :2, :2] = [[False, False], [True, False]]
    return posterior_of(dags, names)


def cyclic_posterior():
    """Each DAG lacks one edge of a → b → c → a, so all three pass 0.5, with c → a the weakest."""
    dags = np.tile(np.roll(np.eye(3, dtype=bool), 1, axis=1), (1, 10, 1, 1))
    dags[0, np.arange(10), [0] * 3 + [1] * 3 + [2] * 4] = False
    return posterior_of(dags, "abc")


def stuck_posterior(names=("a", "b", "c")):
    """Two frozen chains that point the first edge opposite ways."""
    dags = np.zeros((2, 5, len(names), len(names)), bool)
    dags[0, :, 0, 1] = dags[1, :, 1, 0] = True
    run = posterior_of(dags, names, rows_dropped=7, warnings=(f"{names[2]} is skewed.",))._run
    diagnostics = replace(
        run.diagnostics,
        converged=False,
        skeleton_converged=False,
        edge_rhat=np.where(run.edge_probabilities > 0, np.inf, np.nan),
        scalars={name: {"rhat": np.inf, "ess": np.nan, "mcse": np.nan} for name in _SCALARS},
        disagreements=((1, 0), (0, 1)),
        verdict="Not converged: the clock ran out.",
        advice=("Run for longer.",),
    )
    settings = run.settings | {"rate": "auto", "learned_rate": 0.625, "drop": list(names)}
    return Posterior(
        replace(run, diagnostics=diagnostics, settings=settings, stop_reason="max_seconds")
    )


_SCALARS = ("log_posterior", "n_edges")
