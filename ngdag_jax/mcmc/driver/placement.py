"""`--device auto`: the chains go to a GPU only where the counts predict a gain.

No GPU was timed. Its figures are launches counted in the compiled plan, at an assumed price.
"""

from ngdag_jax.backend.hardware import Hardware, devices_of, find_hardware
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.packing import padded_nodes, word_count
from ngdag_jax.core.settings import SamplerSettings
from ngdag_jax.mcmc.driver.plan import make_plan, stack_size
from ngdag_jax.mcmc.kernel.primitives.unrolled import FEW_NODES

LAUNCHES_PER_STEP, LAUNCHES_ON_FEW_NODES = 25, 17
LAUNCH_SECONDS = 3.5e-6
GPU_WORD_SECONDS = 2e-12  # in a squaring
GPU_SCORE_SECONDS = 10e-9  # for a chain's step
GPU_START_SECONDS = 30.0  # mostly compilation
CPU_PROPOSAL_SECONDS = 0.2e-6  # on one core at 18 variables; it grows with their root
HOST_SECONDS = 0.04  # to start a replicate and record its result, on either device
PROPOSALS_PER_NODE = 5  # over all chains, times 1 / tolerance², as on the AML data
FEWEST_COUNTS = 256  # of a chain, before the first check
LEAST_GAIN = 2.0


def choose_hardware(nodes: int, settings: SamplerSettings, replicates: int = 0) -> Hardware:
    """For one fit, or for so many replicates."""
    if settings.device != "auto":
        return find_hardware(settings.device)
    cpu = find_hardware("cpu")
    if settings.sampler != "fast" or not devices_of("gpu"):
        return cpu
    gpu = find_hardware("gpu")
    try:
        on_cpu, on_gpu = (predicted_seconds(nodes, settings, own, replicates) for own in (cpu, gpu))
    except InputError:  # the GPU's many chains may not fit where the CPU's few do
        return cpu
    on_host = HOST_SECONDS * replicates
    return gpu if LEAST_GAIN * (on_gpu + on_host) < on_cpu + on_host else cpu


def predicted_seconds(
    nodes: int, settings: SamplerSettings, hardware: Hardware, replicates: int = 0
) -> float:
    plan, fits = make_plan(nodes, settings, hardware, bulk=replicates > 0), max(1, replicates)
    needed = PROPOSALS_PER_NODE * nodes / max(plan.tolerance, 1e-9) ** 2 / plan.chains
    steps = plan.warmup + max(FEWEST_COUNTS * plan.thin, needed)
    if plan.draws is not None:
        steps = plan.warmup + plan.draws * plan.thin
    if hardware.is_cpu:
        busy = min(hardware.workers, fits * plan.batches)
        return fits * steps * plan.replicas * CPU_PROPOSAL_SECONDS * (nodes / 18) ** 0.5 / busy
    stack, size = stack_size(nodes, plan, hardware, fits), padded_nodes(nodes)
    launches, searched = LAUNCHES_PER_STEP, size**2 * word_count(nodes) * (size - 1).bit_length()
    if size <= FEW_NODES:
        launches, searched = LAUNCHES_ON_FEW_NODES, size**2
    work = stack * plan.batch_size * (GPU_SCORE_SECONDS + searched * GPU_WORD_SECONDS)
    calls = -(-fits * plan.batches // (stack * hardware.devices))
    return GPU_START_SECONDS + calls * steps * (launches * LAUNCH_SECONDS + work)
