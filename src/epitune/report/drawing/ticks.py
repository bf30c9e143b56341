"""Round ticks, as many as their labels leave room for. Importing this imports Matplotlib."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from matplotlib.ticker import Locator, MaxNLocator

_LETTER_WIDTH = 0.07  # inches


class FittingTicks(Locator):
    """Decides at drawing time, when the panel's width and the numbers' length are both known."""

    def __init__(self, most: int, whole: bool, label: Callable[[float], str]) -> None:
        self._label = label
        self._choices = [
            MaxNLocator(bins, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1 if whole else min(bins, 3))
            for bins in range(most, 0, -1)
        ]

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        width = axis.axes.bbox.width / axis.axes.figure.dpi
        crowded: Any = ()
        for choice in self._choices:
            ticks = choice.tick_values(low, high)
            slack = 1e-9 * (high - low)
            ticks = ticks[(ticks >= low - slack) & (ticks <= high + slack)]
            if len(ticks) < 2 <= len(crowded):  # one tick gives no scale
                return crowded[[0, -1]]
            if axis.axis_name == "y" or len(ticks) < 2:
                break
            crowded = ticks
            letters = max(len(self._label(tick)) for tick in ticks)
            if (ticks[1] - ticks[0]) / (high - low) * width >= _LETTER_WIDTH * (letters + 1.5):
                break
        return ticks
