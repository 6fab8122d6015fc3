"""Which of a node's GPUs, and how much of its memory, belong to this Slurm task.

Left alone, JAX takes the GPU whose number is the task's own on its node. That GPU does not exist
where Slurm shows each task only its own, and a single task would leave the others idle.
"""

import re
from collections.abc import Mapping


def own_gpus(environment: Mapping[str, str]) -> list[int] | None:
    """Positions among the visible GPUs, or None to leave the choice to JAX."""
    listed = [name for name in environment.get("CUDA_VISIBLE_DEVICES", "").split(",") if name]
    on_node = int(environment.get("SLURM_GPUS_ON_NODE", 0))
    visible = len(listed) or on_node
    if not visible or "JAX_LOCAL_DEVICE_IDS" in environment:
        return None
    tasks, task = _tasks_on_node(environment), int(environment.get("SLURM_LOCALID", 0))
    # A task that was bound sees just its share. Under --gpu-bind=none it sees the node's.
    share = _gpus_per_task(environment) or (visible if visible < on_node else visible // tasks or 1)
    if share >= visible:
        return list(range(visible))
    return [(task * share + offset) % visible for offset in range(share)]


def memory_bytes(environment: Mapping[str, str]) -> int | None:
    """What the job asked for on this node. Slurm may enforce that without a cgroup."""

    def number(name: str) -> int:
        text = environment.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    mebibytes = number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE")
    return mebibytes * 2**20 or None


def _gpus_per_task(environment: Mapping[str, str]) -> int:
    """From text such as a100:2, or cpu=4,gres/gpu:a100=2."""
    resources = environment.get("SLURM_TRES_PER_TASK", "").split(",")
    asked = environment.get("SLURM_GPUS_PER_TASK", "").split(",")
    asked = [part for part in asked if part] or [part for part in resources if "gpu" in part]
    counts = [re.split("[:=]", part)[-1] for part in asked]
    return sum(int(count) if count.isdecimal() else 1 for count in counts)


def _tasks_on_node(environment: Mapping[str, str]) -> int:
    """From a list such as 4(x2),1, in which two nodes have 4 tasks and a third has 1."""
    text = environment.get("SLURM_STEP_TASKS_PER_NODE") or environment.get("SLURM_TASKS_PER_NODE")
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", text or "1")
    counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    return counts[min(int(environment.get("SLURM_NODEID", 0)), len(counts) - 1)]
