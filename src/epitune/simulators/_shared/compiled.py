"""The two numba decorators of the built-in models."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function that Python calls or that allocates, and keep the machine code on disk."""
    dispatcher = numba.njit(error_model="numpy")(function)
    if not numba.config.DISABLE_JIT:
        with contextlib.suppress(RuntimeError):  # nowhere to write: compile in each process
            dispatcher.enable_caching()
            try:
                # numba watches only the function's own file, so an edit to a step elsewhere would leave stale code.
                cache, stamp = dispatcher._cache, _stamp(Path(inspect.getfile(function)).parent)
                # The tests' bounds-checked code is kept beside the ordinary code, so neither displaces the other.
                name = cache._impl.filename_base + (".checked" if numba.config.BOUNDSCHECK else "")
                cache._cache_file = type(cache._cache_file)(cache.cache_path, name, stamp)
            except (AttributeError, TypeError):  # a numba without these private names: compile in each process
                return numba.njit(error_model="numpy")(function)
            _load_without_compiler(dispatcher._cache)
    return dispatcher


def step(function: Function) -> Function:
    """Compile a part of a kernel. It cannot allocate, so arrays pass through it with no reference counting."""
    dispatcher = numba.njit(error_model="numpy", **_lean_options())(function)
    if hasattr(dispatcher, "get_call_template"):
        # Left alone, numba compiles a step again for each constant and each width of integer that it is called with.
        resolve = dispatcher.get_call_template
        dispatcher.get_call_template = lambda args, kws: resolve(tuple(map(_widened, args)), kws)
    return dispatcher


@functools.cache
def _lean_options() -> dict[str, bool]:
    """Those of the undocumented options that this numba knows. They only save time."""
    wanted = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    known = getattr(sys.modules.get("numba.core.cpu"), "CPUTargetOptions", None)
    return {name: value for name, value in wanted.items() if hasattr(known, name)}


def _load_without_compiler(cache: Any) -> None:
    """Stored code needs only numba's allocator. numba would first import its whole compiler, and SciPy."""
    try:
        from numba.core.runtime import rtsys

        initialize, load = rtsys.initialize, cache._load_overload
    except (ImportError, AttributeError):
        return

    def load_overload(signature: Any, context: Any) -> Any:
        initialize(context)
        return load(signature, context)

    cache.load_overload = load_overload


def _widened(argument: Any) -> Any:
    if isinstance(argument, numba.types.Boolean):
        return numba.boolean
    return numba.int64 if isinstance(argument, numba.types.Integer) and argument.signed else argument


@functools.cache
def _stamp(folder: Path) -> str:
    digest = hashlib.blake2b()
    for source in sorted({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")}):
        digest.update(source.read_bytes())
    return digest.hexdigest()
