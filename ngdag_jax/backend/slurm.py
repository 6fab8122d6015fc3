"""Which of a node's GPUs belong to this Slurm task.

Left alone, JAX takes the one whose number is the task's own on its node. That GPU does not exist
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
    per_task = environment.get("SLURM_TRES_PER_TASK", "")
    if "SLURM_GPUS_PER_TASK" in environment or "gpu" in per_task or visible < on_node:
        return list(range(visible))
    tasks, task = _tasks_on_node(environment), int(environment.get("SLURM_LOCALID", 0))
    share = max(1, visible // tasks)
    return [(task * share + offset) % visible for offset in range(share)]


def _tasks_on_node(environment: Mapping[str, str]) -> int:
    """From a list such as 4(x2),1, in which two nodes have 4 tasks and a third has 1."""
    text = environment.get("SLURM_STEP_TASKS_PER_NODE") or environment.get("SLURM_TASKS_PER_NODE")
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", text or "1")
    counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    return counts[min(int(environment.get("SLURM_NODEID", 0)), len(counts) - 1)]
