"""Coloured cells over two labelled axes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epitune.report.drawing import canvas
from epitune.report.estimates import Floats
from epitune.report.wording import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def limits(values: Floats) -> tuple[float, float]:
    """The ends of a colour scale for these values, never equal."""
    seen = values[np.isfinite(values)]
    low, high = (float(seen.min()), float(seen.max())) if seen.size else (0.0, 1.0)
    return (low, high) if high - low > 1e-9 * abs(high) else (low, low + (abs(low) or 1))


def cells(
    axes: Axes,
    values: Floats,
    columns: Sequence[Any],
    rows: Sequence[Any],
    scale: tuple[float, float],
    levels: Sequence[float] = (),
) -> Any:
    """Draw `values[row, column]`, with contours at any `levels`, else with the numbers where they fit.

    Cells with no finite value are grey.
    """
    axes.set_facecolor(canvas.PALE)
    image = axes.imshow(
        canvas.finite(values),
        cmap="viridis",
        vmin=scale[0],
        vmax=scale[1],
        origin="lower",
        aspect="auto",
        interpolation="none",
    )
    axes.spines[:].set_visible(False)
    axes.grid(False)
    canvas.position_ticks(axes, columns)
    canvas.position_ticks(axes, rows, "y")
    if levels:
        _contours(axes, values, levels, scale)
    elif values.size <= 64 and len(rows) <= len(axes.get_yticks()):
        _numbers(axes, values, scale)
    return image


def _numbers(axes: Axes, values: Floats, scale: tuple[float, float]) -> None:
    decimals = max(1 - math.floor(math.log10(scale[1] - scale[0])), 0)
    if np.nanmax(canvas.finite(np.abs(values)), initial=0) >= 1e12 or decimals > 5:
        numbers = [text.number(value, 2) for value in values.ravel()]
    else:
        numbers = [text.fixed(value, decimals) for value in values.ravel()]
    if values.shape[1] * (max(map(len, numbers)) + 1) <= 0.9 * canvas.letters_across(axes):
        for (row, column), shown in zip(np.ndindex(*values.shape), numbers, strict=True):
            axes.text(
                column, row, shown, ha="center", va="center", fontsize=7, color=_ink(values.item(row, column), scale)
            )


def _ink(value: float, scale: tuple[float, float]) -> str:
    return "w" if -np.inf < value < scale[0] + 0.55 * (scale[1] - scale[0]) else "k"


def contour_levels(maps: Floats) -> list[float]:
    """Levels for all of `maps[map, row, column]`; none if they are coarse, or so rough that contours would tangle."""
    from matplotlib.ticker import MaxNLocator

    if min(maps.shape[1:]) < 5 or not np.isfinite(maps).all():
        return []
    roughness = max(float(np.abs(np.diff(maps, 2, axis=axis)).mean()) for axis in (1, 2))
    levels = np.asarray(MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]).tick_values(*limits(maps)))
    return levels.tolist() if 1.5 * roughness < levels[1] - levels[0] else []


def _contours(axes: Axes, values: Floats, levels: Sequence[float], scale: tuple[float, float]) -> None:
    if inside := [level for level in levels if values.min() < level < values.max()]:
        colours = [_ink(level, scale) for level in inside]
        lines = axes.contour(values, levels=inside, colors=colours, linewidths=0.7, linestyles="solid")
        axes.clabel(lines, fmt=text.number, fontsize=7)


def colour_bar(figure: Figure, image: Any, grid: Sequence[Axes], label: str) -> None:
    height = figure.get_figheight()
    bar = figure.colorbar(image, ax=list(grid), shrink=min(1, 2.8 / height), aspect=22, pad=0.02)
    bar.set_label(text.wrapped(label, 30, 3), fontsize=canvas.NORMAL, parse_math=False, usetex=False)
    bar.ax.tick_params(labelsize=canvas.SMALL, length=2)
    bar.ax.spines[:].set_visible(False)
    canvas.number_ticks(bar.ax.yaxis, 6)
