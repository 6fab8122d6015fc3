"""The object that a fit returns. It checks arguments; the work is done in the layers below."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.run import Run, StopReason
from ngdag_jax.core.settings import FilePath, Names
from ngdag_jax.posterior import inference_data, tables
from ngdag_jax.posterior.parameters.draws import parameter_draws
from ngdag_jax.posterior.parameters.effects import effects
from ngdag_jax.posterior.selection import Draws, node_positions
from ngdag_jax.posterior.structure import equivalence, graphs
from ngdag_jax.storage import graph_formats, outputs
from ngdag_jax.views import summary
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

    def __init__(self, run: Run, checkpoint: outputs.Checkpoint | None = None) -> None:
        self._run = run
        self._checkpoint = checkpoint

    # The run

    @property
    def converged(self) -> bool:
        """Whether the fit is exact, or its chains agree and every edge is within the tolerance."""
        return bool(self._run.diagnostics.converged)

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
        return float(self._run.diagnostics.edge_mcse.max())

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
        """The verdict, the `max_rows` most probable adjacencies and any warnings, as plain text."""
        return summary.text_summary(self._run, _count("max_rows", max_rows, least=0))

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
        """
        return tables.adjacency_table(self._run, _share("threshold", threshold))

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

        Directions that interventions or knowledge settle are kept.
        """
        matrix = self._graph(dag)
        if graphs.median_model(matrix.astype(float)).dropped:
            raise InputError(
                "dag has a cycle or an undirected edge. Give 'map', 'median' or an acyclic graph."
            )
        settled = equivalence.settled_directions(self._run.problem)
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
        self, do: Names, on: Names | None = None, *, level: float = tables.LEVEL
    ) -> pd.DataFrame:
        """The change in each target for a unit increase in each source, when all of `do` are set.

        The mean and the central interval average over graphs, those with no effect included.
        The targets `on` default to every variable that is not set.
        """
        return effects(self._run, do, on, level)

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
        """Draw the intervals of `effects`: the 20 that are most probably not zero."""
        from ngdag_jax.views.plots.charts import plot_effects

        return plot_effects(self.effects(do, on, level=level), level, ax)

    # Export and storage

    def to_arviz(self, *, parameters: bool = False) -> Any:
        """The draws for ArviZ: an InferenceData in ArviZ 0.x, a DataTree in 1.x.

        It has `n_edges`, `log_posterior`, and `edge_present` for the 12 least sure edges.
        `parameters` adds `variances`, and `coefficients` for edges of probability 0.05 or more.
        """
        return inference_data.to_arviz(self._run, parameters=parameters)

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

    def save(self, directory: FilePath, *, overwrite: bool = False) -> Path:
        """Write the stored run, the tables and the report into a folder, and return its path."""
        return outputs.write_outputs(self._run, directory, self._checkpoint, overwrite)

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

        return notebook_html(self._run)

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
    return Posterior(*outputs.read_outputs(directory))


def _share(name: str, value: float) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{name} must be a number from 0 to 1, not {value!r}.")
    return float(value)


def _count(name: str, value: int, least: int) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)
