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
from copy import copy
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jaxlib
import platformdirs
from jax.sharding import Mesh

from ngdag_jax.backend.xla import Form, compile_program
from ngdag_jax.core.files import atomic_path

CACHE_VARIABLE = "NGDAG_CACHE_DIR"
MAX_CACHED_PROGRAMS = 500

# JAX's settings, less those that cannot change a program. Modules imported later define more.
_SETTINGS = sorted(
    name for name in jax.config.values if not re.search("cache|log_|logging|traceback", name)
)

_programs: dict[tuple, jax.stages.Compiled] = {}
_untried: set[jax.stages.Compiled] = set()  # loaded from disk, and not yet seen to run
_compiling = threading.Lock()
_compile_seconds = 0.0


@contextmanager
def numerics() -> Iterator[None]:
    """Compute in float64 in this thread, whatever the caller has set.

    And on the CPU, unless the arguments were placed elsewhere: only the chains' step suits a GPU.
    """
    with (
        jax.enable_x64(True),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.default_device("cpu"),
    ):
        yield


def compile_seconds() -> float:
    """The time that this process has spent compiling or loading programs."""
    return _compile_seconds


def compiled(
    function: Callable,
    arguments: tuple,
    static: tuple = (),
    mesh: Mesh | None = None,
    form: Form = "kernel",
    donated: tuple[int, ...] = (),
) -> Callable:
    """`function(*static, *arguments)` compiled for such arguments, from a cache if possible.

    With a mesh, every argument and result is split along its first axis over the devices. The
    arguments at the `donated` positions give their memory to the result, and are lost.
    """
    leaves, tree = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    with numerics():
        settings = _jax_settings()
    # A mesh's `repr`, which names the file, does not say which devices it has.
    devices = mesh and (mesh, *(device.id for device in mesh.devices.flat))
    name = function.__module__, function.__name__
    key = (name, static, tree, shapes, devices, form, donated, settings)
    build = partial(compile_program, partial(function, *static), arguments, mesh, form, donated)
    with _compiling:
        if key not in _programs:
            _provide(key, build, _entry_path(key, tree), mesh)

    def call(*values: Any) -> Any:
        program = _programs[key]
        if program not in _untried:
            return program(*values)[0]
        try:
            spared = [jax.tree.map(copy, v) if k in donated else v for k, v in enumerate(values)]
            result = jax.block_until_ready(program(*spared))[0]
        except jax.errors.JaxRuntimeError:
            # An entry can load and yet not run. A true error will come again from a new program.
            with _compiling:
                if _programs[key] is program:
                    _provide(key, build, _entry_path(key, tree), mesh, may_load=False)
            return _programs[key](*values)[0]
        _untried.discard(program)
        return result

    return call


def cache_directory() -> Path | None:
    """The per-user folder of compiled programs; None if the variable is set and empty."""
    chosen = os.environ.get(CACHE_VARIABLE)
    if chosen is None:
        return platformdirs.user_cache_path("ngdag-jax") / "programs"
    return Path(chosen) if chosen else None


def _provide(
    key: tuple, build: Callable, path: Path | None, mesh: Mesh | None, may_load: bool = True
) -> None:
    """A missing, damaged or unwritable cache costs a compilation and nothing else."""
    global _compile_seconds
    started, program = time.perf_counter(), None
    with numerics():
        if path is not None and may_load:
            with suppress(Exception):
                program = _load(path, mesh)
                _untried.add(program)
                path.touch()  # those unused for longest are removed first
        if program is None:
            program = build()
            # What JAX's own cache gave back serialises without its code.
            if path is not None and not jax.config.values["jax_compilation_cache_dir"]:
                with suppress(Exception):
                    _store(program, path)
    _programs[key] = program
    _compile_seconds += time.perf_counter() - started


def _entry_path(key: tuple, tree: Any) -> Path | None:
    """JAX's own disk cache is a global setting, and would still trace the program each time."""
    folder = cache_directory()
    if folder is None or jax.process_count() > 1 or _holds_outside_code(tree):
        return None
    name = hashlib.sha256(f"{_environment()} {key}".encode()).hexdigest()[:32]
    return folder / f"{name}.program"


def _holds_outside_code(tree: Any) -> bool:
    """A user's local score can draw on base classes and helpers that no key could all cover."""
    package = tree.node_data()[0].__module__.partition(".")[0] if tree.node_data() else "builtins"
    is_outside = package not in ("builtins", "ngdag_jax")
    return is_outside or any(map(_holds_outside_code, tree.children()))


def _jax_settings() -> str:
    values = jax.config.values
    return repr([values[name] for name in _SETTINGS])


def _load(path: Path, mesh: Mesh | None) -> jax.stages.Compiled:
    from jax.experimental import serialize_executable  # its loss costs only the cache

    contents = path.read_bytes()
    if not _is_own(path) or hashlib.sha256(contents[32:]).digest() != contents[:32]:
        raise ValueError(f"{path} is not to be trusted")
    devices = jax.devices("cpu")[:1] if mesh is None else list(mesh.devices.flat)
    code, inputs, outputs = pickle.loads(contents[32:])
    return serialize_executable.deserialize_and_load(
        code, inputs, outputs, backend=devices[0].client, execution_devices=devices
    )


def _store(program: jax.stages.Compiled, path: Path) -> None:
    from jax.experimental import serialize_executable

    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    contents = pickle.dumps(serialize_executable.serialize(program))
    with atomic_path(path) as temporary:
        temporary.write_bytes(hashlib.sha256(contents).digest() + contents)
    by_age = sorted(path.parent.glob("*.program"), key=lambda entry: entry.stat().st_mtime)
    for old in by_age[:-MAX_CACHED_PROGRAMS]:
        old.unlink()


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
