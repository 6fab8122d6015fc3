"""Compiling for an A100 on a machine that has none, and counting the work in XLA's plan.

It needs JAX's CUDA plugin, `JAX_PLATFORMS=cpu`, and ptxas with libdevice, but no driver.
"""

import re
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ngdag_jax.backend.hardware import Hardware
from ngdag_jax.backend.xla import sharded

HARDWARE = Hardware(is_cpu=False, devices=1, workers=1, device_bytes=60 * 2**30)
# NVIDIA's published figures for the card, in the fields of XLA's GpuTargetConfigProto.
CARD = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
    **dict.fromkeys(
        ("driver_version", "runtime_version", "compile_time_toolkit_version"), '"13.0.0"'
    ),
}
# The kernels never run, and the plan is fixed before LLVM and ptxas optimise them.
UNOPTIMISED: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_gpu_disable_gpuasm_optimizations": True,
}
LAUNCHES = {"kCustomKernel", "kKernel", "kCopy", "kMemzero", "kMemset32BitValue"}
WRAPPERS = {"kSequential", "kDynamicSliceFusion", "kAsyncStart", "kAsyncDone"}
THUNK = re.compile(r"( *)(?:\d+: (k\w+)|(condition|body):)")


class Counts(NamedTuple):
    """Of one call. Copies on the device count as launches."""

    launches: int
    host_reads: int  # loops whose length XLA does not know; each blocks at every turn
    bytes: int  # of arguments, results and temporaries, by XLA's analysis


def plan_counts(function: Callable, *arguments: Any, donated: tuple[int, ...] = ()) -> Counts:
    plan, program, held = compile_plan(function, *arguments, donated=donated)
    return Counts(*count(plan, program), held)


def compile_plan(
    function: Callable, *arguments: Any, donated: tuple[int, ...] = ()
) -> tuple[str, str, int]:
    """The plan, the scheduled program and the bytes, for arguments that are stacked by device."""
    fields = " ".join(f"{name}: {value}" for name, value in CARD.items())
    description = (
        f'gpu_device_info {{ {fields} }} platform_name: "CUDA" runtime_version {{ major: 13 }} '
        'device_description_str: "NVIDIA A100-SXM4-80GB"'
    )
    topology = topologies.get_topology_desc("", "cuda", target_config=description, topology="1x1x1")
    mesh = Mesh(np.array(topology.devices), ("batches",))
    split = NamedSharding(mesh, PartitionSpec("batches"))
    with jax.enable_x64(True), tempfile.TemporaryDirectory() as folder:
        shapes = jax.tree.map(
            lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=split), arguments
        )
        lowered = jax.jit(sharded(function, mesh), donate_argnums=donated).lower(*shapes)
        memory: Any = lowered.compile({"xla_dump_to": folder} | UNOPTIMISED).memory_analysis()
        # The first plan is from before kernels are grouped into CUDA graphs, so it has them all.
        plan = min(Path(folder).glob("*thunk_sequence*.txt")).read_text()
        program = next(Path(folder).glob("*gpu_after_optimizations.txt")).read_text()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return plan, program, held - memory.alias_size_in_bytes


@dataclass
class _Loop:
    indent: int  # of its line in the plan
    runs: int  # how often it is started
    turns: int | None
    inner: Iterator[tuple[str, int | None]]  # the loops of its body
    weight: int = 1  # of a kernel in the part that is being read


def count(plan: str, program: str) -> tuple[int, int]:
    """Weigh each kernel by the turns of the loops around it, which the scheduled program states."""
    loops = _loops_by_computation(program)
    launches, reads, around = 0, 0, [_Loop(-1, 1, 1, iter(loops["ENTRY"]))]
    for indent, kind, part in (
        found.groups() for found in map(THUNK.match, plan.splitlines()) if found
    ):
        if part:  # a loop of known length never runs its condition
            own = around[-1]
            own.weight = own.runs * ((own.turns or 1) if part == "body" else own.turns is None)
            continue
        around = [loop for loop in around if loop.indent < len(indent)]
        if kind == "kWhile":
            body, turns = next(around[-1].inner)
            reads += turns is None
            around.append(_Loop(len(indent), around[-1].weight, turns, iter(loops[body])))
        elif kind in LAUNCHES:
            launches += around[-1].weight
        elif kind not in WRAPPERS:
            raise ValueError(f"The plan has a {kind}, whose launches and reads cannot be counted.")
    return launches, reads


def _loops_by_computation(program: str) -> dict[str, list[tuple[str, int | None]]]:
    """Each loop's body, and its number of turns if that is known."""
    loops, computation = defaultdict(list), "ENTRY"
    for line in program.splitlines():
        if start := re.match(r"(ENTRY|%[\w.-]+) .*\{$", line):
            computation = start[1]
        elif " while(" in line:
            body = re.findall(r"body=(%[\w.-]+)", line)[0]
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            loops[computation].append((body, int(known[1]) if known else None))
    return loops
