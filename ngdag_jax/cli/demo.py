"""`ngdag demo`."""

import itertools
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import ngdag_jax
from ngdag_jax.cli import options as o
from ngdag_jax.cli import terminal
from ngdag_jax.cli.sampling import conclude
from ngdag_jax.core.files import prepare_directory

if TYPE_CHECKING:
    from ngdag_jax.results import Posterior
    from ngdag_jax.simulation import Simulation

_FOLDER = "ngdag-demo"
_NODES = 15
_ROWS = 300


def demo(
    out: Annotated[
        Path | None, o.flag(None, "DIR", f"Default: a new folder, {_FOLDER} or {_FOLDER}-2, ...")
    ] = None,
    seed: Annotated[int, o.flag(None, "S", "Another seed gives another graph.")] = 1,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
) -> None:
    """Simulate a table, fit it, compare with the truth, and write a report."""
    simulation = ngdag_jax.simulate(_NODES, _ROWS, seed=seed)
    if out is None:
        out = Path(_FOLDER) if overwrite else _unused_folder()
    simulation.save(prepare_directory(out, overwrite), overwrite=overwrite)
    if not quiet:
        terminal.say(
            f"Simulated {_ROWS} rows from a random DAG on {_NODES} variables. Now running\n"
            f"  ngdag fit {out / 'data.csv'} --out {out} --seed {seed}\n"
        )
    posterior = ngdag_jax.fit(
        out / "data.csv", seed=seed, out=out, overwrite=overwrite, progress=False if quiet else None
    )
    conclude(posterior, out, quiet, _comparison(simulation, posterior))


def _unused_folder() -> Path:
    names = itertools.chain([_FOLDER], (f"{_FOLDER}-{number}" for number in itertools.count(2)))
    return Path(next(name for name in names if not os.path.lexists(name)))


def _comparison(simulation: "Simulation", posterior: "Posterior") -> str:
    truth = simulation.dag
    found = posterior.adjacencies()
    pairs = list(zip(found["source"], found["target"], found["directed"], strict=True))
    real = [(u, v, directed) for u, v, directed in pairs if truth.at[u, v] or truth.at[v, u]]
    arrows = [truth.at[u, v] for u, v, directed in real if directed]
    measures = ngdag_jax.recovery(truth, posterior.median_dag(), posterior.edge_probabilities)
    return (
        "Compared with the true graph:\n"
        f"  Found {len(real)} of its {truth.to_numpy().sum()} adjacencies, and "
        f"{len(pairs) - len(real)} that it lacks (F1 {measures['adjacency_f1']:.2f}).\n"
        f"  Of the {len(arrows)} found with a clear direction, {sum(arrows)} point the right way."
    )
