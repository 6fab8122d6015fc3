"""Running our JAX programs, cached in memory and on disk, with no change to JAX's settings."""

import hashlib
import os
import pickle
import platform
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path

import jax
import jaxlib
import platformdirs
from jax.experimental import serialize_executable
from jax.sharding import Mesh

from ngdag_jax.backend.xla import compile_program
from ngdag_jax.core.files import atomic_path

CACHE_VARIABLE = "NGDAG_CACHE_DIR"
MAX_CACHED_PROGRAMS = 200

_programs: dict[tuple, jax.stages.Compiled] = {}
_compiling = threading.Lock()
_compile_seconds = 0.0


@contextmanager
def numerics() -> Iterator[None]:
    """Compute in float64 in this thread, whatever the caller has set."""
    with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
        yield


def compile_seconds() -> float:
    """The time that this process has spent compiling or loading programs."""
    return _compile_seconds


def compiled(
    function: Callable, arguments: tuple, static: tuple = (), mesh: Mesh | None = None
) -> Callable:
    """`function(*static, *arguments)` compiled for such arguments, from a cache if possible.

    With a mesh, every argument and result is split along its first axis over the devices.
    """
    global _compile_seconds
    leaves, tree = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    key = (function.__module__, function.__name__, static, tree, shapes, mesh)
    with _compiling, numerics():
        if key not in _programs:
            started = time.perf_counter()
            build = partial(compile_program, partial(function, *static), arguments, mesh)
            _programs[key] = build() if jax.process_count() > 1 else _through_disk(key, build, mesh)
            _compile_seconds += time.perf_counter() - started
    program = _programs[key]
    return lambda *values: program(*values)[0]


def cache_directory() -> Path | None:
    """The per-user folder of compiled programs; None if the variable is set and empty."""
    chosen = os.environ.get(CACHE_VARIABLE)
    if chosen is None:
        return platformdirs.user_cache_path("ngdag-jax") / "programs"
    return Path(chosen) if chosen else None


def _through_disk(
    key: tuple, build: Callable[[], jax.stages.Compiled], mesh: Mesh | None
) -> jax.stages.Compiled:
    """JAX's own disk cache is a global setting, and would still trace the program each time."""
    folder = cache_directory()
    if folder is None:
        return build()
    name = hashlib.sha256(f"{_environment()} {key}".encode()).hexdigest()[:32]
    path = folder / f"{name}.program"
    devices = jax.devices()[:1] if mesh is None else list(mesh.devices.flat)
    # A missing, damaged or unwritable cache costs a compilation and nothing else.
    with suppress(Exception):
        contents = path.read_bytes()
        if _is_own(path) and hashlib.sha256(contents[32:]).digest() == contents[:32]:
            code, inputs, outputs = pickle.loads(contents[32:])
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, execution_devices=devices
            )
    program = build()
    with suppress(Exception):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        contents = pickle.dumps(serialize_executable.serialize(program))
        with atomic_path(path) as temporary:
            temporary.write_bytes(hashlib.sha256(contents).digest() + contents)
        by_age = sorted(folder.glob("*.program"), key=lambda entry: entry.stat().st_mtime)
        for old in by_age[:-MAX_CACHED_PROGRAMS]:
            old.unlink()
    return program


def _is_own(path: Path) -> bool:
    """A program is machine code, so another user's is never loaded."""
    return not hasattr(os, "getuid") or path.stat().st_uid == os.getuid()


@cache
def _environment() -> str:
    """Everything but the arguments that a compiled program depends on."""
    # Every source file counts, so that device code cannot move out of the key's sight.
    sources = Path(__file__).parents[1].rglob("*.py")
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources))).hexdigest()
    # A home folder may be shared by cluster nodes with different instruction sets.
    processor = platform.node()
    with suppress(OSError, IndexError):
        processor = re.findall(r"(?:flags|Features)\s*:.*", Path("/proc/cpuinfo").read_text())[0]
    device = jax.devices()[0].device_kind
    flags = os.environ.get("XLA_FLAGS")
    versions = (jax.__version__, jaxlib.__version__, platform.python_version())
    return f"{code} {processor} {device} {flags} {versions}"
