"""A script that times `fit_many` by whichever version of the package is on the path.

Its arguments are the variables, the data sets, the tolerance and the cores. Its output is JSON.
"""

import json
import os
import sys
import time
import warnings


def timed_fit_many(nodes: int, replicates: int, tolerance: float) -> dict:
    """Compilation is paid by a rehearsal, or taken off. Every median DAG is asked for."""
    import ngdag_jax

    tables = [ngdag_jax.simulate(nodes, 200, seed=seed).data for seed in range(replicates)]
    ngdag_jax.fit_many(tables[: max(2, replicates // 6)], tolerance=tolerance, seed=2)
    started, used = time.perf_counter(), time.process_time()
    posts = ngdag_jax.fit_many(tables, tolerance=tolerance, seed=1)
    edges = sum(int(post.median_dag().to_numpy().sum()) for post in posts)
    compiling = sum(post.seconds["compile"] for post in posts)
    return {
        "seconds": time.perf_counter() - started - compiling,
        "cpu_seconds": time.process_time() - used - compiling,
        "converged": sum(post.converged for post in posts),
        "median_edges": edges / replicates,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    *task, cores = map(json.loads, sys.argv[1:])
    if hasattr(os, "sched_setaffinity"):  # before any library sizes its thread pool
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    print(json.dumps(timed_fit_many(*task)))
