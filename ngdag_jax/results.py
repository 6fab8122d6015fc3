"""The object that a fit returns. It checks arguments; the work is done in the layers below."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.run import Run, StopReason
from ngdag_jax.core.settings import FilePath, Names
from ngdag_jax.posterior import comparison, inference_data, tables, unknowns
from ngdag_jax.posterior.checks import findings
from ngdag_jax.posterior.checks.equations import check_equations
from ngdag_jax.posterior.parameters.draws import parameter_draws
from ngdag_jax.posterior.parameters.effects import NEGLIGIBLE, effects
from ngdag_jax.posterior.prediction import density
from ngdag_jax.posterior.prediction import target as prediction
from ngdag_jax.posterior.prediction.rows import Do, fitted_rows, new_rows, rows_to_check
from ngdag_jax.posterior.selection import Draws, node_positions
from ngdag_jax.posterior.structure import equivalence, graphs, scoring
from ngdag_jax.storage import graph_formats, outputs
from ngdag_jax.views import summary
from ngdag_jax.views.comparison import Comparison
from ngdag_jax.views.text import plain

if TYPE_CHECKING:  # Matplotlib and NetworkX are slow to import, so methods do it when called.
    import networkx as nx
    import xarray as xr
    from matplotlib.axes import Axes

Graph: TypeAlias = Literal["adjacencies", "median", "map", "cpdag"] | pd.DataFrame


class Posterior:
    """The posterior over DAGs, as `fit` and `load` return it.

    Matrices are DataFrames that run from row to column. In a 0/1 matrix, an edge with no
    direction is 1 both ways. Where a method takes a `graph`, that is "adjacencies", "median",
    "map", "cpdag" (of the MAP DAG) or a 0/1 DataFrame. A plot draws in `ax`, or else on a new
    pyplot figure, and returns the Axes.
    """

    def __init__(
        self,
        run: Run,
        checkpoint: outputs.Checkpoint | None = None,
        rows: Dataset | None = None,
        keep_rows: bool = False,
    ) -> None:
        self._run = run
        self._checkpoint = checkpoint
        self._rows = run.problem.dataset if rows is None else rows
        self._keep_rows = keep_rows

    # The run

    @property
    def converged(self) -> bool:
        """Whether the fit is exact, or its chains agree and every edge is within the tolerance."""
        return bool(self._run.converged)

    @property
    def verdict(self) -> str:
        """Whether the run converged and why it stopped, in words."""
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
    def log_evidence(self) -> float | None:
        """log p(data), summed over DAGs under the normalised graph prior; None if not known.

        An exact fit knows it. It is the density of the data as scaled, at the rate that was used.
        """
        return self._run.log_evidence

    def diagnostics(self) -> pd.DataFrame:
        """R-hat, ESS and MCSE of the log posterior and the edge count, and the worst over edges."""
        return tables.scalar_diagnostics(self._run)

    def edge_diagnostics(self) -> pd.DataFrame:
        """R-hat, ESS, MCSE and the range over chains of every edge seen, worst first.

        R-hat and ESS are NaN for an edge that hardly varies.
        """
        return tables.edge_diagnostics(self._run)

    def summary(self, *, max_rows: int = 20) -> str:
        """Both verdicts, the `max_rows` most probable adjacencies and any warnings, as text."""
        return summary.text_summary(self._checked, _count("max_rows", max_rows, least=0))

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
        """
        checks = self._checked.checks if data is None else None
        if checks is None:
            checks = check_equations(self._run, rows_to_check(self._run.problem, data, self._rows))
        return findings.check_table(self._run, checks)

    def score(self, graph: Any) -> dict[str, Any]:
        """The `log_marginal_likelihood` and `log_posterior` of a DAG, on the scale of `top_dags`.

        `graph` is "map", "median", a 0/1 matrix, a DiGraph, or (source, target) pairs or their
        file. `disagreements` lists the single changes that would raise the score, best first,
        and `log_posterior_of_map` is the score to beat. A DAG against the run's knowledge has a
        log posterior of -inf.
        """
        return scoring.score_dag(self._run, scoring.given_dag(self._run, graph))

    # Prediction

    def predict(
        self, rows: Any, target: str, *, do: Do = None, level: float = tables.LEVEL
    ) -> pd.DataFrame:
        """The `mean`, `lower` and `upper` of `target` given each row's other observed cells.

        They average over graphs and parameters, in the data's units. `rows` is a table, a dict
        for one row, or None for a row with nothing observed. Any variable may be absent or NaN,
        and the target's own cell is ignored. `do` names variables that were set to their cells,
        or maps them to values. `attrs["tempered_rows"]` counts the rows so wide or far off that
        their cells were given less than full weight in choosing among the graphs.
        """
        return prediction.predict(self._run, new_rows(self._run, rows, do, target), target, level)

    def log_predictive(self, rows: Any, *, do: Do = None) -> pd.Series:
        """The log density of each row's observed cells, averaged over graphs, in the data's units.

        The arguments are those of `predict`. A cell that was set has no density of its own.
        """
        new = new_rows(self._run, rows, do)
        return pd.Series(density.log_predictive(self._run, new), new.index, name="log_predictive")

    # Latent cells and environments

    def imputed(self) -> pd.DataFrame:
        """The variables' table, with a posterior mean in each missing or censored cell.

        An ordinal variable gets the mean of its level, or the level nearest to it if they are text.
        """
        return unknowns.imputed_table(self._run, self._rows)

    def environment_effects(self) -> pd.DataFrame:
        """By environment and variable, the probability that its equation is not the first one's."""
        return unknowns.environment_table(self._run)

    # Probabilities

    @property
    def edge_probabilities(self) -> pd.DataFrame:
        """The probability of the edge from row to column."""
        return self._labelled(self._run.edge_probabilities)

    @property
    def skeleton_probabilities(self) -> pd.DataFrame:
        """The probability of an edge in either direction."""
        return self._labelled(graphs.skeleton_probabilities(self._run.edge_probabilities))

    @property
    def ancestor_probabilities(self) -> pd.DataFrame:
        """The share of kept DAGs with a directed path from row to column."""
        return self._labelled(graphs.ancestor_probabilities(self._run.parents))

    @property
    def markov_blanket_probabilities(self) -> pd.DataFrame:
        """The share of kept DAGs in which row and column are adjacent or have a child in common."""
        return self._labelled(graphs.markov_blanket_probabilities(self._run.parents))

    @property
    def mean_edges(self) -> float:
        """The posterior mean of the number of edges."""
        return float(self._run.edge_probabilities.sum())

    def adjacencies(self, threshold: float = 0.5) -> pd.DataFrame:
        """The pairs that are adjacent with a probability above `threshold`.

        Source to target is the likelier direction, and `directed` says that it has 80% or more
        of the adjacency's probability. `reversible_in_map` says that a Markov equivalent of the
        MAP DAG has the edge the other way, so that a direction may come from the prior.
        `in_doubt` says that a failed check of the model could explain the adjacency.
        """
        return tables.adjacency_table(self._checked, _share("threshold", threshold))

    def edges(
        self, *, min_probability: float = tables.PLAUSIBLE, level: float = tables.LEVEL
    ) -> pd.DataFrame:
        """The plausible edges, each with its coefficient and interval given that it is there.

        Coefficients are in the data's units, and NaN for an edge that no kept DAG has.
        """
        return tables.edge_table(self._run, _share("min_probability", min_probability), level)

    def select_edges(self, fdr: float = 0.05, *, directed: bool = True) -> pd.DataFrame:
        """The longest list of edges whose expected share of false ones is at most `fdr`.

        With `directed=False` the list is of adjacencies. The column `fdr` is the rate down to
        each row. Edges of equal probability are taken or left together.
        """
        return tables.discovery_table(self._run, _share("fdr", fdr), directed)

    # Single graphs

    def median_dag(self, threshold: float = 0.5) -> pd.DataFrame:
        """The edges with a probability above `threshold`.

        If they form a cycle, its least probable edge is left out, and a warning names it.
        """
        median = graphs.median_model(self._run.edge_probabilities, _share("threshold", threshold))
        if median.dropped:
            cycle = summary.cycle_sentence(self._run, median.dropped)
            warnings.warn(f"The edges above {threshold:g} do not form a DAG. {cycle}", stacklevel=2)
        return self._labelled(median.dag)

    def dags(self) -> xr.DataArray:
        """The kept DAGs, as booleans by (chain, draw, source, target).

        After an exact fit they are independent. A request of more than 2 GiB is refused.
        """
        return inference_data.kept_dags(self._run)

    def map_dag(self) -> pd.DataFrame:
        """The best DAG seen, or of all after an exact fit. `top_dags` gives its probability."""
        return self._labelled(self._graph("map"))

    def top_dags(self, k: int = 10) -> pd.DataFrame:
        """The MAP DAG and the best-scoring kept DAGs after it, `k` in all if there are so many.

        `probability` is exact after an exact fit. Chains estimate it from the scores, and give NaN
        where they cannot do so to about 25%. `visit_frequency` is the DAG's share of the draws.
        """
        return tables.dag_table(self._run, _count("k", k, least=1))

    def cpdag(self, dag: Literal["map", "median"] | pd.DataFrame = "map") -> pd.DataFrame:
        """A DAG's Markov equivalence class: 1 both ways where the data cannot give a direction.

        Directions that interventions, environments or knowledge settle are kept.
        """
        matrix = self._graph(dag)
        if graphs.median_model(matrix.astype(float)).dropped:
            raise InputError(
                "dag has a cycle or an undirected edge. Give 'map', 'median' or an acyclic graph."
            )
        settled = equivalence.settled_directions(self._run.problem, self._run.change_probabilities)
        return self._labelled(equivalence.cpdag(matrix, settled))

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

        Each kept DAG has one draw, in the data's units. `draws` (a number per chain, a slice
        or positions) and `nodes` (whose equations to keep) select a part. A request of more than
        2 GiB is refused. `covariance` and `precision` add those matrices.
        """
        return parameter_draws(
            self._run, draws=draws, nodes=nodes, covariance=covariance, precision=precision
        )

    def effects(
        self,
        do: Names,
        on: Names | None = None,
        *,
        level: float = tables.LEVEL,
        negligible: float = NEGLIGIBLE,
        horizon: int | None = None,
    ) -> pd.DataFrame:
        """The change in each target for a unit increase in each source, when all of `do` are set.

        The mean and the central interval average over graphs, those with no effect included.
        The targets `on` default to every variable that is not set. `probability_nonzero` is that
        of any path, however weak. `probability_nonnegligible` is that one standard deviation of
        the source moves the target by more than `negligible` of its own.

        After a fit with `lags`, the sources are set at one time point, and the effect is given
        for each `horizon` from 0 rows later to this many: by default, the longest lag.
        """
        return effects(self._run, do, on, level, negligible, horizon)

    # Figures

    def plot_graph(
        self, graph: Graph = "adjacencies", *, nodes: Names | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw a graph in layers, with an orange line for an edge that has no direction.

        It shows up to 300 edges among `nodes`, or else among up to 100 well-connected variables.
        A caption counts what is left out.
        """
        from ngdag_jax.views.plots.graph import plot_graph
        from ngdag_jax.views.plots.labels import make_labels

        matrix, labels = self._graph(graph), make_labels(self.names)
        return plot_graph(matrix, self._run.edge_probabilities, labels, ax, nodes=self._at(nodes))

    def plot_edge_probabilities(
        self, *, nodes: Names | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw a heat map over `nodes`, or else over up to 100 well-connected variables."""
        from ngdag_jax.views.plots.charts import plot_edge_probabilities
        from ngdag_jax.views.plots.labels import make_labels

        labels, shown = make_labels(self.names), self._at(nodes)
        return plot_edge_probabilities(self._run.edge_probabilities, labels, ax, nodes=shown)

    def plot_trace(self, *, ax: Axes | None = None) -> Axes:
        """Draw the edge count of four chains, the sparsest and the densest among them."""
        from ngdag_jax.views.plots.charts import plot_trace

        return plot_trace(self._run, ax)

    def plot_running_mean(self, *, ax: Axes | None = None) -> Axes:
        """Draw the running mean of the edge count, by chain and over all chains."""
        from ngdag_jax.views.plots.charts import plot_running_mean

        return plot_running_mean(self._run, ax)

    def plot_chain_agreement(self, *, ax: Axes | None = None) -> Axes:
        """Draw each edge's probability in single chains against that over all chains."""
        from ngdag_jax.views.plots.charts import plot_chain_agreement

        return plot_chain_agreement(self._run, ax)

    def plot_effects(
        self,
        do: Names,
        on: Names | None = None,
        *,
        level: float = tables.LEVEL,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the intervals of `effects`: the 20 most likely to be more than negligible."""
        from ngdag_jax.views.plots.charts import plot_effects

        return plot_effects(self.effects(do, on, level=level), level, ax)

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

        It has `n_edges`, `log_posterior`, and `edge_present` for the 6 least sure edges.

        Args:
            parameters: Add `variances`, and `coefficients` for edges of probability 0.05 or more.
            log_likelihood: Add each row's, for `az.loo` and `az.compare`.
            predictive: Add replicates of the table, for the predictive plots. For either, the
                draws are thinned where a group would pass 256 MiB.
            data: The fitted table, which those two need if the run was stored without its rows.
            for_plots: Thin the draws until they are independent, as rank plots assume, join the
                chains into four, and keep 16 coefficients and 16 variances at most.
                `edge_present` becomes the share of each stretch of draws, and ties are broken.
        """
        rows = None
        if log_likelihood or predictive:
            rows = fitted_rows(self._run.problem, data, self._rows)
        return inference_data.to_arviz(
            self._run,
            parameters=parameters,
            log_likelihood=log_likelihood,
            predictive=predictive,
            rows=rows,
            for_plots=for_plots,
        )

    def to_networkx(self, graph: Graph = "median") -> nx.DiGraph:
        """A DiGraph whose edges have `probability`, `adjacency_probability` and `directed`.

        An edge with no direction is there both ways. `direction_settled` is False for it, and
        for an arrow that has under 80% of its adjacency's probability.
        """
        return graph_formats.to_networkx(
            self._graph(graph), self._run.edge_probabilities, self.names
        )

    def to_dot(self, graph: Graph = "median", *, path: FilePath | None = None) -> str:
        """The graph in Graphviz's language, which is also written to `path` if given."""
        return self._exported(graph_formats.to_dot, graph, path)

    def to_graphml(self, graph: Graph = "median", *, path: FilePath | None = None) -> str:
        """The graph of `to_networkx` as GraphML, which is also written to `path` if given."""
        return self._exported(graph_formats.to_graphml, graph, path)

    def to_dagitty(self, graph: Graph = "adjacencies", *, path: FilePath | None = None) -> str:
        """The graph in dagitty's syntax, which is also written to `path` if given.

        An edge with no direction is `--`. A warning names any arrow that the data do not settle.
        """
        return self._exported(graph_formats.to_dagitty, graph, path)

    def to_bnlearn(self, graph: Graph = "map", *, path: FilePath | None = None) -> str:
        """A DAG as bnlearn's model string, which is also written to `path` if given.

        A warning names any arrow that the data do not settle.
        """
        return self._exported(graph_formats.to_bnlearn, graph, path)

    def save(
        self, directory: FilePath, *, overwrite: bool = False, keep_rows: bool | None = None
    ) -> Path:
        """Write the stored run, the tables and the report into a folder, and return its path.

        The fitted rows are written only with `keep_rows`, which defaults to that of the fit.
        """
        keep = self._keep_rows if keep_rows is None else keep_rows
        if keep_rows and self._rows is None:
            raise InputError("This run has no rows to keep. Fit the table's rows again.")
        rows = self._rows if keep else None
        return outputs.write_outputs(self._checked, directory, self._checkpoint, overwrite, rows)

    def __repr__(self) -> str:
        return (
            f"<Posterior over DAGs on {self._run.problem.nodes:,} variables: "
            f"{'converged' if self.converged else 'NOT converged'}, "
            f"{self.mean_edges:.1f} edges on average, largest MCSE {self.max_mcse:.2g}>"
        )

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from ngdag_jax.views.report import notebook_html

        return notebook_html(self._checked)

    @cached_property
    def _checked(self) -> Run:
        """The run with its checks. They wait until asked for, which a large study may never do."""
        return comparison.with_checks(self._run, self._rows)

    def _labelled(self, matrix: np.ndarray) -> pd.DataFrame:
        return tables.labelled(matrix, self._run.problem.names)

    def _at(self, nodes: Names | None) -> np.ndarray | None:
        return None if nodes is None else node_positions(self._run.problem.names, nodes, "nodes")

    def _graph(self, graph: Graph) -> np.ndarray:
        if isinstance(graph, str):
            return graphs.named_graph(self._run, graph)
        return tables.unlabelled_graph(graph, self._run.problem.names)

    def _exported(self, write: Callable[..., str], graph: Graph, path: FilePath | None) -> str:
        names = [plain(name) for name in self.names]
        text = write(self._graph(graph), self._run.edge_probabilities, names)
        if path is not None:
            outputs.write_text(path, text)
        return text


def load(directory: FilePath) -> Posterior:
    """The posterior that `Posterior.save` or `ngdag fit --out` stored in a folder."""
    run, checkpoint, rows = outputs.read_outputs(directory)
    return Posterior(run, checkpoint, rows, keep_rows=rows is not None)


def compare(
    fits: Mapping[str, Posterior | FilePath] | Sequence[Posterior | FilePath], data: Any = None
) -> Comparison:
    """Set fits side by side: evidence, predictive score, and the edges on which they differ.

    `fits` maps names to posteriors or their folders. The predictive score is leave-one-out,
    unless `data` gives held-out rows.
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
        runs[str(name)] = (fit if isinstance(fit, Posterior) else load(fit))._checked
    table, notes = comparison.fit_table(runs, data)
    return Comparison(table, comparison.differing_edges(runs), notes)


def _share(name: str, value: float) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{name} must be a number from 0 to 1, not {value!r}.")
    return float(value)


def _count(name: str, value: int, least: int) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)
