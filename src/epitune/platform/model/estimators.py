"""Estimators of R0 for any model. Each gives one run's two counts, which `EstimatedR0(output, per=)` pools."""

from __future__ import annotations

import math
import numbers
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from epitune.platform.errors import EpituneError, show_value, whole_number

Infectors = Mapping[Any, Any] | Iterable[Any]


class Ratio(NamedTuple):
    """Sum each count over runs before dividing: a mean of single runs' ratios is biased, and 0 / 0 has none."""

    numerator: float
    denominator: float


def index_case(infectors: Infectors) -> Ratio:
    """The people whom the index cases infected, and the number of index cases.

    Args:
        infectors: Each case's infector: a mapping or pandas Series from case to infector, or a sequence in which case
            `i` was infected by case `infectors[i]`. An index case has None, NaN or -1. List every case, those who
            infected nobody too, and leave out people who were never infected.

    Examples:
        ```python
        index_case([None, 0, 0, 1])  # Ratio(numerator=2.0, denominator=1.0)
        ```
    """
    return generation_ratio(infectors, first=0)


def generation_ratio(infectors: Infectors, *, first: int = 1, last: int | None = None) -> Ratio:
    """The offspring of some generations, and the number of cases in those generations.

    The run must go on until they have stopped transmitting.

    Args:
        infectors: As for `index_case`.
        first: The first generation to count. Index cases are generation 0.
        last: The last generation to count. By default `first`.

    Examples:
        ```python
        generation_ratio([None, 0, 0, 1, 1, 2])  # Ratio(numerator=3.0, denominator=2.0)
        ```
    """
    first = whole_number("first", first, least=0)
    last = first if last is None else whole_number("last", last, least=first)
    sizes = _generation_sizes(_by_case(infectors))
    return Ratio(float(sum(sizes[first + 1 : last + 2])), float(sum(sizes[first : last + 1])))


def growth_factor(incidence: ArrayLike, *, first: int, last: int) -> Ratio:
    """New infections on days `first` + 1 to `last`, and on days `first` to `last` - 1: a day's growth, as a ratio.

    Args:
        incidence: New infections by day, from day 0. A series that ends before `last` is taken to have died out.
        first: A day after the first few generations.
        last: A day before susceptible people run short.

    Examples:
        ```python
        growth_factor([1, 2, 4, 8], first=1, last=3)  # Ratio(numerator=12.0, denominator=6.0)
        ```
    """
    first = whole_number("first", first, least=0)
    last = whole_number("last", last, least=first + 1)
    counts = _series("incidence", incidence)
    return Ratio(float(counts[first + 1 : last + 1].sum()), float(counts[first:last].sum()))


def r0_from_growth(
    factor: float, *, mean: float | None = None, sd: float | None = None, weights: ArrayLike | None = None
) -> float:
    """R0 from a daily growth factor, by the Euler-Lotka equation (Wallinga and Lipsitch 2007).

    Args:
        factor: The ratio of one day's new infections to those of the day before.
        mean: The mean of a gamma generation interval, in days.
        sd: Its standard deviation.
        weights: In place of `mean` and `sd`, for a model that moves in whole days: the relative probability of an
            interval of 0, 1, 2, ... days. The first must be 0.

    Examples:
        ```python
        r0_from_growth(1.1, mean=5, sd=2)  # 1.58
        ```
    """
    factor = _number("factor", factor)
    if weights is not None and mean is None and sd is None:
        return _r0_by_weights(factor, _series("weights", weights))
    if weights is not None or mean is None or sd is None:
        raise EpituneError("Give the generation interval either as both mean= and sd=, or as weights=.")
    mean, sd = _number("mean", mean), _number("sd", sd)
    if mean == 0:
        raise EpituneError("The mean of the generation interval must be above 0.")
    if factor == 0:
        return 0.0
    rate, scale = math.log(factor), sd**2 / mean
    if rate * scale <= -1:  # cases fall as fast as the interval's own tail, as with no transmission at all
        return 0.0
    with np.errstate(over="ignore"):
        return float(np.exp(mean * (math.log1p(rate * scale) / scale if scale > 1e-100 else rate)))


def _r0_by_weights(factor: float, weights: NDArray[np.float64]) -> float:
    if not weights.any():
        raise EpituneError("weights must give some generation interval a chance above 0.")
    if weights[0] > 0:
        raise EpituneError(
            f"weights starts at day 0, which must have no weight, but it has {weights[0]:.6g}. "
            "If yours start at day 1, put a 0 in front."
        )
    days = np.flatnonzero(weights)
    with np.errstate(divide="ignore", over="ignore"):
        return float(weights.sum() / (weights[days] @ np.float64(factor) ** -days))


def _by_case(infectors: Any) -> dict[Any, Any]:
    if getattr(infectors, "ndim", 1) != 1 or isinstance(infectors, str) or not isinstance(infectors, Iterable):
        raise EpituneError(f"infectors must give one infector for each case, but it is {show_value(infectors)}.")
    if not hasattr(infectors, "items"):
        return dict(enumerate(infectors.tolist() if isinstance(infectors, np.ndarray) else infectors))
    pairs = list(infectors.items())
    if len(by_case := dict(pairs)) < len(pairs):
        repeated = Counter(case for case, _ in pairs).most_common(1)[0][0]
        raise EpituneError(f"infectors lists the case {repeated!r} more than once. Give each infection its own label.")
    return by_case


def _generation_sizes(infector_of: dict[Any, Any]) -> list[int]:
    generation, offspring = [], defaultdict(list)
    for case, infector in infector_of.items():
        if _is_missing(infector):
            generation.append(case)
        elif getattr(infector, "__hash__", None) and infector in infector_of:
            offspring[infector].append(case)
        elif isinstance(infector, numbers.Real) and infector == -1:
            generation.append(case)
        else:
            raise EpituneError(
                f"The case {case!r} has the infector {show_value(infector)}, who is not among the cases. "
                "List every case, with None or -1 as the infector of an index case."
            )
    sizes = []
    while generation:
        sizes.append(len(generation))
        generation = [child for case in generation for child in offspring.pop(case, ())]
    if offspring:
        raise EpituneError(
            f"The infectors of the case {next(iter(offspring))!r} lead round in a circle, not to an index case. "
            "Give an index case None or -1 as its infector, and each reinfection a label of its own."
        )
    return sizes


def _is_missing(infector: Any) -> bool:
    if isinstance(infector, float | np.floating):
        return math.isnan(infector)
    return infector is None or type(infector).__name__ == "NAType"  # pandas.NA, without importing pandas


def _series(name: str, values: Any) -> NDArray[np.float64]:
    try:
        series = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        series = np.empty(())
    if series.ndim != 1:
        raise EpituneError(f"{name} must be a series of one number a day, but it is {show_value(values)}.")
    wrong = np.flatnonzero(~(np.isfinite(series) & (series >= 0)))
    if wrong.size:
        raise EpituneError(f"{name} must be finite and at least 0, but on day {wrong[0]} it is {series[wrong[0]]:.6g}.")
    return series


def _number(name: str, value: Any) -> float:
    if not (isinstance(value, numbers.Real) and 0 <= float(value) < math.inf):
        raise EpituneError(f"{name} must be a finite number of at least 0, but it is {show_value(value)}.")
    return float(value)
