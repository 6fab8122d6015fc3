"""The sizes of a run, chosen once from the problem, the settings and the hardware."""

import sys
from dataclasses import dataclass, replace
from typing import Literal

from ngdag_jax.backend.hardware import Hardware
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.packing import padded_nodes, word_count
from ngdag_jax.core.settings import NewGoal, SamplerSettings, time_limit
from ngdag_jax.mcmc.sweeps.unknowns import STEPS_PER_NODE, Unknowns

WARMUP_STEPS_PER_NODE = 400
GPU_WARMUP_STEPS_PER_NODE = 192  # so that stages tend to end where cycles do
COUNT_STEPS_PER_NODE = 2
KEPT = 8192  # graphs over all chains, at most
KEPT_WORDS = 2**24
FEWEST_KEPT_PER_CHAIN = 64
BULK_KEPT = 2048
BULK_CHAINS = 16
FEWEST_LADDERS, CHAINS_PER_LADDER = 8, 4  # so many chains give way to one with a ladder
TABLE_BYTES = 2**31  # old and new are both held while they are renewed
BULK_TABLE_BYTES = 2**28
MAX_SMALL_NODES = 16
CPU_STACK = 4
MAX_DEFAULT_CPU_BATCHES = 16
MAX_ACCELERATOR_BATCH = 2048
GPU_SQUARING_WORDS = 2**23  # over a batch; beyond that a squaring outlasts its launch
FEWEST_GPU_CHAINS = 16
STEP_BYTES = 2**16  # of a chain on a GPU, at the first capacity, by XLA's analysis
MAX_BYTES = 16 * 2**30
SWEPT_CHAINS = 32  # sweeps run on the host, so no device makes more chains free
# Each chain of a large table pays for its own warm-up, and no time limit can stop a sweep.
SWEPT_FLOATS, FEWEST_SWEPT_CHAINS = 2**21, 8
SWEPT_WARMUP_STEPS_PER_NODE = 1152
SWEPT_KEPT_FLOATS, FEWEST_SWEPT_KEPT = 2**21, 48  # over all chains, and draws of each


@dataclass(frozen=True)
class Plan:
    sampler: Literal["fast", "paper"]
    seed: int
    tolerance: float
    max_seconds: float | None
    draws: int | None
    chains: int
    batches: int
    batch_size: int  # replicas; any beyond those of `chains` only fill the vector, and are ignored
    warmup: int  # steps, the first time
    thin: int  # steps between counted graphs
    most_kept: int  # graphs of each chain, when the run stops by its tolerance
    may_restart: bool
    fewest_chains: int  # ladders take the place of chains, down to so many
    table_bytes: int = TABLE_BYTES  # of a ladder, unless even its narrowest tables take more
    has_ladder: bool = False
    device: str = "cpu"

    @property
    def first_capacity(self) -> int:
        """Parents of a node. Spare room is free on a CPU; on a GPU every 8 cost a kernel."""
        return 24 if self.device == "cpu" else 16

    @property
    def replicas(self) -> int:
        return self.batches * self.batch_size


def make_plan(
    nodes: int,
    settings: SamplerSettings,
    hardware: Hardware,
    bulk: bool = False,
    unknowns: Unknowns | None = None,
) -> Plan:
    """In `bulk`, other data sets keep the hardware busy, so one small batch is enough."""
    if unknowns is not None:
        afforded = max(
            FEWEST_SWEPT_CHAINS, 2 ** (SWEPT_FLOATS // unknowns.table_floats).bit_length()
        )
        settings = replace(
            settings,
            chains=settings.chains or min(afforded, BULK_CHAINS if bulk else SWEPT_CHAINS),
            thin=settings.thin or STEPS_PER_NODE * nodes,
        )
    assert settings.seed is not None
    assert settings.sampler in ("fast", "paper")
    largest = _largest_batch(nodes, hardware)
    if bulk:
        # A small graph's warm-up is cheap, and twice the chains halve its number of chunks.
        usual = 2 * BULK_CHAINS if nodes <= MAX_SMALL_NODES else BULK_CHAINS
        fewest_batches, chains = 1, settings.chains or min(largest, usual)
    else:
        # The batches of a given number of chains must not depend on the cores, or the draws would.
        fewest_batches = max(hardware.devices, 2 if hardware.is_cpu else 1)
        default_batches = max(fewest_batches, min(hardware.workers, MAX_DEFAULT_CPU_BATCHES))
        chains = settings.chains or largest * default_batches
    # Few distinct sizes mean few compilations.
    batch_size = min(largest, max(4, 2 ** int(-(-chains // fewest_batches) - 1).bit_length()))
    batch_size = 1 if chains == 1 else batch_size
    kept = min(BULK_KEPT if bulk else KEPT, KEPT_WORDS // (nodes * word_count(nodes)))
    # A GPU's time is its number of steps, and its many chains need few each.
    shortening = 1 if hardware.is_cpu or bulk else 2
    warmup = (WARMUP_STEPS_PER_NODE if shortening == 1 else GPU_WARMUP_STEPS_PER_NODE) * nodes
    thin = COUNT_STEPS_PER_NODE * nodes // shortening * max(1, nodes // 200)
    most_kept = max(FEWEST_KEPT_PER_CHAIN, kept // int(chains))
    if unknowns is not None:
        warmup = SWEPT_WARMUP_STEPS_PER_NODE * nodes
        affordable = SWEPT_KEPT_FLOATS // (unknowns.draw_floats * int(chains))
        most_kept = min(most_kept, max(FEWEST_SWEPT_KEPT, affordable))
    by_hand = settings.warmup is not None or settings.draws is not None
    plan = Plan(
        sampler=settings.sampler,
        seed=int(settings.seed),
        tolerance=float(settings.tolerance),
        max_seconds=settings.time_limit,
        draws=None if settings.draws is None else int(settings.draws),
        chains=int(chains),
        batches=int(-(-chains // batch_size)),
        batch_size=batch_size,
        warmup=int(warmup if settings.warmup is None else settings.warmup),
        thin=int(settings.thin or thin),
        most_kept=most_kept,
        may_restart=settings.sampler == "fast" and not by_hand,
        device=hardware.kind,
        table_bytes=BULK_TABLE_BYTES if bulk else TABLE_BYTES,
        fewest_chains=int(settings.chains or min(chains, FEWEST_LADDERS)),
    )
    check_plan_memory(nodes, plan, unknowns)
    return plan


def with_ladder(plan: Plan) -> Plan:
    chains = max(plan.fewest_chains, plan.chains // CHAINS_PER_LADDER)
    size = min(plan.batch_size, max(4, plan.batch_size // CHAINS_PER_LADDER))
    batches, kept = -(-chains // size), plan.most_kept * plan.chains // chains
    return replace(
        plan, chains=chains, batches=batches, batch_size=size, has_ladder=True, most_kept=kept
    )


def revise_plan(nodes: int, plan: Plan, goal: NewGoal, unknowns: Unknowns | None) -> Plan:
    """The plan of a resumed run. A tolerance alone brings the stopping rule back."""
    tolerance, max_seconds, draws = goal
    if draws is not None and (plan.draws is None or draws < plan.draws):
        raise InputError(
            "This run stops by its tolerance and has thinned its draws, so --draws does not "
            "apply. Resume it with a lower --tolerance."
            if plan.draws is None
            else f"--draws is the total for each chain, and this run has {plan.draws:,} already."
            " Ask for more."
        )
    draws = int(draws) if draws else None if tolerance else plan.draws
    revised = replace(
        plan,
        tolerance=float(tolerance or plan.tolerance),
        max_seconds=time_limit(max_seconds or plan.max_seconds, draws),
        draws=draws,
        most_kept=max(plan.most_kept, 2 * (plan.draws or 0)),  # as many as were asked for stay
    )
    check_plan_memory(nodes, revised, unknowns)
    return revised


def working_bytes(nodes: int, chains: int) -> int:
    """About what the steps and edge counts of so many chains take, on the device and the host."""
    return chains * (48 * padded_nodes(nodes) ** 2 + STEP_BYTES)


def check_plan_memory(nodes: int, plan: Plan, unknowns: Unknowns | None) -> None:
    per_draw, table = (unknowns.draw_floats, unknowns.table_floats) if unknowns else (0, 0)
    draw_bytes = 8 * (nodes * word_count(nodes) + 1 + per_draw)
    # Saving and summarising the draws copies them.
    needed = (
        working_bytes(nodes, plan.chains)
        + 3 * plan.chains * (plan.draws or plan.most_kept) * draw_bytes
        + 64 * plan.chains * table
    )
    if needed > MAX_BYTES:
        draws = "" if plan.draws is None else f" and {plan.draws:,} draws each"
        raise InputError(
            f"{plan.chains:,} chains on {nodes:,} variables{draws} would need about "
            f"{needed / 2**30:,.0f} GiB of memory, and the limit is {MAX_BYTES // 2**30} GiB. "
            "Lower --chains or --draws. For a longer run in the same memory, raise --thin or use "
            "--tolerance."
        )


def _largest_batch(nodes: int, hardware: Hardware) -> int:
    if hardware.is_cpu:
        # Every chain pays for its own warm-up, so large graphs get fewer.
        return 32 if nodes <= 64 else 16 if nodes <= 256 else 8
    budget = min(hardware.device_bytes // 2, MAX_BYTES // (2 * hardware.devices))
    fitting = max(4, budget // working_bytes(nodes, 1))
    worth_it = GPU_SQUARING_WORDS // (padded_nodes(nodes) ** 2 * word_count(nodes))
    fitting = min(fitting, max(FEWEST_GPU_CHAINS, worth_it))
    return min(MAX_ACCELERATOR_BATCH, 2 ** (fitting.bit_length() - 1))


def stack_size(nodes: int, plan: Plan, hardware: Hardware, replicates: int) -> int:
    """How many batches of replicates share the `vmap` axis of one call."""
    if hardware.is_cpu:
        # A stack runs at the pace of its largest family, which outweighs the saved calls on all
        # but small graphs, and it takes longer to compile.
        is_worth_it = nodes <= MAX_SMALL_NODES and replicates >= 4 * CPU_STACK * hardware.workers
        return CPU_STACK if is_worth_it else 1
    wanted = -(-replicates * plan.batches // hardware.devices)
    return max(1, min(wanted, _largest_batch(nodes, hardware) // plan.batch_size))


def replicates_at_once(nodes: int, plan: Plan, hardware: Hardware) -> int:
    """How many replicates are in memory as jobs: enough to keep every worker busy."""
    busy = 8 * hardware.workers * stack_size(nodes, plan, hardware, sys.maxsize)
    return max(1, min(busy, MAX_BYTES // 8 // working_bytes(nodes, plan.chains)))
