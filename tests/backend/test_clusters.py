"""What a task takes of its node, against stand-ins for Slurm and for the cgroup files."""

import os

import pytest

from ngdag_jax.backend import hardware
from ngdag_jax.backend.slurm import own_gpus
from ngdag_jax.cli import main


def slurm(**variables):
    return {f"SLURM_{name}": str(value) for name, value in variables.items()}


@pytest.mark.parametrize(
    ("visible", "variables", "expected"),
    [
        ("0", slurm(GPUS_PER_TASK=1, STEP_TASKS_PER_NODE=4, LOCALID=3), [0]),
        ("2,3", slurm(TRES_PER_TASK="gres/gpu:2", STEP_TASKS_PER_NODE=2, LOCALID=1), [0, 1]),
        ("2,3", slurm(GPUS_ON_NODE=4, STEP_TASKS_PER_NODE=2, LOCALID=1), [0, 1]),
        ("0,1,2,3", slurm(STEP_TASKS_PER_NODE="1(x2)", NODEID=1), [0, 1, 2, 3]),
        ("0,1,2,3", slurm(STEP_TASKS_PER_NODE="4(x2),2", NODEID=2, LOCALID=1), [2, 3]),
        ("", slurm(LOCALID=1), None),
    ],
)
def test_a_slurm_task_takes_its_own_gpus(visible, variables, expected):
    assert own_gpus(variables | {"CUDA_VISIBLE_DEVICES": visible}) == expected


@pytest.mark.parametrize(
    ("asked", "tasks"),
    [
        (slurm(GPUS_PER_TASK=1), 4),
        (slurm(GPUS_PER_TASK="a100:2"), 2),
        (slurm(TRES_PER_TASK="cpu=8,gres/gpu=1"), 4),
        (slurm(TRES_PER_TASK="gres/gpu:a100=2"), 2),
        (slurm(TRES_PER_TASK="gres:gpu"), 4),
    ],
)
def test_unbound_tasks_share_no_gpu(asked, tasks):
    node = slurm(GPUS_ON_NODE=4, STEP_TASKS_PER_NODE=tasks) | {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}
    taken = [gpu for k in range(tasks) for gpu in own_gpus(node | asked | slurm(LOCALID=k))]
    assert taken == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("groups", "files", "variables"),
    [
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.max": 2**28}, {}),
        ("4:memory:/job_7\n1:cpu:/", {"memory/job_7/memory.limit_in_bytes": 2**28}, {}),
        ("0::/seen/from/outside", {"memory.max": 2**28}, {}),
        ("0::/job_7", {"job_7/memory.max": "max"}, slurm(MEM_PER_NODE=256)),
        ("0::/", {}, slurm(MEM_PER_CPU=64, CPUS_ON_NODE=4)),
        ("0::/job_7", {"job_7/memory.max": 2**28, "job_8/memory.max": 1}, slurm(MEM_PER_NODE=0)),
    ],
)
def test_a_jobs_memory_limit_is_seen(groups, files, variables, tmp_path, monkeypatch):
    for name, text in (files | {"cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(hardware, "OWN_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(hardware, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(os, "environ", variables)
    assert hardware.memory_bytes() == 2**28


@pytest.mark.parametrize("chosen", [{}, {"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}])
def test_the_command_preallocates_no_gpu_unless_asked(chosen, monkeypatch):
    monkeypatch.setattr(os, "environ", dict(chosen))
    with pytest.raises(SystemExit):
        main(["--version"])
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == ("true" if chosen else "false")
