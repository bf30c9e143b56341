"""numba's disk cache: it is never stale, and a machine's processes take turns, so one compiles and the others load.

This uses private names of numba's. Where one is missing, numba behaves as it would without Epitune, except that a
kernel whose cache could be stale is compiled afresh.
"""

from __future__ import annotations

import contextlib
import fcntl
import functools
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import IO, Any

from epitune.platform.garbage import collecting_seldom

# What the use of a private name raises once numba has changed it.
_CHANGED = (AttributeError, TypeError)
# Cache folders in which this process is compiling. A kernel compiles those it calls, so the lock must nest.
_compiling_in: set[str] = set()


def share_compilation() -> None:
    """Takes effect if numba is loaded. It wraps `Dispatcher.compile`, which loads or else compiles and saves."""
    module: Any = sys.modules.get("numba.core.dispatcher")
    if hasattr(getattr(module, "Dispatcher", None), "compile") and not hasattr(
        module.Dispatcher.compile, "takes_turns"
    ):
        module.Dispatcher.compile = _taking_turns(module.Dispatcher.compile)


def may_compile(kernels: Iterable[Any]) -> bool:
    """Whether any of these kernels is meant to be cached on disk but is not there yet."""
    with contextlib.suppress(*_CHANGED):
        return any(not kernel._cache._cache_file._load_index() for kernel in kernels if is_cached(kernel))
    return False


def is_cached(kernel: Any) -> bool:
    return bool(getattr(getattr(kernel, "stats", None), "cache_path", None))


def restamp(kernel: Any, stamp: Any) -> None:
    """Keep the kernel's code on disk only while `stamp` holds. numba watches the kernel's own file and no other."""
    try:
        cache = kernel._cache
        cache._cache_file = type(cache._cache_file)(cache.cache_path, f"{cache._impl.filename_base}.epitune", stamp)
    except _CHANGED:
        kernel.recompile()  # which empties its cache


def kernel_reduced(kernel: Any, content: bytes) -> Any:
    """How to pickle a kernel. numba would give a worker back the one that it compiled before a global changed."""
    try:
        states = kernel._reduce_states()
        states["uuid"] = f"{states['uuid']}-{content.hex()}"
        return rebuilt_kernel, (type(kernel), states, content if is_cached(kernel) else None)
    except (*_CHANGED, KeyError):
        return _jitted, (kernel.py_func, kernel.targetoptions)


def jitclass_definition(value: Any) -> tuple[type, dict[str, Any]] | None:
    """The plain class and the types of its fields, if this is a compiled class. numba cannot pickle one."""
    with contextlib.suppress(*_CHANGED):
        if type(value).__name__ == "JitClassType":
            return value.__base__, dict(value.class_type.struct)
    return None


def rebuilt_jitclass(plain: type, fields: dict[str, Any]) -> Any:
    from numba.experimental import jitclass

    return jitclass(plain, fields)


def _jitted(function: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    import numba

    return numba.jit(**options)(function)


def rebuilt_kernel(dispatcher_class: Any, states: Mapping[str, Any], stamp: Any) -> Any:
    """Unpickle a kernel with its `cache=True`, which numba drops. A `stamp` of None means that it had none."""
    if stamp is None:
        return dispatcher_class._rebuild(**states)
    kernel = dispatcher_class._rebuild(**{**states, "sigs": [], "can_compile": True})
    with contextlib.suppress(RuntimeError):  # no source file or no writable folder
        kernel.enable_caching()
        restamp(kernel, stamp)
    share_compilation()
    for signature in states["sigs"]:
        kernel.compile(signature)
    return kernel


def _taking_turns(compile_: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(compile_)
    def compile_in_turn(dispatcher: Any, signature: Any) -> Any:
        folder = getattr(getattr(dispatcher, "_cache", None), "cache_path", None)
        if folder is None or _compiling_in or (lock := _open_lock(folder)) is None:
            return compile_(dispatcher, signature)
        with lock, collecting_seldom():
            _take(lock, fcntl.LOCK_SH)
            if not _is_stored(dispatcher, signature):
                _take(lock, fcntl.LOCK_UN)
                _take(lock, fcntl.LOCK_EX)
                if _is_stored(dispatcher, signature):  # another process has just compiled it
                    _take(lock, fcntl.LOCK_SH)
            _compiling_in.add(folder)
            try:
                return compile_(dispatcher, signature)
            finally:
                _compiling_in.discard(folder)

    compile_in_turn.takes_turns = True  # type: ignore[attr-defined]
    return compile_in_turn


def _is_stored(dispatcher: Any, signature: Any) -> bool:
    with contextlib.suppress(*_CHANGED):
        cache = dispatcher._cache
        return cache._index_key(signature, dispatcher.targetctx.codegen()) in cache._cache_file._load_index()
    return False


def _open_lock(folder: str) -> IO[str] | None:
    try:
        return Path(folder, "epitune-compile.lock").open("a+")
    except OSError:
        return None


def _take(lock: IO[str], kind: int) -> None:
    try:
        fcntl.flock(lock, kind)
    except OSError:  # a file system without locks
        return
