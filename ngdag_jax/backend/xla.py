"""Compiling a program for speed. Every private or experimental use of the compiler is here."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, Literal

import jax
from jax.sharding import Mesh, PartitionSpec

# "kernel" is for a program on the CPU that is mostly loops, "mixed" for one that has such parts,
# and "plain" for any other.
Form = Literal["kernel", "mixed", "plain"]

CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Library routines for large sums cannot be called from inside a single kernel.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# The protobuf fields of CompileOptions.executable_build_options.debug_options, and in those of
# the map xla_backend_extra_options and its key.
EXTRA_OPTION_FIELDS = (3, 3, 500, 1)


def compile_program(
    function: Callable,
    arguments: tuple,
    mesh: Mesh | None = None,
    form: Form = "kernel",
    donated: tuple[int, ...] = (),
) -> jax.stages.Compiled:
    """The program returns the function's result, and a list to be ignored."""

    def plain(*values: Any) -> tuple:
        return function(*values), []

    def lowered(program: Callable) -> jax.stages.Lowered:
        return jax.jit(sharded(program, mesh), donate_argnums=donated).lower(*arguments)

    if form == "plain":
        return lowered(plain).compile()
    try:
        with loops_kept_rolled():
            return lowered(_kernel(function) if form == "kernel" else plain).compile(CPU_OPTIONS)
    except Exception as error:  # a new JAX may drop any of those; a fault of ours comes again
        program = lowered(plain).compile()
        _report_slower(repr(error).splitlines()[0])
        return program


@cache
def _report_slower(cause: str) -> None:
    logging.getLogger(__name__).warning(
        "JAX %s cannot compile the fastest form of ngdag-jax's programs (%s). The results are "
        "right, but take longer. Upgrade ngdag-jax, or install an older JAX.",
        jax.__version__,
        cause,
    )


def in_one_kernel(function: Callable, *values: Any) -> Any:
    """`function(*values)` within a program of the form "mixed"."""
    return _kernel(function)(*values)[0]


def _kernel(function: Callable) -> Callable:
    """One native function for all the loops runs over twice as fast as XLA's interpreter."""

    from jax.experimental.scheduling_groups import xla_metadata_call

    # XLA in JAX 0.10 aborts on a single kernel that leaves an argument unread.
    def reading_everything(*values: Any) -> tuple:
        return function(*values), [leaf.ravel()[:1] == 0 for leaf in jax.tree.leaves(values)]

    return xla_metadata_call(reading_everything, xla_cpu_small_call="true", inlineable="false")


def sharded(function: Callable, mesh: Mesh | None) -> Callable:
    """With every argument and result split along its first axis over the devices."""
    if mesh is None:
        return function
    split = PartitionSpec(mesh.axis_names[0])
    return jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)


@contextmanager
def loops_kept_rolled() -> Iterator[None]:
    """Stop LLVM from unrolling the loops over chains, after which it would not vectorise them.

    This halves the compilation and the cost of a step. JAX offers the option only for a whole
    process, so its private builder of options is wrapped, for this thread and this block.
    """
    from jax._src import compiler

    original, thread = compiler.get_compile_options, threading.get_ident()

    def with_option(*positional: Any, **named: Any) -> Any:
        options = original(*positional, **named)
        if threading.get_ident() == thread:
            with suppress(Exception):  # the program is right without the option
                addition = b"xla_cpu_disable_loop_unrolling"
                for field in reversed(EXTRA_OPTION_FIELDS):
                    addition = _varint(field << 3 | 2) + _varint(len(addition)) + addition
                return type(options).ParseFromString(options.SerializeAsString() + addition)
        return options

    compiler.get_compile_options = with_option
    try:
        yield
    finally:
        compiler.get_compile_options = original


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)
