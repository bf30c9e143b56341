"""The scale on which series are emulated and compared: straight for small values, and logarithmic for large ones."""

from __future__ import annotations

import numpy as np

from epitune.calibration.data.alignment import Panel
from epitune.platform.model.outputs import Floats

# Counts below this vary about equally, so the scale is straight up to here. Other data: this many of their steps.
_STRAIGHT = 3.0
# Fewer values than this do not make a curve.
LEAST_LENGTH = 5
# A count's variance is at least this, so that a case where the runs have none cannot outweigh everything.
LEAST_COUNT_VARIANCE = 0.25
# Noise is at least this share of the data's size, and no combination is surer than this share of its parts' variances.
LEAST_NOISE, _JITTER = 1e-6, 0.002
# So many curves are given a shape. It nearly repeats their sums, so it gets more jitter. A curve's floor, as a share.
_MOST_CURVES, _SHAPE_JITTER, _FLAT = 3, 0.02, 1e-3


class Scale:
    """Sums neighbouring values into about `blocks` sums, or none, and takes their asinh.

    With `blocks`, each curve's total, middle and width follow the sums. An early or a late outbreak has the same total
    and width, which no straight combination of the sums would show. `strands` has the places of each time course's
    sums, and `series` all the places of each `Observed`.
    """

    def __init__(self, panel: Panel, blocks: int | None = None) -> None:
        size = len(panel.values)
        share = 1.0 if blocks is None else min(blocks / size, 1.0)
        parts = [np.array_split(strand, max(round(share * len(strand)), 1)) for strand in panel.strands]
        groups = [group for part in parts for group in part]
        self._order, self._starts = np.concatenate(groups), np.cumsum([0, *map(len, groups[:-1])])
        self.strands = np.split(np.arange(len(groups)), np.cumsum([len(part) for part in parts])[:-1])
        curves = [
            at
            for at in panel.strands
            if len(at) >= LEAST_LENGTH and 0 <= panel.values[at].min() < panel.values[at].max()
        ]
        self._curves = curves[:_MOST_CURVES] if blocks else []
        firsts = [group[0] for group in groups] + [at[0] for at in self._curves for _ in range(3)]
        self.size, self.series = len(firsts), [np.flatnonzero(np.isin(firsts, columns)) for columns in panel.columns]
        self._values, data = panel.values, self.sums(panel.values)
        self._units, self._least_variances = np.ones(len(groups)), np.zeros(len(groups))
        for matched, places in zip(panel.series, self.series, strict=True):
            rows = places[places < len(groups)]
            values, largest = data[rows], np.abs(data[rows]).max() or 1.0
            counts = matched.likelihood.counted or (values.min() >= 0 and not (values % 1).any())
            unit = _STRAIGHT * (1.0 if counts else np.abs(np.diff(values)).sum() / len(values) or largest)
            # A few values have no shape for a logarithm to straighten. Around its unit, asinh bends as a root does.
            self._units[rows] = unit if len(matched.values) >= LEAST_LENGTH else np.maximum(np.abs(values), unit)
            self._least_variances[rows] = LEAST_COUNT_VARIANCE if counts else (LEAST_NOISE * largest) ** 2

    def sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values[..., self._order], self._starts, axis=-1)

    def __call__(self, values: Floats) -> Floats:
        parts = [np.arcsinh(self.sums(values) / self._units)]
        for at in self._curves:
            # The floor gives a run with no cases a shape too.
            heights, steps = np.maximum(values[..., at], _FLAT * self._values[at].mean()), np.arange(len(at))
            total = heights.sum(axis=-1)
            middle = heights @ steps / total
            variance = heights @ steps**2 / total - middle**2 + 1 / 12
            parts.append(np.log(np.stack([total, middle + 1, variance], axis=-1)))
        return np.concatenate(parts, axis=-1)

    def raised(self, variances: Floats, mean: Floats) -> Floats:
        """These variances of values near `mean`, raised so that no value or combination is taken as certain."""
        sums = np.maximum(variances[: len(self._units)], self._least_variances * self.slopes(mean) ** 2)
        return np.r_[(1 + _JITTER) * sums, (1 + _SHAPE_JITTER) * variances[len(sums) :] + LEAST_NOISE**2]

    def slopes(self, values: Floats) -> Floats:
        return 1 / np.hypot(self.sums(values), self._units)

    def inverse(self, scaled: Floats) -> Floats:
        """The values, where none were summed."""
        return (np.sinh(np.clip(scaled, -300, 300)) * self._units)[..., np.argsort(self._order)]
