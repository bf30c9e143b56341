"""Where to run a model so that an emulator learns most."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from epitune.platform.model.outputs import Floats


def space_filling(count: int, dimensions: int, seed: int, start: int = 0) -> Floats:
    """Points `start` to `start + count` of a scrambled Sobol sequence. A longer design begins with the shorter one."""
    sequence = qmc.Sobol(dimensions, rng=np.random.default_rng(seed))
    return sequence.random_base2(max(start + count - 1, 0).bit_length())[start : start + count]


def spread_out(candidates: Floats, count: int, taken: Floats | None = None) -> NDArray[np.intp]:
    """The rows of up to `count` candidates, each the farthest from those chosen before it and from `taken`."""
    gaps = np.full(len(candidates), np.inf)
    for point in () if taken is None else taken:
        gaps = np.minimum(gaps, cdist(point[None], candidates)[0])
    chosen = np.empty(min(count, len(candidates)), np.intp)
    for place in range(len(chosen)):
        chosen[place] = row = gaps.argmax()
        gaps = np.minimum(gaps, cdist(candidates[row, None], candidates)[0])
        gaps[row] = -1
    return chosen
