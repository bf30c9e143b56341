"""BLAS orders its sums by the number of threads, so the same bits on any machine's cores need one thread."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  SciPy's own BLAS must be loaded before the controller looks for libraries.
from threadpoolctl import ThreadpoolController

_controller = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Run a block, or a decorated function, with BLAS on one thread."""
    with _controller().limit(limits=1, user_api="blas"):
        yield
