"""The look that all figures share, set on each figure so that Matplotlib's own settings stay the user's."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import numpy as np

from epitune import EpituneError
from epitune.report.estimates import Floats
from epitune.report.parts import Chart
from epitune.report.wording import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY)
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (7, 2)))
MARKERS = "os^Dvp"
INK, GREY, PALE = "#222222", "#777777", "#e4e4e4"

WIDTH = 7.2  # inches: the text width of a two-column journal page
SMALL, NORMAL = 8, 9
_LETTERS_AN_INCH = 13
_ROW_LABEL_WIDTH = 36


_LENT: ContextVar[Sequence[Axes]] = ContextVar("lent", default=())


@contextmanager
def drawing_on(axes: Sequence[Axes]) -> Iterator[None]:
    """Meanwhile `panels` gives the user's own axes, and the rest of their figure is left alone."""
    token = _LENT.set(axes)
    try:
        yield
    finally:
        _LENT.reset(token)


def allows(count: int) -> bool:
    """Whether a figure may have so many panels. One that is only an aid is left out if the user gave no axes for it."""
    return len(_LENT.get()) in (0, count)


def panels(count: int, columns: int, height: float, **options: Any) -> tuple[Figure, list[Axes]]:
    """`count` panels in rows of at most `columns`, each row `height` inches high."""
    if not allows(count):
        raise EpituneError(
            f"This figure has {text.counted(count, 'panel')}, but ax= has {len(_LENT.get())}. Give a list of {count} "
            "axes, or plot a part of the result: runs[['cases']], posterior.dataset.sel(parameter='beta') or "
            "sensitivity.dataset.filter_by_attrs(output='cases')."
        )
    grid = list(_LENT.get()) or _new_panels(count, columns, height, **options)
    for axes in grid:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=SMALL, length=3)
        axes.set_axisbelow(True)
        number_ticks(axes.xaxis, 6)
        number_ticks(axes.yaxis, 5)
    figure: Any = grid[0].figure.figure  # the whole figure, where the axes are in a subfigure
    return figure, grid


def _new_panels(count: int, columns: int, height: float, **options: Any) -> list[Axes]:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from epitune.report.drawing.showable import ShowableFigure

    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figure = ShowableFigure(figsize=(WIDTH if columns > 1 else 5.8, rows * height + 0.5))
    figure.set_layout_engine("constrained", w_pad=0.07, h_pad=0.06)
    FigureCanvasAgg(figure)
    grid = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for place in range(count, len(grid)):
        grid[place].remove()
        grid[place - columns].tick_params(labelbottom=True)
    return grid[:count]


def starts_a_row(axes: Axes) -> bool:
    return bool(_LENT.get()) or axes.get_subplotspec().is_first_col()  # type: ignore[union-attr]


def _inches(axes: Axes) -> tuple[float, float]:
    """The width and height of a panel with its labels."""
    figure: Any = axes.figure
    if _LENT.get():
        return axes.bbox.width / figure.dpi + 0.3, axes.bbox.height / figure.dpi + 0.5
    rows, columns = figure.axes[0].get_gridspec().get_geometry()
    return (figure.get_figwidth() - 0.6) / columns, (figure.get_figheight() - 0.5) / rows


def number_ticks(axis: Axis, most: int, whole: bool = False) -> None:
    from epitune.report.drawing.ticks import FittingTicks

    axis.set_major_locator(FittingTicks(most, whole, _tick_text))
    axis.set_major_formatter(_tick_text)


def whole_ticks(axes: Axes) -> None:
    number_ticks(axes.xaxis, 6, whole=True)


def _tick_text(value: float, _: object = None) -> str:
    if 1e6 <= abs(value) < 1e12:
        return f"{text.number(value / 1e6, 7)}M"
    return text.number(value, 7)


def log_ticks(axis: Any) -> None:
    """Plain numbers on a logarithmic axis, whose default labels are set as mathematics."""
    from matplotlib.ticker import LogLocator, NullLocator

    if axis.get_scale() == "log":
        low, high = sorted(axis.get_view_interval())
        axis.set_major_locator(
            LogLocator(
                subs=(1, 3) if high / low < 150 else (1,),
                numticks=6 if axis.axis_name == "y" or letters_across(axis.axes) > 35 else 3,
            )
        )
    else:
        axis.get_major_locator().set_params(numticks=5)
    axis.set_major_formatter(_tick_text)
    axis.set_minor_locator(NullLocator())


def letters_across(axes: Axes) -> int:
    """About how many letters fit across a panel."""
    return int(_LETTERS_AN_INCH * _inches(axes)[0])


def name_panel(axes: Axes, title: str = "", x: str = "", y: str = "", room: float = 1.0) -> None:
    """Wrap and set a panel's texts. `room` is the share of the figure's width that row labels have left."""
    width = max(int(letters_across(axes) * room), 12)
    # A title that lists settings is cut only as a last resort, since any of them may be what sets its panel apart.
    axes.set_title(text.wrapped(title, width, 3 + 2 * (title.count("=") > 1)), fontsize=NORMAL, loc="left")
    axes.set_xlabel(text.wrapped(x, width, 3), fontsize=NORMAL)
    height = min(max(int(_LETTERS_AN_INCH * (_inches(axes)[1] - 0.25)), 12), 34)
    axes.set_ylabel(text.wrapped(y, height, 3), fontsize=NORMAL)


def add_subtitle(axes: Axes, *lines: str, room: float = 1.0) -> None:
    width = max(int(letters_across(axes) * room), 12)
    lines = lines if len("; ".join(lines)) > width else ("; ".join(lines),)
    title = [axes.get_title("left"), *(text.wrapped(line, width) for line in lines)]
    axes.set_title("\n".join(filter(None, title)), fontsize=NORMAL, loc="left")


def rule(axes: Axes) -> None:
    axes.grid(axis="y", color=PALE, linewidth=0.6)


def name_shared_axes(figure: Figure, x: str, y: str) -> None:
    """Name the axes of panels that all have the same ones: x under each column, and y once."""
    if lent := _LENT.get():
        for axes in lent:
            name_panel(axes, axes.get_title("left"), x, y)
        return
    for axes in figure.axes:
        if len(figure.axes) - figure.axes.index(axes) <= axes.get_gridspec().ncols:  # type: ignore[union-attr]
            axes.set_xlabel(text.wrapped(x, int(0.85 * letters_across(axes)), 3), fontsize=NORMAL)
    name = figure.axes[0].set_ylabel if len(figure.axes) == 1 else figure.supylabel
    name(text.wrapped(y, int(_LETTERS_AN_INCH * (figure.get_figheight() - 0.6))), fontsize=NORMAL)


def row_panels(count: int, labels: Sequence[Any], row_height: float = 0.2) -> tuple[Figure, list[Axes], float]:
    """Panels side by side that share named rows, the first on top; and the `room` that the names leave."""
    from matplotlib.collections import PolyCollection

    names = [text.wrapped(name, _ROW_LABEL_WIDTH) for name in labels]
    longest = max(len(line) for name in names for line in name.split("\n"))
    row_height = max(row_height * (0.8 if len(names) > 25 else 1), 0.3 if any("\n" in name for name in names) else 0)
    columns = 2 if count == 4 or (longest > 28 and count > 3) else 3
    figure, grid = panels(count, columns, row_height * max(len(names), 3) + 0.75)
    room = 1.0 if _LENT.get() else 1 - longest / (_LETTERS_AN_INCH * 1.15 * figure.get_figwidth())
    for axes in grid:
        axes.set_ylim(len(names) - 0.4, -0.6)
        axes.set_yticks(*(range(len(names)), names) if starts_a_row(axes) else ([], []))
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
        axes.tick_params(labeltop=len(names) > 25)
        axes.grid(axis="x", color=PALE, linewidth=0.6)
        if len(names) > 6:
            stripes = [[(0, y - 0.5), (1, y - 0.5), (1, y + 0.5), (0, y + 0.5)] for y in range(0, len(names), 2)]
            shading = PolyCollection(stripes, color=GREY, alpha=0.07, linewidth=0, transform=axes.get_yaxis_transform())
            axes.add_collection(shading, autolim=False)
    return figure, grid, room


def position_ticks(axes: Axes, labels: Sequence[Any], direction: str = "x", room: float = 1.0) -> None:
    """Name positions 0, 1, 2 ... along an axis, turning or thinning the names until they fit."""
    names = [text.wrapped(text.choice(name), 24, 1) for name in labels]
    figure: Any = axes.figure
    if direction == "y":
        fit = max(int((_inches(axes)[1] - 0.6) / 0.15), 2)
        step = _round_step(len(names) / fit)
        axes.set_yticks(range(0, len(names), step), names[::step])
        return
    room *= 0.75 * letters_across(axes)
    need = len(names) * (max(map(len, names)) + 1)
    turned = need > room and isinstance(labels[0], str)
    step = _round_step((2.2 * len(names) if turned else need) / room)
    axes.set_xticks(range(0, len(names), step), names[::step], rotation=90 if turned else 0)
    if turned and not _LENT.get() and starts_a_row(axes) and axes.get_xticklabels():
        figure.set_figheight(figure.get_figheight() + max(map(len, names)) / (1.15 * _LETTERS_AN_INCH))


def _round_step(least: float) -> int:
    return next(step * 10**power for power in range(12) for step in (1, 2, 5) if step * 10**power >= least)


def along(axes: Axes, coordinate: Any, room: float = 1.0) -> Any:
    """Where a coordinate's values lie on the x axis, which is set up to suit them."""
    values = np.asarray(coordinate)
    if values.dtype.kind == "M":
        _date_ticks(axes, values, max(int(room * letters_across(axes) / 10), 2))
        return values
    if values.dtype.kind in "iuf" and np.isfinite(values).all():
        if values.dtype.kind != "f":
            whole_ticks(axes)
        return values
    position_ticks(axes, values.tolist(), room=room)
    return np.arange(len(values))


def _date_ticks(axes: Axes, dates: Any, most: int) -> None:
    """Every few days, weeks or months. Matplotlib's own choice can put the 29th against the 1st."""
    first, last = dates.min().astype("datetime64[D]"), dates.max().astype("datetime64[D]")
    days = int((last - first).astype(int))
    if step := next((step for step in (1, 2, 7, 14, 28) if days // step < most), None):
        ticks = first + np.arange(0, days + 1, step).astype("timedelta64[D]")
    else:
        day, month = np.timedelta64(1, "D"), np.timedelta64(1, "M")
        months = np.arange((first - day).astype("datetime64[M]") + month, last.astype("datetime64[M]") + month, month)
        ticks = months[:: math.ceil(len(months) / most)].astype("datetime64[D]")
    axes.set_xticks(ticks, [f"{d.day} {d:%b}" if days < 365 else f"{d:%b %Y}" for d in ticks.tolist()])


def legend(figure: Figure, entries: Sequence[tuple[Any, str]], title: str = "") -> None:
    """One key for the whole figure, below it, where it covers nothing."""
    names = [text.wrapped(name, 44) for _, name in entries]
    if lent := _LENT.get():
        lent[0].legend([handle for handle, _ in entries], names, frameon=False, fontsize=SMALL, title=title or None)
        return
    widths = [max(map(len, name.split("\n"))) + 8 for name in names]

    def fits(rows: int) -> bool:
        return sum(map(max, np.array_split(widths, math.ceil(len(names) / rows)))) <= 15 * figure.get_figwidth()

    rows = next(filter(fits, range(1, len(names))), len(names))
    figure.set_figheight(figure.get_figheight() + 0.2 * (rows + bool(title)))
    figure.legend(
        [handle for handle, _ in entries],
        names,
        loc="outside lower center",
        ncols=math.ceil(len(names) / rows),
        frameon=False,
        fontsize=SMALL,
        title=text.wrapped(title, 70) or None,
        title_fontsize=SMALL,
    )


def say(axes: Axes, message: str) -> None:
    """Explain a panel that has nothing to draw."""
    words = text.wrapped(message, int(0.7 * letters_across(axes)), 4)
    axes.text(0.5, 0.5, words, transform=axes.transAxes, ha="center", va="center", fontsize=SMALL, color=GREY)


def notice(message: str) -> Figure:
    """A figure of words alone."""
    figure, (axes,) = panels(1, 1, 1.2)
    axes.set_axis_off()
    axes.text(0.5, 0.5, text.wrapped(message, 80, 8), transform=axes.transAxes, ha="center", va="center", size=NORMAL)
    return chart("notice", figure).figure


def finite(values: Any) -> Floats:
    """Infinity as a gap in a line."""
    return np.where(np.isfinite(values), values, np.nan)


def chart(name: str, figure: Figure, *caption: str) -> Chart:
    """Finish a figure. Its texts hold users' labels, so none may be read as mathematics or TeX."""
    from matplotlib.text import Text

    owners: Sequence[Any] = _LENT.get() or [figure]
    for words in (words for owner in owners for words in owner.findobj(Text)):
        words.set_parse_math(False)
        words.set_usetex(False)
    return Chart(name, figure, text.sentences(*caption))
