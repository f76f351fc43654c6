"""Compiled kernels kept whole on disk, so that a later process need not even trace them.

JAX's own cache is keyed by the traced program, and tracing takes seconds. Here a small `.call` file,
named after this package's source and a call's shapes, points to a `.program` file, named after the
traced program. An edit therefore costs a trace, and a compilation only if it changes the program.
"""

import concurrent.futures
import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import threading
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

_PACKAGE = Path(__file__).parents[1]
_CONFIG: Any = jax.config
_PLAIN = (type(None), bool, int, float, str, np.dtype)

_ahead: dict[Path, concurrent.futures.Future[Any]] = {}  # programs that `preloading` has asked for
_used: list[Path] = []  # by this process, in order


class _ForeignError(Exception):
    """A call depends on something that this package's source does not settle."""


class Program:
    """Calls like `jax.jit(function, **options)`, and is that where nothing can be kept.

    `on_a_cpu` are compiler options for that device alone.
    """

    def __init__(
        self, function: Callable[..., Any], options: dict[str, Any], on_a_cpu: dict[str, Any]
    ) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function, self._given, self._on_a_cpu = function, options, on_a_cpu
        self._static = np.ravel(options.get("static_argnums", ())).astype(int).tolist()
        self._loaded: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        if keywords or "static_argnames" in self._options or folder() is None:
            return self._jitted(*args, **keywords)
        traced = [arg for index, arg in enumerate(args) if index not in self._static]
        compiled = self._compiled(args, traced)
        return self._jitted(*args) if compiled is None else compiled(*traced)

    @functools.cached_property
    def _options(self) -> dict[str, Any]:
        is_cpu = jax.default_backend() == "cpu"
        return {"compiler_options": self._on_a_cpu if is_cpu else None, **self._given}

    @functools.cached_property
    def _jitted(self) -> Callable[..., Any]:
        return jax.jit(self._function, **self._options)

    def _compiled(self, args: tuple[Any, ...], traced: list[Any]) -> Any:
        leaves, structure = jax.tree.flatten(traced)
        static = tuple(args[index] for index in self._static if index < len(args))
        modes = _CONFIG.jax_enable_x64, _CONFIG.jax_default_matmul_precision
        call = (structure, tuple(map(_type_of, leaves)), static, modes)
        if (compiled := self._loaded.get(call, self)) is self:
            with self._lock:
                if call not in self._loaded:
                    self._loaded[call] = self._fetch(call, args)
            return self._loaded[call]
        return compiled

    def _fetch(self, call: tuple[Any, ...], args: tuple[Any, ...]) -> Any:
        try:
            about = _machine(), _described((self._function, *self._options.items(), call))
        except _ForeignError:
            return None
        home = Path(str(folder()))
        pointer = home / f"{_digest(*about, source_digest())}.call"
        with contextlib.suppress(OSError, UnicodeError):
            if compiled := _taken(home / f"{pointer.read_text()}.program"):
                return compiled
        # An executable that came out of JAX's cache cannot be stored again, so this one is given a
        # name that the cache does not know.
        unique = f"whole{uuid.uuid4().hex}"
        lowered = jax.jit(_named(self._function, unique), **self._options).lower(*args)
        name = _digest(*about, lowered.as_text().replace(unique, ""), str(lowered.out_tree))
        if not (compiled := _taken(home / f"{name}.program")):
            compiled = lowered.compile()
            _store(home / f"{name}.program", compiled)
            for twin in home.glob(f"*{unique}*"):
                twin.unlink(missing_ok=True)
        _write(pointer, name.encode())
        return compiled


def folder() -> str | None:
    """JAX's cache folder, if it has a local one and this process runs on one device as usual."""
    config, path = _CONFIG, _CONFIG.jax_compilation_cache_dir
    is_usual = not (config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs)
    is_on = path and "://" not in str(path) and config.jax_enable_compilation_cache
    is_usual = is_usual and config.jax_default_device is None  # programs are kept for the first
    return path if is_on and is_usual and jax.device_count() == 1 else None


@contextlib.contextmanager
def preloading(task: str) -> Iterator[None]:
    """Loads the programs that `task` used last time in a second thread, and notes those it uses now."""
    if (home := folder()) is None:
        yield
        return
    listing, first = Path(home, f"{_digest(task, _machine())}.last"), len(_used)
    pool = concurrent.futures.ThreadPoolExecutor(1, "jaxlidar-preload")
    with contextlib.suppress(OSError, UnicodeError):
        for name in listing.read_text().split():
            path = Path(home, f"{name}.program")
            _ahead[path] = pool.submit(_linked, _read(path))
    try:
        yield
    finally:
        pool.shutdown(cancel_futures=True)
        _ahead.clear()
    if names := dict.fromkeys(path.stem for path in _used[first:]):
        _write(listing, " ".join(names).encode())


def _taken(path: Path) -> Any:
    """The stored program, or None. One whose turn to be preloaded has not come is loaded at once."""
    _used.append(path)
    future = _ahead.pop(path, None)
    return _linked(_read(path)) if future is None or future.cancel() else future.result()


def _type_of(leaf: Any) -> tuple[Any, ...]:
    if type(leaf) in (bool, int, float):
        return (), np.dtype(type(leaf)), True
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


def _named(function: Callable[..., Any], suffix: str) -> Callable[..., Any]:
    def call(*args: Any) -> Any:
        return function(*args)

    call.__name__ = f"{getattr(function, '__name__', 'kernel')}_{suffix}"
    return call


def _described(value: Any) -> str:
    """In words that mean the same in every process.

    Raises:
      _ForeignError: it holds a closure, or a function or class of the user's.
    """
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), *value.children()))
    if isinstance(value, functools.partial):
        return _described((value.func, value.args, value.keywords))
    if isinstance(value, tuple | list | dict):
        return _joined(type(value), value.items() if isinstance(value, dict) else value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _joined(type(value), (getattr(value, f.name) for f in dataclasses.fields(value)))
    name = f"{getattr(value, '__module__', '')}.{getattr(value, '__qualname__', '<')}"
    is_ours = name.startswith(("jaxlidar.", "builtins.")) and not hasattr(value, "__self__")
    if not is_ours or "<" in name:
        raise _ForeignError
    return name


def _joined(kind: type, parts: Iterable[Any]) -> str:
    return f"{_described(kind)}({','.join(map(_described, parts))})"


def _digest(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:40]


@functools.cache
def source_digest() -> str:
    """Of this package's code."""
    files = sorted(_PACKAGE.rglob("*.py"))
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()


@functools.cache
def _machine() -> str:
    """What an executable is tied to: the compiler, its flags, and the processor's instructions."""
    device, processor = jax.devices()[0], platform.node()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        processor = next((line for line in lines if line.startswith(("flags", "Feat"))), processor)
    versions = jax.__version__, jax.lib.__version__, platform.python_version()
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    return repr((versions, device.device_kind, device.client.platform_version, processor, flags))


def _read(path: Path) -> Any:
    """This imports the modules of the program's types, which two threads cannot safely do at once."""
    try:
        content = zlib.decompress(path.read_bytes())  # which checks that it is whole
        if b"lapack_" in content:
            _start_lapack()
        return pickle.loads(content)
    except Exception:  # whatever is wrong with it, it is compiled and stored again
        return None


def _linked(stored: Any) -> Any:
    try:
        return stored and serialize_executable.deserialize_and_load(*stored)
    except Exception:  # likewise
        return None


@functools.cache
def _start_lapack() -> None:
    """JAX binds LAPACK when it lowers a call to it. Without that, a stored program would crash."""
    jax.jit(jax.lax.linalg.lu).lower(jax.ShapeDtypeStruct((1, 1), np.float32))


def _store(path: Path, compiled: Any) -> None:
    with contextlib.suppress(Exception):  # not every back end can, and each says so in its own way
        _write(path, zlib.compress(pickle.dumps(serialize_executable.serialize(compiled)), 1))


def _write(path: Path, content: bytes) -> None:
    """Atomically; a folder that is full or read-only only makes the next start slow."""
    draft = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft.write_bytes(content)
        draft.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
