"""Gibby (Sums-of-Products/gibby, arXiv:2510.25254) run on our scores, one process a core."""

import itertools
import re
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from experiments.harness import Row, machine
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.problem import Problem

MOVE_FLAGS = ("-FBM", "-REV", "-MBR")


def write_scores(problem: Problem, max_parents: int, path: Path) -> float:
    """Write every parent set up to a size as a .jkl file, with the edge prior in its scores.

    Returns the seconds that it took, less our compilation, which is not Gibby's to pay.
    """
    from ngdag_jax.scoring.family import family_scores

    nodes = problem.nodes
    sets = [
        chosen
        for size in range(max_parents + 1)
        for chosen in itertools.combinations(range(nodes), size)
    ]
    padded = np.array([chosen + (-1,) * (max_parents - len(chosen)) for chosen in sets])

    def scores_of(node: int) -> tuple[np.ndarray, np.ndarray]:
        usable = (padded != node).all(axis=1)
        parents = padded[usable]
        prior = np.where(parents >= 0, problem.edge_log_odds[parents, node], 0).sum(axis=1)
        return usable, np.asarray(
            family_scores(problem, np.full(len(parents), node), parents)
        ) + prior

    scores_of(0)
    start = time.perf_counter()
    tails = np.array([" ".join(map(str, [len(chosen), *chosen])) for chosen in sets], object)
    with path.open("w") as file:
        file.write(f"{nodes}\n")
        for node in range(nodes):
            usable, scores = scores_of(node)
            file.write(f"{node} {len(scores)}\n")
            file.writelines(map("{:.6f} {}\n".format, scores.tolist(), tails[usable]))
    return time.perf_counter() - start


def run(
    binary: Path, problem: Problem, max_parents: int, moves: list[int], iterations: int, seed: int
) -> Row:
    """Pool one process a core. `moves` counts each of `MOVE_FLAGS` in an iteration."""
    processes = len(machine.cores())
    burn_in = max(1, iterations // 10)
    flags = ["-p", 0, "-iter", iterations, "-burnin", burn_in]
    flags += itertools.chain(*zip(MOVE_FLAGS, moves, strict=True))
    with TemporaryDirectory() as folder, ThreadPoolExecutor(processes) as pool:
        scores = Path(folder, "scores.jkl")
        score_seconds = write_scores(problem, max_parents, scores)
        # Gibby takes the seed 0 to mean the clock.
        commands = [
            [str(part) for part in (binary, scores, *flags, "-R", 1 + seed * processes + process)]
            for process in range(processes)
        ]
        start = time.perf_counter()
        outputs = list(pool.map(_one_process, commands))
        whole_seconds = time.perf_counter() - start
    sampling_seconds = max(seconds for _, seconds in outputs)
    return {
        "probabilities": np.mean([matrix for matrix, _ in outputs], axis=0),
        "seconds": sampling_seconds,
        "setup_seconds": score_seconds + whole_seconds - sampling_seconds,
        "score_seconds": score_seconds,
        "proposals": processes * (burn_in + iterations) * sum(moves),
    }


def _one_process(command: list[str]) -> tuple[np.ndarray, float]:
    """Edge probabilities from row to column, and the sampling time by Gibby's own clock."""
    with TemporaryDirectory() as folder:
        try:
            done = subprocess.run(command, cwd=folder, capture_output=True, errors="replace")
        except OSError as error:
            raise InputError(
                f"Cannot run {command[0]}: {error.strerror}. Check --gibby."
            ) from error
        written = list(Path(folder).glob("results/*_gibby_p_*.txt"))
        if done.returncode or not written:
            raise InputError(
                f"{command[0]} ended with status {done.returncode} and no edge probabilities. "
                f"Check that --gibby is a Gibby binary. {done.stderr[-300:].strip()}"
            )
        seconds = re.findall(r"# Sampling time \(seconds\): (\S+)", written[0].read_text())
        return np.loadtxt(written[0]), float(seconds[0])
