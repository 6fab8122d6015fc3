"""The object that a fit returns. Each method is one call to the layers below."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.errors import ConvergenceWarning, InputError, warn
from ngdag_jax.core.run import Run, StopReason
from ngdag_jax.core.settings import FilePath, Names
from ngdag_jax.posterior import comparison, inference_data, tables, unknowns
from ngdag_jax.posterior.checks import findings
from ngdag_jax.posterior.checks.equations import check_equations
from ngdag_jax.posterior.parameters.draws import parameter_draws
from ngdag_jax.posterior.parameters.effects import NEGLIGIBLE, effects
from ngdag_jax.posterior.prediction import density, location
from ngdag_jax.posterior.prediction.rows import Do, fitted_rows, new_rows, rows_to_check
from ngdag_jax.posterior.prediction.target import predict
from ngdag_jax.posterior.selection import Draws
from ngdag_jax.posterior.structure import graphs, scoring
from ngdag_jax.posterior.tables import LEVEL, PLAUSIBLE, Graph
from ngdag_jax.storage import graph_formats, outputs
from ngdag_jax.views import plots, summary
from ngdag_jax.views.comparison import Comparison
from ngdag_jax.views.text import plain

if TYPE_CHECKING:  # Matplotlib and NetworkX are slow to import, and wait until they are used.
    import networkx as nx
    import numpy as np
    import xarray as xr
    from matplotlib.axes import Axes


class Posterior:
    """The posterior over DAGs, as `fit` and `load` return it.

    Matrices are DataFrames that run from row to column. In a 0/1 matrix, an edge with no
    direction is 1 both ways. A `graph` is "adjacencies", "median", "map", "cpdag" (of the MAP DAG)
    or a 0/1 DataFrame. A plot draws in `ax` or a new figure, and returns the Axes. An export is
    also written to `path` if given. Results of a run that has not converged give a
    `ConvergenceWarning`.

    The examples of the methods go on from this one, where a and b cause c:

        >>> import numpy as np, pandas as pd, ngdag_jax as ngdag
        >>> a, b, noise = np.random.default_rng(0).normal(size=(3, 1000))
        >>> data = pd.DataFrame({"a": a, "b": b, "c": 2 * a - b + noise})
        >>> post = ngdag.fit(data, edge_prior=0.01, seed=1)
    """

    def __init__(
        self,
        run: Run,
        checkpoint: outputs.Checkpoint | None = None,
        rows: Dataset | None = None,
        keep_rows: bool = False,
    ) -> None:
        self._run, self._checkpoint, self._keep_rows = run, checkpoint, keep_rows
        self._rows = run.problem.dataset if rows is None else rows

    # The run

    @property
    def converged(self) -> bool:
        """Whether the fit is exact, or its chains agree and every edge is within the tolerance."""
        return bool(self._run.converged)

    @property
    def skeleton_converged(self) -> bool:
        """Whether the run has converged, or at least its adjacencies have, by the same rule."""
        return bool(self._run.diagnostics.skeleton_converged)

    @property
    def verdict(self) -> str:
        """Whether the run and its adjacencies converged, and why it stopped, in words."""
        return self._run.diagnostics.verdict

    @property
    def stop_reason(self) -> StopReason:
        """One of "tolerance", "draws", "max_seconds" and "interrupted"."""
        return self._run.stop_reason

    @property
    def warnings(self) -> list[str]:
        """Every warning about the data and the run, apart from the verdict."""
        return list(self._run.warnings)

    @property
    def names(self) -> list[str]:
        """The variables, in the order of every matrix."""
        return list(self._run.problem.names)

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting as the run resolved it, the seed and a learned rate included."""
        return copy.deepcopy(self._run.settings)

    @property
    def seconds(self) -> dict[str, float]:
        """Time spent on "setup", "compile", "sampling" (warm-up included) and "diagnostics"."""
        return dict(self._run.seconds)

    @property
    def max_mcse(self) -> float:
        """The largest Monte Carlo standard error of any edge probability."""
        return self._run.max_mcse

    @property
    def edge_mcse(self) -> pd.DataFrame:
        """The Monte Carlo standard error of each edge probability."""
        return self._labelled(self._run.diagnostics.edge_mcse)

    @property
    def skeleton_mcse(self) -> pd.DataFrame:
        """The Monte Carlo standard error of each of the `skeleton_probabilities`."""
        return self._labelled(self._run.diagnostics.skeleton_mcse)

    @property
    def log_evidence(self) -> float | None:
        """log p(data), summed over DAGs under the normalised graph prior; None if not known.

        It is the density of the data as scaled, at the rate that was used. An exact fit knows it.
        Chains that converge with a ladder estimate it, with the error in `diagnostics()`.
        """
        return self._run.log_evidence

    def diagnostics(self) -> pd.DataFrame:
        """R-hat, ESS and MCSE of the log posterior and the edge count, and the worst over edges.

        An estimated `log_evidence` has a row too, with its MCSE.

        >>> list(post.diagnostics())
        ['rhat', 'ess', 'mcse']
        """
        return tables.scalar_diagnostics(self._run)

    def edge_diagnostics(self) -> pd.DataFrame:
        """R-hat (NaN if it hardly varies), ESS, MCSE and range over chains of each edge seen.

        The worst come first. `settled` and `adjacency_settled` say that the edge, or its pair in
        either direction, is within the tolerance and not in dispute.

        >>> worst = post.edge_diagnostics().head()
        """
        return tables.edge_diagnostics(self._run)

    def summary(self, *, max_rows: int = 20) -> str:
        """Both verdicts, the `max_rows` most probable adjacencies and any warnings, as text.

        >>> "a -> c" in post.summary()
        True
        """
        return summary.text_summary(self._checked, max_rows)

    # The model

    @property
    def model_verdict(self) -> str:
        """Whether the model suits the rows, in words. `verdict` is about the computation."""
        return findings.model_verdict(self._checked)

    def check(self, data: Any = None) -> pd.DataFrame:
        """Four checks of each variable's equation, on the fitted rows or on those of `data`.

        `check` is "linearity", "constant variance", "normality" or "independence". A departure
        is `flagged` if it is both large and significant. Those come first, each with a `remedy`
        and the adjacencies above 0.5 that it puts in doubt.

        >>> post.check().query("flagged").empty
        True
        """
        checks = self._checked.checks if data is None else None
        checks = checks or check_equations(
            self._centred, rows_to_check(self._run.problem, data, None)
        )
        return findings.check_table(self._used(), checks)

    def score(self, graph: Any) -> dict[str, Any]:
        """The `log_marginal_likelihood` and `log_posterior` of a DAG, on the scale of `top_dags`.

        `graph` may also be (source, target) pairs, the text of an export, a graph of NetworkX,
        causal-learn or lingam, or a file. `disagreements` lists the single changes that would
        raise the score, and `log_posterior_of_map` is the score to beat. A DAG against the run's
        knowledge has a log posterior of -inf.

        >>> post.score([("a", "c")])["disagreements"].iloc[0, :3].tolist()
        ['b', 'c', 'add']
        """
        return scoring.score_dag(self._used(), scoring.given_dag(self._run, graph))

    # Prediction

    def predict(
        self, rows: Any, target: str, *, do: Do = None, level: float = LEVEL
    ) -> pd.DataFrame:
        """The `mean`, `lower` and `upper` of `target` given each row's other cells.

        They average over graphs and parameters, in the data's units. An ordinal target also gets
        each level's probability. `rows` is a table, a dict for one row, or None for a row with
        nothing observed. Any variable may be absent or NaN; with lags, empty rows are forecast.
        `do` names variables that were set to their cells, or maps them to values.
        `attrs["tempered_rows"]` counts the rows whose cells were given less than full weight.

        >>> post.predict({"a": 1, "b": -1}, "c").round()
           mean  lower  upper
        0   3.0    1.0    5.0
        """
        run = self._used(self._centred)
        return predict(run, new_rows(run, rows, do, target), target, level)

    def log_predictive(self, rows: Any, *, do: Do = None) -> pd.Series:
        """The log density of each row's observed cells that were not set, as in `predict`.

        >>> round(post.log_predictive(data).mean())
        -4
        """
        new = new_rows(run := self._used(self._centred), rows, do)
        return pd.Series(density.log_predictive(run, new), new.index, name="log_predictive")

    def imputed(self) -> pd.DataFrame:
        """The variables' table, with a posterior mean in each missing or censored cell.

        An ordinal variable gets the mean of its level, or the level nearest to it if they are text.

        >>> gaps = data.assign(c=data["c"].mask(data.index < 5))
        >>> ngdag.fit(gaps, missing="model", tolerance=0.05, seed=1).imputed().dropna().shape
        (1000, 3)
        """
        return unknowns.imputed_table(self._used(), self._rows)

    def environment_effects(self) -> pd.DataFrame:
        """By environment and variable, the probability that its equation is not the first one's.

        >>> both = data.assign(treated=data.index % 2, c=data["c"] + data.index % 2)
        >>> ngdag.fit(both, environment="treated", seed=1).environment_effects().idxmax(axis=1)["1"]
        'c'
        """
        return unknowns.environment_table(self._used())

    # Probabilities

    @property
    def edge_probabilities(self) -> pd.DataFrame:
        """The probability of the edge from row to column."""
        return self._labelled(self._used().edge_probabilities)

    @property
    def skeleton_probabilities(self) -> pd.DataFrame:
        """The probability of an edge in either direction."""
        run = self._run if self.skeleton_converged else self._used()
        return self._labelled(graphs.skeleton_probabilities(run.edge_probabilities))

    @property
    def ancestor_probabilities(self) -> pd.DataFrame:
        """The share of kept DAGs with a directed path from row to column."""
        return self._labelled(graphs.ancestor_probabilities(self._used().parents))

    @property
    def markov_blanket_probabilities(self) -> pd.DataFrame:
        """The share of kept DAGs in which row and column are adjacent or have a child in common."""
        return self._labelled(graphs.markov_blanket_probabilities(self._used().parents))

    @property
    def mean_edges(self) -> float:
        """The posterior mean of the number of edges."""
        return float(self._used().edge_probabilities.sum())

    def adjacencies(self, threshold: float = 0.5) -> pd.DataFrame:
        """The pairs that are adjacent with a probability above `threshold`.

        Source to target is the likelier direction, and `directed` says that it has 80% or more
        of the adjacency's probability. `reversible_in_map` says that a Markov equivalent of the
        MAP DAG has the edge the other way, so that a direction may come from the prior.
        `in_doubt` says that a failed check of the model could explain the adjacency.

        >>> post.adjacencies()["target"].tolist()
        ['c', 'c']
        """
        return tables.adjacency_table(self._used(self._checked), threshold)

    def edges(self, *, min_probability: float = PLAUSIBLE, level: float = LEVEL) -> pd.DataFrame:
        """The plausible edges, each with its coefficient and `unit` given that it is there.

        The coefficient and its interval are NaN for an edge that no kept DAG has.

        >>> sorted(post.edges(min_probability=0.5)["coefficient"].round())
        [-1.0, 2.0]
        """
        return tables.edge_table(self._used(), min_probability, level)

    def select_edges(self, fdr: float = 0.05, *, directed: bool = True) -> pd.DataFrame:
        """The longest list of edges whose expected share of false ones is at most `fdr`.

        With `directed=False` the list is of adjacencies. The column `fdr` is the rate down to
        each row. Edges of equal probability are taken or left together.

        >>> sorted(post.select_edges(0.1)["source"])
        ['a', 'b']
        """
        return tables.discovery_table(self._used(), fdr, directed)

    # Single graphs

    def median_dag(self, threshold: float = 0.5) -> pd.DataFrame:
        """The edges above `threshold`, less the weakest of any cycle, which a warning names.

        >>> post.median_dag()["c"].tolist()
        [1, 1, 0]
        """
        return self._labelled(summary.median_with_warning(self._used(), threshold))

    def dags(self) -> xr.DataArray:
        """The kept DAGs, as booleans, up to 2 GiB. After an exact fit they are independent.

        >>> post.dags().dims
        ('chain', 'draw', 'source', 'target')
        """
        return inference_data.kept_dags(self._used())

    def map_dag(self) -> pd.DataFrame:
        """The best DAG seen, or of all after an exact fit. `top_dags` gives its probability.

        >>> post.map_dag()["c"].tolist()
        [1, 1, 0]
        """
        return self._labelled(self._graph("map"))

    def top_dags(self, k: int = 10) -> pd.DataFrame:
        """The MAP DAG and the best-scoring kept DAGs after it, `k` in all if there are so many.

        `probability` is exact after an exact fit. Chains estimate it from the scores, and give NaN
        where they cannot do so to about 25%. `visit_frequency` is the DAG's share of the draws.

        >>> post.top_dags(3).loc[1, "edges"]
        [('a', 'c'), ('b', 'c')]
        """
        return tables.dag_table(self._used(), k)

    def cpdag(self, dag: Graph = "map") -> pd.DataFrame:
        """A DAG's Markov equivalence class: 1 both ways where the data cannot give a direction.

        Directions that interventions, environments, knowledge or the equations settle are kept.

        >>> post.cpdag().loc["c"].tolist()
        [0, 0, 0]
        """
        return self._labelled(graphs.equivalence_class(self._run, self._graph(dag)))

    # Parameters and effects

    def parameters(
        self,
        *,
        draws: Draws | None = None,
        nodes: Names | None = None,
        covariance: bool = False,
        precision: bool = False,
    ) -> xr.Dataset:
        """`coefficients` by (chain, draw, source, target), and `variances` by (chain, draw, node).

        Each kept DAG has one draw, in `attrs["units"]`. `draws` (a number per chain, a slice or
        positions) and `nodes` (whose equations to keep) select a part. A request of more than
        2 GiB is refused. `covariance` and `precision` add those matrices.

        >>> round(float(post.parameters(draws=100, nodes="c")["variances"].median()))
        1
        """
        return parameter_draws(
            self._used(), draws=draws, nodes=nodes, covariance=covariance, precision=precision
        )

    def effects(
        self,
        do: Names,
        on: Names | None = None,
        *,
        level: float = LEVEL,
        negligible: float = NEGLIGIBLE,
        horizon: int | None = None,
    ) -> pd.DataFrame:
        """The change in each target for a `unit` increase in each source, when all of `do` are set.

        The mean and the central interval average over graphs, those with no effect included.
        The targets `on` default to every variable that is not set. `probability_nonzero` is that
        of any path, however weak. `probability_nonnegligible` is that one standard deviation of
        the source moves the target by more than `negligible` of its own. With lags, the sources
        are set once, and followed up to `horizon` rows later: by default, the longest lag.

        >>> post.effects("a", "c")[["mean", "unit"]].round()
           mean              unit
        0   2.0  the data's units
        """
        return effects(self._used(), do, on, level, negligible, horizon)

    # Figures

    def plot_graph(
        self, graph: Graph = "adjacencies", *, nodes: Names | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw up to 300 edges in layers, among `nodes` or up to 100 well-connected variables.

        >>> ax = post.plot_graph("map")
        """
        return plots.graph_of(self._run, self._graph(graph), nodes, ax)

    def plot_edge_probabilities(
        self, *, nodes: Names | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw a heat map over `nodes`, or else over up to 100 well-connected variables.

        >>> ax = post.plot_edge_probabilities(nodes=["a", "c"])
        """
        return plots.heat_map_of(self._used(), nodes, ax)

    def plot_trace(self, *, ax: Axes | None = None) -> Axes:
        """Draw the edge count of four chains, the sparsest and the densest among them.

        >>> ax = post.plot_trace()
        """
        return plots.load_charts().plot_trace(self._run, ax)

    def plot_running_mean(self, *, ax: Axes | None = None) -> Axes:
        """Draw the running mean of the edge count, by chain and over all chains.

        >>> ax = post.plot_running_mean()
        """
        return plots.load_charts().plot_running_mean(self._run, ax)

    def plot_chain_agreement(self, *, ax: Axes | None = None) -> Axes:
        """Draw each edge's probability in single chains against that over all chains.

        >>> ax = post.plot_chain_agreement()
        """
        return plots.load_charts().plot_chain_agreement(self._run, ax)

    def plot_effects(
        self, do: Names, on: Names | None = None, *, level: float = LEVEL, ax: Axes | None = None
    ) -> Axes:
        """Draw the intervals of `effects`: the 20 most likely to be more than negligible.

        >>> ax = post.plot_effects("a")
        """
        return plots.load_charts().plot_effects(self.effects(do, on, level=level), level, ax)

    # Export and storage

    def to_arviz(
        self,
        *,
        parameters: bool = False,
        log_likelihood: bool = False,
        predictive: bool = False,
        data: Any = None,
        for_plots: bool = False,
    ) -> Any:
        """The draws for ArviZ: an InferenceData in ArviZ 0.x, a DataTree in 1.x.

        It has `n_edges`, `log_posterior`, `edge_present` for the 6 worst edges, as in
        `edge_diagnostics`, and the attributes `converged` (0 or 1) and `verdict`.

        Args:
            parameters: Add `variances`, and `coefficients` for edges of probability 0.05 or more.
            log_likelihood: Add each row's, for `az.loo` and `az.compare`.
            predictive: Add replicates of the table. Either group is thinned to 256 MiB.
            data: The fitted table, which those two need if the run was stored without its rows.
            for_plots: Thin the draws until they are independent, as rank plots assume, and keep
                four chains, 16 coefficients and 16 variances at most.

        >>> post.to_arviz(parameters=True).posterior["variances"].dims
        ('chain', 'draw', 'node')
        """
        run, rows = self._used(), None
        if log_likelihood or predictive:
            run, rows = self._centred, fitted_rows(run.problem, data, self._rows)
        return inference_data.to_arviz(run, parameters, log_likelihood, predictive, rows, for_plots)

    def to_networkx(self, graph: Graph = "median") -> nx.DiGraph:
        """A DiGraph whose edges have `probability`, `adjacency_probability` and `directed`.

        An edge with no direction is there both ways. `direction_settled` is False for it, and
        for an arrow that has under 80% of its adjacency's probability.

        >>> list(post.to_networkx().edges)
        [('a', 'c'), ('b', 'c')]
        """
        probabilities = self._run.edge_probabilities
        return graph_formats.to_networkx(self._graph(graph), probabilities, self.names)

    def to_dot(self, graph: Graph = "median", *, path: FilePath | None = None) -> str:
        """The graph in Graphviz's language.

        >>> text = post.to_dot(path="graph.dot")
        """
        return self._exported(graph_formats.to_dot, graph, path)

    def to_graphml(self, graph: Graph = "median", *, path: FilePath | None = None) -> str:
        """The graph of `to_networkx` as GraphML.

        >>> text = post.to_graphml(path="graph.graphml")
        """
        return self._exported(graph_formats.to_graphml, graph, path)

    def to_dagitty(self, graph: Graph = "adjacencies", *, path: FilePath | None = None) -> str:
        """The graph in dagitty's syntax. A warning names any arrow that the data do not settle.

        >>> text = post.to_dagitty(path="graph.txt")
        """
        return self._exported(graph_formats.to_dagitty, graph, path)

    def to_bnlearn(self, graph: Graph = "map", *, path: FilePath | None = None) -> str:
        """A DAG as bnlearn's model string. A warning names any arrow that the data do not settle.

        >>> post.to_bnlearn().strip()
        '[a][b][c|a:b]'
        """
        return self._exported(graph_formats.to_bnlearn, graph, path)

    def save(
        self, directory: FilePath, *, overwrite: bool = False, keep_rows: bool | None = None
    ) -> Path:
        """Write the stored run, the tables and the report into a folder, and return its path.

        The fitted rows are written only with `keep_rows`, which defaults to that of the fit.

        >>> (post.save("saved") / "report.html").exists()
        True
        """
        if keep_rows and self._rows is None:
            raise InputError("This run has no rows to keep. Fit the table's rows again.")
        rows = self._rows if (self._keep_rows if keep_rows is None else keep_rows) else None
        return outputs.write_outputs(self._checked, directory, self._checkpoint, overwrite, rows)

    def __repr__(self) -> str:
        return summary.one_line(self._run)

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from ngdag_jax.views.report import notebook_html

        return notebook_html(self._checked)

    def _used(self, run: Run | None = None) -> Run:
        """The run, for a result that rests on it and does not itself give the verdict."""
        if not self.converged:
            warn(f"Do not rely on this result yet. {self.verdict}", ConvergenceWarning)
        return run or self._run

    @cached_property
    def _centred(self) -> Run:
        return location.recentred(self._run)

    @cached_property
    def _checked(self) -> Run:
        """The run with its checks. They wait until asked for, which a large study may never do."""
        if self._rows is None or self._run.checks is not None:
            return self._run
        return replace(self._run, checks=comparison.checks_and_score(self._centred, self._rows))

    def _labelled(self, matrix: np.ndarray) -> pd.DataFrame:
        return tables.labelled(matrix, self._run.problem.names)

    def _graph(self, graph: Graph) -> np.ndarray:
        return tables.chosen_graph(self._used(), graph)

    def _exported(self, write: Callable[..., str], graph: Graph, path: FilePath | None) -> str:
        text = write(self._graph(graph), self._run.edge_probabilities, list(map(plain, self.names)))
        if path is not None:
            outputs.write_text(path, text)
        return text


def load(directory: FilePath) -> Posterior:
    """The posterior that `Posterior.save` or `ngdag fit --out` stored in a folder.

    >>> import ngdag_jax as ngdag
    >>> post = ngdag.fit(ngdag.simulate(3, 100, seed=1).data, seed=1)
    >>> ngdag.load(post.save("run")).names
    ['x1', 'x2', 'x3']
    """
    run, checkpoint, rows = outputs.read_outputs(directory)
    return Posterior(run, checkpoint, rows, keep_rows=rows is not None)


def compare(
    fits: Mapping[str, Posterior | FilePath] | Sequence[Posterior | FilePath], data: Any = None
) -> Comparison:
    """Set fits side by side: evidence, predictive score, and the edges on which they differ.

    `fits` maps names to posteriors or their folders. The predictive score is leave-one-out,
    unless `data` gives held-out rows.

    >>> import ngdag_jax as ngdag
    >>> data = ngdag.simulate(3, 100, seed=1).data
    >>> free, empty = ngdag.fit(data, seed=1), ngdag.fit(data, max_parents=0, seed=1)
    >>> ngdag.compare({"free": free, "empty": empty}).fits["log_predictive"].idxmax()
    'free'
    """
    if isinstance(fits, list | tuple):
        labels = [f"fit {n}" if isinstance(f, Posterior) else str(f) for n, f in enumerate(fits, 1)]
        fits = dict(zip(labels, fits, strict=True))
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError(
            "compare needs two or more different fits, such as {'ng': one, 'nig': two}."
        )
    runs = {}
    for name, fit in fits.items():
        if not isinstance(fit, Posterior | str | PathLike):
            raise InputError(f"{name!r} is a {type(fit).__name__}. Give a Posterior or its folder.")
        post = fit if isinstance(fit, Posterior) else load(fit)
        runs[str(name)] = post._used(post._checked if data is None else post._centred)
    table, notes = comparison.fit_table(runs, data)
    return Comparison(table, comparison.differing_edges(runs), notes)
