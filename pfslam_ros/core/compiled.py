"""How hot loops are compiled and cached. In them, a division by zero gives inf or NaN as in NumPy."""

import os
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast, get_args, get_type_hints

import numba
from numba.core import codegen, event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from pfslam_ros.core.private_folder import private_folder

_Function = TypeVar("_Function", bound=Callable[..., Any])
_PACKAGE = Path(__file__).parent.parent
# Numba notices a change only in a function's own file. Compiled code elsewhere builds on these.
_SHARED_SOURCES = (
    "core/compiled.py",
    "core/geometry/lenses.py",
    "core/geometry/small.py",
    "core/tables.py",
    "estimation/features/tracking/sampling.py",
    "estimation/features/descriptors.py",
    "estimation/features/frame.py",
    "estimation/state/landmarks.py",
    "estimation/state/navigation.py",
)
# Sums vectorise only if they may be reordered.
_REORDER = {"reassoc", "contract", "nsz"}
_KERNELS: list[Callable[[], Any]] = []


def compiled(function: Callable[..., Any]) -> Any:
    """Compile the function on demand, for whatever types it is called with."""
    return _jit(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Make the function a part of each kernel that uses it.

    Without inlining, each cached kernel would hold a copy under one name, and the order of loading would pick one.
    """
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", fastmath=_REORDER, **options)(function)


def kernel(function: _Function) -> _Function:
    """Compile the function once, for the types in its annotations, so that no array starts the compiler in flight."""

    @cache
    def ready() -> Any:
        dispatcher, hints = _jit(function, fastmath=_REORDER), get_type_hints(function, include_extras=True)
        signature = tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")
        with suppress(OSError):  # a full disk only prevents caching
            if not _load_without_compiler(dispatcher, signature):
                dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return ready()(*arguments)

    _KERNELS.append(ready)
    return cast(_Function, call)


def load_kernels(announce: Callable[[str], object] | None = None) -> None:
    """Load the kernels of all modules imported so far. `announce` is called if any must be compiled, now or later."""
    _first_compilation.announce = announce or _first_compilation.announce
    for ready in _KERNELS:
        ready()


class _FirstCompilation(event.Listener):
    """Tells the user why the first start is slow."""

    def __init__(self) -> None:
        self.announce: Callable[[str], object] = lambda text: sys.stderr.isatty() and print(text, file=sys.stderr)
        self._said = False

    def on_start(self, _: event.Event) -> None:
        if not self._said:
            self._said, folder = True, cache_folder()
            kept = f"is kept in {folder}" if folder else "cannot be kept: set NUMBA_CACHE_DIR to a writable folder"
            self.announce(f"compiling the inner loops, which takes a minute or so; the result {kept}")

    def on_end(self, _: event.Event) -> None:
        pass


_first_compilation = _FirstCompilation()
event.register("numba:compile", _first_compilation)


@cache
def cache_folder() -> Path | None:
    """Return the first cache folder that is writable. The installation itself may be read-only."""
    stamp = zlib.crc32(b"".join((_PACKAGE / name).read_bytes() for name in _SHARED_SOURCES))
    for root in _cache_roots():
        with suppress(OSError):
            (folder := root / f"compiled-{stamp:08x}").mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _cache_roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield _PACKAGE / "__pycache__"
    with suppress(RuntimeError):  # no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pfslam_ros"
    if private := private_folder(
        Path(tempfile.gettempdir())
    ):  # cached code is executed, so others must not write there
        yield private


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    folder, others_folder = cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or "")
    try:
        return numba.njit(cache=folder is not None, error_model="numpy", **options)(function)
    finally:
        numba.config.CACHE_DIR = others_folder


def _load_without_compiler(dispatcher: Any, signature: tuple[Any, ...]) -> bool:
    """Load a cached kernel's machine code alone, and return whether that worked.

    Numba would first import its compiler and parse each kernel's LLVM code, which costs 25 MB and half a second.
    """
    with suppress(Exception):  # these are its private parts; if they change, the usual way still works
        context, cached = dispatcher.targetctx, dispatcher._cache
        with global_compiler_lock:
            rtsys.initialize(context)
            library, function, *rest = cached._cache_file.load(cached._index_key(signature, context.codegen()))
            (name, kind, (machine_code, _)), entry = library, function.llvm_cpython_wrapper_name
            # Of the LLVM code, Numba needs only the name of the entry point.
            names = codegen.ll.parse_assembly(f'@"{entry}" = global i8 0').as_bitcode()
            loaded = cached._impl.rebuild(context, ((name, kind, (machine_code, names)), function, *rest))
            if loaded.library.get_pointer_to_function(entry):
                dispatcher.add_overload(loaded)
    return bool(dispatcher.overloads)


def _numba_type(hint: Any) -> Any:
    if hint in (float, int, bool):
        return numba.typeof(hint())
    _, element, axes, *dense = get_args(hint)
    kind = getattr(numba.types, element) if isinstance(element, str) else numba.from_dtype(element)
    return numba.types.Array(kind, axes, "C" if dense else "A", readonly=not dense)
