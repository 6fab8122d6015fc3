"""The exact engine on real data, against answers that were computed outside this package."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ngdag_jax import fit
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.building import build_problem
from ngdag_jax.exact.families import FamilyWeights
from ngdag_jax.scoring.subset_sums import without_bit
from tests.shared_files import shared_file

pytestmark = pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning")

AML_MAP = (
    "AKT PTEN, AKT.p308 AKT.p473, BAD.p136 PTEN.p, BAD.p155 BAD.p112, BCL2 BAD.p155, CCND1 TP53, "
    "GSK3 BCLXL, PTEN BAD.p155, PTEN PTEN.p"
)


def assert_matches(posterior, reference, map_probability):
    expected = pd.read_csv(shared_file(f"reference/{reference}-edges.csv"), index_col=0).to_numpy()
    assert np.abs(posterior.edge_probabilities.to_numpy() - expected).max() < 1e-6
    assert posterior.top_dags(1)["probability"].item() == pytest.approx(map_probability, rel=2e-3)
    dags = posterior.dags().to_numpy().reshape(-1, *expected.shape)
    spread = np.sqrt((expected * (1 - expected) + 1 / len(dags)) / len(dags))
    assert (np.abs(dags.mean(axis=0) - expected) < 5 * spread).all()


@pytest.mark.parametrize(
    ("name", "log_total", "map_probability"),
    [("red-wine", -23115.648772, 0.004893), ("seoul-bikes", -94605.216168, 0.100692)],
)
def test_tables_that_defeat_chains(name, log_total, map_probability):
    posterior = fit(shared_file(f"data/real/{name}.csv"), rate=1, edge_prior=0.25, seed=1)
    assert_matches(posterior, f"{name}-ng", map_probability)
    assert posterior._run.log_normaliser == pytest.approx(log_total, abs=1e-6)


@pytest.mark.parametrize(("prior", "map_probability"), [("ng", 0.0692), ("nig", 0.0703)])
def test_sachs(prior, map_probability):
    data = pd.read_csv(shared_file("data/sachs.tsv"), sep="\t").iloc[:853, :11]
    posterior = fit(data, prior=prior, rate=1 / 853, edge_prior=0.5, seed=1)
    assert_matches(posterior, f"sachs853-{prior}", map_probability)


@pytest.mark.slow
@pytest.mark.parametrize(("prior", "map_probability"), [("ng", 1.134e-4), ("nig", 4.01e-7)])
def test_aml(prior, map_probability):
    model = {"prior": prior, "scale": "center", "rate": 1 / 68, "edge_prior": 0.5}
    posterior = fit(shared_file("data/leukemia.csv"), **model, sampler="exact", seed=1)
    assert_matches(posterior, f"aml-{prior}", map_probability)
    if prior == "ng":
        found = posterior.top_dags(1)["edges"].item()
        assert set(found) == {tuple(edge.split()) for edge in AML_MAP.split(", ")}


@pytest.mark.parametrize("prior", ["ng", "nig"])
def test_aml_node_scores(prior):
    settings = ModelSettings(prior=prior, scale="center", rate=1, edge_prior=0.5)
    problem = build_problem(shared_file("data/leukemia.csv"), settings)
    listed = pd.read_csv(shared_file("reference/aml-node-scores.csv"), keep_default_na=False)
    for key, rows in listed.groupby(["shape", "rate_diagonal", "rate_off_diagonal", "node"]):
        shape, diagonal, off_diagonal, name = key
        rate = np.where(np.eye(problem.nodes), diagonal, off_diagonal)
        node = problem.names.index(name)
        weights = FamilyWeights.of(replace(problem, shape=shape, rate=rate))
        table = weights.log_weights(node)
        for parents, score in zip(rows["parents"], rows[prior], strict=True):
            members = sum(1 << problem.names.index(parent) for parent in parents.split())
            assert table[without_bit(members, node)] == pytest.approx(score, abs=1e-8)


@pytest.mark.slow
def test_two_tables_side_by_side_have_the_product_of_their_posteriors():
    """Nineteen variables, with pruning, several blocks of families and every thread."""
    parts = [pd.read_csv(shared_file(f"data/real/{name}.csv")) for name in ("red-wine", "pulsars")]
    parts = [part.iloc[:1599, :10] for part in parts]
    apart = [fit(part, rate=1, edge_prior=0.25, seed=1) for part in parts]
    across = [(a, b) for one, other in (parts, parts[::-1]) for a in one for b in other]
    both = fit(
        pd.concat(parts, axis=1), rate=1, edge_prior=0.25, forbid=across, sampler="exact", seed=1
    )
    assert both.log_evidence == pytest.approx(sum(one.log_evidence for one in apart), abs=2e-6)
    for one in apart:
        own = both.edge_probabilities.loc[one.names, one.names]
        assert np.abs(own - one.edge_probabilities).max(axis=None) < 2e-6
