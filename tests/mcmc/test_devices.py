"""Several devices and hosts, each in processes of their own."""

import json
import os
import socket
import subprocess
import sys
import time

import pandas as pd
import pytest

from ngdag_jax import InputError, load, resume
from ngdag_jax.backend.hardware import Hardware
from ngdag_jax.core.settings import SamplerSettings
from ngdag_jax.mcmc.driver.plan import make_plan, stack_size, working_bytes
from ngdag_jax.storage.checkpoint import read_checkpoint
from tests.chains import fit
from tests.exact import assert_near_exact, edge_probabilities, weak_data

GPU = Hardware(is_cpu=False, devices=1, workers=1, device_bytes=8 * 2**30)
PATIENCE = 600


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "data.csv"
    pd.DataFrame(weak_data(5, 30, seed=0), columns=list("abcde")).to_csv(path, index=False)
    return path


@pytest.fixture
def launch():
    started = []

    def start(*arguments, **environment):
        command = [sys.executable, *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        started.append(subprocess.Popen(command, env=os.environ | environment, text=True, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def two_hosts(launch, *arguments):
    address = ["--coordinator", f"127.0.0.1:{free_port()}", "--processes", 2]
    return [launch("-m", "ngdag_jax", *arguments, *address, "--process-id", k) for k in range(2)]


def finish(process):
    output, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, errors
    return output


def assert_exact(folder):
    posterior = load(folder)
    assert posterior.converged
    assert_near_exact(posterior, edge_probabilities(posterior._run.problem))
    return posterior


SHARDED = """
import sys, ngdag_jax
from ngdag_jax.backend import programs
ngdag_jax.fit(sys.argv[1], out=sys.argv[2], seed=1, tolerance=0.004, sampler="fast")
# With 64 chains a replicate has two batches, which the host's loop shards.
for number, posterior in enumerate(ngdag_jax.fit_many([sys.argv[1]] * 4, seed=1, chains=64)):
    posterior.save(f"{sys.argv[2]}-{number}")
print(max(len(each.output_shardings[1][0].device_set) for each in programs._programs.values()))
"""


@pytest.mark.slow
def test_chains_and_replicates_are_sharded_over_devices(table, tmp_path, launch):
    out = tmp_path / "run"
    output = finish(launch("-c", SHARDED, table, out, JAX_NUM_CPU_DEVICES="3"))
    assert output.strip() == "3"
    assert assert_exact(out).settings["chains"] == 96
    replicates = [assert_exact(f"{out}-{number}") for number in range(4)]
    assert len({replicate.mean_edges for replicate in replicates}) == 4


@pytest.mark.slow
def test_two_hosts_named_by_slurm_match_the_exact_answer(table, tmp_path, launch):
    slurm = {
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_NTASKS": "2",
        "SLURM_LOCALID": "0",
        "JAX_COORDINATOR_PORT": str(free_port()),
    }
    command = ["-m", "ngdag_jax", "fit", table, "--out", tmp_path / "run", "--tolerance", 0.004]
    hosts = [
        launch(*command, "--seed", 1, "--coordinator", "slurm", **slurm, SLURM_PROCID=str(k))
        for k in range(2)
    ]
    first, second = map(finish, hosts)
    assert "report.html" in first and "report.html" not in second
    assert_exact(tmp_path / "run")


@pytest.mark.slow
def test_hosts_stop_together_at_a_time_limit_and_fail_together(table, tmp_path, launch):
    command = ["fit", table, "--out", tmp_path / "run", "--tolerance", 1e-5, "--max-seconds", 4]
    for host in two_hosts(launch, *command):
        finish(host)
    assert load(tmp_path / "run").stop_reason == "max_seconds"
    for host in two_hosts(launch, *command):  # the folder is now taken
        host.communicate(timeout=PATIENCE)
        assert host.returncode == 2


@pytest.mark.parametrize("lost", [0, 1])
@pytest.mark.slow
def test_a_lost_host_ends_the_run_and_it_resumes(lost, table, tmp_path, launch):
    out = tmp_path / "run"
    hosts = two_hosts(launch, "fit", table, "--out", out, "--tolerance", 1e-5, "--seed", 1)
    deadline = time.monotonic() + PATIENCE
    while not (out / "checkpoint.npz").exists():
        assert time.monotonic() < deadline and all(host.poll() is None for host in hosts)
        time.sleep(0.1)
    hosts[lost].kill()
    _, errors = hosts[1 - lost].communicate(timeout=PATIENCE)
    assert hosts[1 - lost].returncode != 0
    assert "stopped answering" in " ".join(errors.split())
    resume(out, tolerance=0.004)
    assert_exact(out)
    assert json.loads((out / "summary.json").read_text())["settings"]["chains"] == 64


@pytest.mark.parametrize(
    "flags",
    [
        {"coordinator": "127.0.0.1"},
        {"coordinator": "127.0.0.1:1"},
        {"coordinator": "127.0.0.1:1", "processes": 2, "process_id": 2},
        {"processes": 2, "process_id": 0},
    ],
)
def test_incomplete_cluster_flags_are_refused(flags, table):
    with pytest.raises(InputError, match="--coordinator"):
        fit(table, **flags)


@pytest.mark.parametrize("nodes", [5, 100, 1000, 2000])
def test_a_gpus_default_chains_fit_its_memory(nodes):
    plan = make_plan(nodes, SamplerSettings("fast", seed=0), GPU)
    assert working_bytes(nodes, plan.chains) <= GPU.device_bytes
    assert plan.chains >= (1024 if nodes <= 64 else 8)
    bulk = make_plan(nodes, SamplerSettings("fast", seed=0), GPU, bulk=True)
    assert stack_size(nodes, bulk, GPU, 1000) * bulk.batch_size == plan.chains


@pytest.mark.slow
def test_sigterm_to_one_host_ends_all_of_them_with_results(table, tmp_path, launch):
    out = tmp_path / "run"
    hosts = two_hosts(launch, "fit", table, "--out", out, "--tolerance", 1e-5, "--seed", 1)
    deadline = time.monotonic() + PATIENCE
    while not ((out / "checkpoint.npz").exists() and "sample.rate" in read_checkpoint(out).state):
        assert time.monotonic() < deadline and all(host.poll() is None for host in hosts)
        time.sleep(0.1)
    hosts[1].terminate()
    for host in hosts:
        host.communicate(timeout=PATIENCE)
        assert host.returncode == 130
    assert load(out).stop_reason == "interrupted"
