"""A script that times one fit by whichever version of the package is on the path.

It uses the first release's public interface alone. Its one argument and its output are JSON.
"""

import json
import os
import re
import resource
import signal
import sys
import threading
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import ngdag_jax


def _interrupt_after(cpu_seconds: float) -> None:
    """Unlike a shorter time limit, this leaves the warm-up as it would have been."""
    end = time.process_time() + cpu_seconds
    while time.process_time() < end:
        time.sleep(0.2)
    os.kill(os.getpid(), signal.SIGINT)


def _peak_mib() -> float:
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return int(peak[1]) / 2**10 if peak else resource.getrusage(0).ru_maxrss / 2**20


def timed_fit(table: str, settings: dict, rehearsal: dict | None, patience: float) -> dict:
    """`rehearsal` holds the settings of an earlier fit, which pays for imports and compilation."""
    data = pd.read_csv(table)
    if rehearsal is not None:
        ngdag_jax.fit(data, progress=False, **rehearsal)
    threading.Thread(target=_interrupt_after, args=(patience,), daemon=True).start()
    started, used = time.perf_counter(), time.process_time()
    row: dict[str, Any] = {"converged": False}
    compiling = 0.0
    try:
        post = ngdag_jax.fit(data, progress=False, **settings)
    except (KeyboardInterrupt, ngdag_jax.InputError) as error:
        row["stop_reason"] = str(error)
    else:
        compiling = post.seconds["compile"]
        trips = re.search(r"([\d,]+) round trips", post.verdict)
        row = {
            "converged": post.converged,
            "verdict": post.verdict,
            "round_trips": int(trips[1].replace(",", "")) if trips else 0,
            "stop_reason": post.stop_reason,
            "engine": post.settings["sampler"],
            "max_mcse": post.max_mcse,
            "used_rate": post.settings.get("learned_rate"),
            "used_edge_prior": post.settings["edge_prior"],
            "probabilities": post.edge_probabilities.to_numpy().tolist(),
        }
    return row | {
        "seconds": time.perf_counter() - started - compiling,
        "cpu_seconds": time.process_time() - used - compiling,
        "peak_mib": _peak_mib(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    print(json.dumps(timed_fit(**json.loads(sys.argv[1]))))
