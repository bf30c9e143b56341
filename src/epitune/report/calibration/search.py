"""How a fit was found: the response to one parameter, or the trials over several, and the targets that it met."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from epitune.report.calibration.layout import Fit, Parameter, Target
from epitune.report.drawing import canvas
from epitune.report.estimates import NORMAL_95
from epitune.report.parts import Chart
from epitune.report.wording import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PARAMETERS = 9
_MOST_TRIALS = 400


def charts(fit: Fit) -> Iterator[Chart]:
    if len(fit.parameters) == len(fit.targets) == 1 and fit.loss is None:
        yield _response(fit.parameters[0], fit.targets[0])
        return
    if fit.targets:
        yield _targets(fit)
    if fit.parameters and (fit.targets or fit.loss is not None) and np.isfinite(fit.misses()).any():
        yield _trials(fit)
        if len(ranged := [each for each in fit.undetermined if not each.choices]) > 1:
            yield _solutions(fit, *ranged[:2])


def _response(parameter: Parameter, target: Target) -> Chart:
    close_up = _close_up(parameter, target) if canvas.allows(2) else None
    figure, grid = canvas.panels(2 if close_up else 1, 2, 2.7)
    for axes, title in zip(grid, ("The range searched", "Near the fit"), strict=False):
        key = _draw_response(axes, parameter, target, joined=axes is grid[0])
        canvas.name_panel(axes, title if close_up else "", parameter.term.axis, target.term.axis)
    _parameter_axis(grid[0], parameter)
    if close_up:
        grid[1].set(xlim=close_up[0], ylim=close_up[1])
        canvas.number_ticks(grid[1].xaxis, 4)
    canvas.legend(figure, key)
    return canvas.chart(
        "response",
        figure,
        f"{target.term.label} against {parameter.term.words}.",
        "Each point is the estimate at one trial value, with its 95% confidence interval." if target.is_noisy else "",
    )


def _close_up(parameter: Parameter, target: Target) -> tuple[Any, Any] | None:
    """Limits that hold the fit, the check and the nearest trials, unless the whole range already shows them well."""
    known = np.isfinite(target.means)
    if parameter.scale == "choice" or not target.is_noisy or known.sum() < 4:
        return None
    nearest = np.argsort(np.abs(parameter.tried[known] - parameter.estimate))[:4]
    tried, means, errors = (part[known][nearest] for part in (parameter.tried, target.means, target.errors))
    xs = np.array([*tried, parameter.low, parameter.high])
    ys = np.array([*(means - NORMAL_95 * errors), *(means + NORMAL_95 * errors), target.low, target.high])
    ys = np.append(ys, [target.value - target.tolerance, target.value + target.tolerance])
    xs, ys = xs[np.isfinite(xs)], ys[np.isfinite(ys)]
    if not 0 < np.ptp(xs) < 0.6 * np.ptp(parameter.tried):
        return None
    x_limits, y_limits = ((part.min() - 0.1 * np.ptp(part), part.max() + 0.1 * np.ptp(part)) for part in (xs, ys))
    return x_limits, y_limits


def _draw_response(axes: Axes, parameter: Parameter, target: Target, joined: bool) -> list[tuple[Any, str]]:
    order = np.argsort(parameter.tried)
    tried, means, margins = parameter.tried[order], canvas.finite(target.means[order]), NORMAL_95 * target.errors[order]
    low, high = target.value - target.tolerance, target.value + target.tolerance
    wanted = (
        axes.axhspan(low, high, color=canvas.GREEN, alpha=0.2, linewidth=0),
        axes.axhline(target.value, color=canvas.GREEN, linewidth=0.9),
    )
    fitted = _mark_fit(axes, parameter)
    axes.vlines(tried, means - margins, means + margins, color=canvas.BLUE, linewidth=0.9)
    style = "o-" if joined and not parameter.choices else "o"
    (trials,) = axes.plot(tried, means, style, color=canvas.BLUE, markersize=3, linewidth=0.6)
    axes.vlines(parameter.estimate, target.low, target.high, color=canvas.INK, linewidth=1.4, zorder=3)
    (check,) = axes.plot(parameter.estimate, target.achieved, "D", color=canvas.INK, markersize=4, zorder=3)
    return [
        (trials, "Trials"),
        (wanted, "Target and tolerance"),
        (fitted, "Fit" if parameter.is_exact else "Fit and 95% interval"),
        (check, "Check on fresh seeds" if target.is_noisy else "Value at the fit"),
    ]


def _mark_fit(axes: Axes, parameter: Parameter) -> Any:
    low, high = np.clip([parameter.low, parameter.high], parameter.range_low, parameter.range_high)
    line = axes.axvline(parameter.estimate, color=canvas.VERMILION, linestyle="--", linewidth=1)
    return line if parameter.is_exact else (axes.axvspan(low, high, color=canvas.VERMILION, alpha=0.15, lw=0), line)


def _parameter_axis(axes: Axes, parameter: Parameter) -> None:
    if parameter.choices:
        canvas.position_ticks(axes, parameter.choices)
    elif parameter.scale == "log":
        axes.set_xscale("log")
        canvas.log_ticks(axes.xaxis)


def _targets(fit: Fit) -> Chart:
    names = [f"{target.term.label} = {text.number(target.value, 6)}" for target in fit.targets]
    figure, (axes,), room = canvas.row_panels(1, names, 0.28)
    rows = np.arange(len(names))
    middle, low, high = np.transpose(
        [(np.array([t.achieved, t.low, t.high]) - t.value) / t.tolerance for t in fit.targets]
    )
    band = axes.axvspan(-1, 1, color=canvas.GREEN, alpha=0.2, linewidth=0)
    axes.axvline(0, color=canvas.GREEN, linewidth=0.9)
    bars = axes.hlines(rows, low, high, color=canvas.INK, linewidth=1.4)
    (dots,) = axes.plot(middle, rows, "D", color=canvas.INK, markersize=4)
    axes.update_datalim([(-1.5, 0), (1.5, 0)])
    axes.autoscale_view(scaley=False)
    canvas.name_panel(axes, x="Distance from the target (in tolerances)", room=room)
    noisy = any(target.is_noisy for target in fit.targets)
    canvas.legend(figure, [(band, "Within tolerance"), ((bars, dots), "Achieved" + ", with its 95% CI" * noisy)])
    return canvas.chart("targets", figure, f"How nearly each target is met at the fit{', on fresh seeds' * noisy}.")


def _trials(fit: Fit) -> Chart:
    parameters, misses = fit.parameters[:_MOST_PARAMETERS], fit.misses()
    usable = np.flatnonzero(np.isfinite(misses))
    drawn = usable[np.linspace(0, len(usable) - 1, min(len(usable), _MOST_TRIALS)).astype(int)]
    figure, grid = canvas.panels(len(parameters), 3, 2.3, sharey=True)
    for axes, parameter in zip(grid, parameters, strict=True):
        (dots,) = axes.plot(parameter.tried[drawn], misses[drawn], ".", color=canvas.BLUE, alpha=0.5, markersize=4)
        fitted = _mark_fit(axes, parameter)
        _parameter_axis(axes, parameter)
        canvas.name_panel(axes, x=parameter.term.axis, y=_misfit(fit) * canvas.starts_a_row(axes))
    if fit.loss is None:
        grid[0].set_yscale("log")
        canvas.log_ticks(grid[0].yaxis)
    canvas.legend(
        figure,
        [(dots, "Trials"), (fitted, "Fit" if all(p.is_exact for p in parameters) else f"Fit and {fit.interval_name}")],
    )
    return canvas.chart(
        "trials",
        figure,
        "The misfit of each trial, on a log scale. A sharp dip marks a well determined parameter.",
        f"{len(drawn):,} of the {len(usable):,} trials are drawn." if len(drawn) < len(usable) else "",
        f"Only the first {len(parameters)} parameters are drawn." if len(parameters) < len(fit.parameters) else "",
    )


def _misfit(fit: Fit) -> str:
    return "Misfit (in tolerances)" if fit.loss is None else "Log of the misfit"


def _solutions(fit: Fit, across: Parameter, up: Parameter) -> Chart:
    """The ridge along which two undetermined parameters trade off."""
    misses = fit.misses()
    usable = np.flatnonzero(np.isfinite(misses))
    best = usable[np.argsort(misses[usable])[: max(len(usable) // 5, 1)]]
    figure, (axes,) = canvas.panels(1, 1, 3.0)
    (others,) = axes.plot(across.tried[usable], up.tried[usable], ".", color=canvas.GREY, alpha=0.35, markersize=4)
    (nearest,) = axes.plot(across.tried[best], up.tried[best], "o", color=canvas.BLUE, markersize=3.5)
    (fitted,) = axes.plot(across.estimate, up.estimate, "D", color=canvas.VERMILION, markersize=6)
    _parameter_axis(axes, across)
    if up.scale == "log":
        axes.set_yscale("log")
        canvas.log_ticks(axes.yaxis)
    canvas.name_panel(axes, x=across.term.axis, y=up.term.axis)
    canvas.legend(figure, [(nearest, "Best fifth of the trials"), (others, "Other trials"), (fitted, "Fit")])
    caption = "Trials of two parameters that are undetermined. The fit is one of many solutions along the best trials."
    return canvas.chart("solutions", figure, caption)
