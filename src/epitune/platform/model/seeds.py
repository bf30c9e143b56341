"""Random streams. A replicate's seed follows from the study's seed, a stream label and its number alone."""

from __future__ import annotations

import hashlib
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
    if helpers := sys.modules.get("numba._helperlib"):
        helpers.rnd_seed(helpers.rnd_get_np_state_ptr(), folded ^ 0x5BD1E995)
        helpers.rnd_seed(helpers.rnd_get_py_state_ptr(), folded ^ 0x27D4EB2F)
    return np.random.Generator(np.random.PCG64(seed))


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
        np.random.set_state(numpy_state)
        random.setstate(python_state)
