"""Notices a model whose replicates are not what it declares: all identical, or random though called deterministic."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats
from epitune.platform.model.simulator import Simulator
from epitune.platform.storage.aligned import Aligned
from epitune.platform.storage.selection import Selection

# Small counts can agree by chance: eight Poisson draws with mean 2 do so once in 16,000.
_FEWEST_AGREEMENTS_OF_COUNTS = 7
# A series of an outbreak that died out holds its first cases, zero, and perhaps one more value.
_MOST_VALUES_OF_A_FIZZLE = 3
# A model that draws can have a certain outcome, such as that all are infected, but hardly this many different ones.
_FEWEST_OUTCOMES_DESPITE_DRAWS = 3
_ENOUGH_AGREEMENTS = 1000
_BLOCK_VALUES = 1 << 20


class ReplicateCheck:
    """The evidence on one model over a step. It stops reading once two replicates of a point have differed."""

    def __init__(self, model: Simulator) -> None:
        self._model = model
        self._differ = self._drew = False
        self._has_a_curve = self._has_a_flat_series = self._has_fractions = False
        self._agreements = 0
        self._outcomes: dict[str, set[float]] = {}

    def add(self, selection: Selection, counts: Sequence[int] | np.ndarray) -> None:
        """`counts` gives the number of rows of each point."""
        self._drew = self._drew or selection.drew
        settled = self._differ or (self._agreements >= _ENOUGH_AGREEMENTS and self._are_identical())
        if self._model.deterministic or settled or selection.rows == len(counts):
            return
        finished = selection.finished(0, selection.rows)
        repeats = finished & np.roll(finished, 1)  # rows that follow another of the same point
        repeats[(np.cumsum(counts) - counts)[np.asarray(counts) > 0]] = False
        if not repeats.any():
            return
        try:
            outputs = Aligned(self._model, selection, selection.kept)
            first = int(np.argmax(repeats))  # the first two replicates of a point nearly always settle it
            spans = itertools.product([range(first - 1, first + 1), range(selection.rows)], outputs.outputs)
            # The series that were dropped may be the ones that vary.
            self._differ = (self._drew and len(outputs.outputs) < len(selection.outputs)) or any(
                self._differs(outputs, name, rows, repeats) for rows, name in spans
            )
        except EpituneError:  # replicates whose labels cannot be aligned are not alike
            self._differ = True
        self._agreements += int(repeats.sum())

    @property
    def warning(self) -> str:
        name = self._model.name
        if self._model.deterministic and self._drew:
            return (
                f"{name} is declared deterministic=True, but it draws from its random generator. Each point got one "
                "run, so the results show none of its stochastic variation. Remove the declaration if there is any."
            )
        if self._are_identical():
            return (
                f"The replicates of {name} are identical, so the results show no stochastic variation. If the model is "
                "random, it ignores the seed that it is given: draw from its rng, or name the argument or path that "
                "takes its seed by epitune.simulator(..., seed='rand_seed'). If it is not, declare "
                "deterministic=True, and each point will cost one run."
            )
        return ""

    def _differs(self, outputs: Aligned, name: str, rows: range, repeats: np.ndarray) -> bool:
        step = max(_BLOCK_VALUES // max(math.prod(outputs.layout(name).shape), 1), 1)
        for start in rows[:-1:step]:
            block = outputs.read(name, start, min(start + step + 1, rows.stop))
            block = block.reshape(len(block), block[0].size)
            is_repeat = repeats[start + 1 : start + len(block)]
            if (block[1:].view(np.int64) != block[:-1].view(np.int64)).any(axis=1)[is_repeat].any():
                return True
            is_second = is_repeat & ~repeats[start : start + len(block) - 1]
            self._describe(name, block[1:][is_second])
        return False

    def _describe(self, name: str, rows: Floats) -> None:
        rows = np.where(np.isfinite(rows), rows, 0.0)
        values = 1 + np.count_nonzero(np.diff(np.sort(rows, axis=1), axis=1), axis=1).max(initial=0)
        self._has_a_curve |= bool(values > _MOST_VALUES_OF_A_FIZZLE)
        self._has_a_flat_series |= bool(values <= _MOST_VALUES_OF_A_FIZZLE < rows.shape[1])
        self._has_fractions |= bool((rows % 1).any())
        largest = np.unique(np.abs(rows).max(axis=1, initial=0.0))[-_FEWEST_OUTCOMES_DESPITE_DRAWS:]
        self._outcomes.setdefault(name, set()).update(largest.tolist())

    def _are_identical(self) -> bool:
        if self._differ or not self._agreements or not self._outcomes:
            return False
        many_outcomes = max(map(len, self._outcomes.values())) >= _FEWEST_OUTCOMES_DESPITE_DRAWS
        fizzled = not self._has_a_curve and (
            self._has_a_flat_series or all(outcomes <= {0, 1} for outcomes in self._outcomes.values())
        )
        if self._drew and (fizzled or not many_outcomes):
            return False
        if fizzled and not many_outcomes:
            return False
        return self._has_a_curve or self._has_fractions or self._agreements >= _FEWEST_AGREEMENTS_OF_COUNTS
