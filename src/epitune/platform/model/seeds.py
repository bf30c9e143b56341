"""Random streams. A replicate's seed follows from the study's seed, a stream label and its number alone."""

from __future__ import annotations

import functools
import hashlib
import importlib.machinery
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epitune.platform.errors import EpituneError

_LOW_32 = 0xFFFFFFFF


def stream_key(study_seed: int, stream: str) -> int:
    """64 bits that stand for one family of replicates."""
    return int.from_bytes(hashlib.blake2b(f"{study_seed}/{stream}".encode(), digest_size=8).digest(), "little")


def replicate_seeds(key: int | NDArray[np.uint64], replicates: range | NDArray[np.int64]) -> NDArray[np.int64]:
    """The seeds that `Simulator.run` takes: SplitMix64 (Steele, Lea and Flood 2014), cut to 63 bits."""
    numbers = np.arange(replicates.start, replicates.stop) if isinstance(replicates, range) else replicates
    state = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15) + np.asarray(key, np.uint64)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((state ^ (state >> np.uint64(31))) >> np.uint64(1)).astype(np.int64)


def seed_everything(seed: int) -> np.random.Generator:
    """The replicate's generator. The global ones of NumPy, Python and numba each get a stream of their own."""
    folded = (seed ^ (seed >> 32)) & _LOW_32
    np.random.seed(folded)
    random.seed(seed)
    if "numba" in sys.modules:
        _seed_numba(folded)
    else:
        _on_import.expect(folded)
    return np.random.Generator(np.random.PCG64(seed))


def _seed_numba(folded: int) -> None:
    numpy_seed, python_seed = folded ^ 0x5BD1E995, folded ^ 0x27D4EB2F
    try:
        helpers = sys.modules["numba._helperlib"]
        helpers.rnd_seed(helpers.rnd_get_np_state_ptr(), numpy_seed)
        helpers.rnd_seed(helpers.rnd_get_py_state_ptr(), python_seed)
    except (KeyError, AttributeError, TypeError):
        _compiled_seeding()(numpy_seed, python_seed)


@functools.cache
def _compiled_seeding() -> Callable[[int, int], None]:
    """numba's public way to the same streams. It costs each process a compilation."""
    import numba

    def seed_both(numpy_seed: int, python_seed: int) -> None:
        np.random.seed(numpy_seed)
        random.seed(python_seed)

    try:
        return numba.njit("void(int64, int64)")(seed_both) if not numba.config.DISABLE_JIT else lambda *_: None
    except Exception as error:
        raise EpituneError(
            f"Epitune cannot seed the generators of numba {numba.__version__}, so runs would not repeat: {error}\n"
            "Install numba 0.68, which is known to work."
        ) from None


class _SeedingOnImport:
    """A finder, first on `sys.meta_path`, that seeds numba if a replicate is the first to import it."""

    def __init__(self) -> None:
        self._folded: int | None = None

    def expect(self, folded: int) -> None:
        if self._folded is None:
            sys.meta_path.insert(0, self)
        self._folded = folded

    def forget(self) -> None:
        if self in sys.meta_path:
            sys.meta_path = [finder for finder in sys.meta_path if finder is not self]
        self._folded = None

    def find_spec(self, name: str, *_: Any) -> Any:
        if name != "numba" or (folded := self._folded) is None:
            return None
        # Staying on the path lets a later import be seeded, if this was only a look at whether numba is installed.
        if (spec := importlib.machinery.PathFinder.find_spec(name)) is not None:
            loader: Any = spec.loader
            load = loader.exec_module

            def load_and_seed(module: Any) -> None:
                load(module)
                _seed_numba(folded)

            loader.exec_module = load_and_seed
        return spec


_on_import = _SeedingOnImport()


@contextmanager
def global_generators_restored() -> Iterator[None]:
    """Keep replicates that run in the user's process from changing what the user's own code draws next."""
    numpy_state: Any = np.random.get_state(legacy=False)
    if "key" in numpy_state["state"]:  # NumPy reads a list back three times faster than an array
        numpy_state["state"]["key"] = numpy_state["state"]["key"].tolist()
    python_state = random.getstate()
    try:
        yield
    finally:
        _on_import.forget()
        np.random.set_state(numpy_state)
        random.setstate(python_state)
