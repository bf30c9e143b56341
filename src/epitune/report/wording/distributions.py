"""How an input was varied, which results store as SciPy would write it, in a reader's words."""

from __future__ import annotations

import re

from epitune.report.wording import text

_NUMBER = r"-?(?:\d+\.?\d*(?:e[-+]\d+)?|inf)"
_ARGUMENT = rf"(?:\w+=)?{_NUMBER}"
_CALL = re.compile(rf"\b([a-z_\d]+)\(((?:{_ARGUMENT}(?:, {_ARGUMENT})*)?)\)")
_FAMILIES = {
    "binom": "binomial",
    "expon": "exponential",
    "geom": "geometric",
    "halfnorm": "half-normal",
    "lognorm": "log-normal",
    "loguniform": "log-uniform",
    "nbinom": "negative binomial",
    "norm": "normal",
    "poisson": "Poisson",
    "randint": "uniform",
    "reciprocal": "log-uniform",
    "t": "Student's t",
    "triang": "triangular",
    "truncnorm": "truncated normal",
    "weibull_min": "Weibull",
}


def in_words(stored: str) -> str:
    """ "lognorm(0.5, scale=4)" is "log-normal, median 4, central 95% 1.5 to 10.7"."""
    if re.match(rf"{_NUMBER} to {_NUMBER}", stored):
        return f"uniform, {stored}"
    if stored.startswith("one of "):
        return "one of " + ", ".join(map(text.choice, stored.removeprefix("one of ").split(", ")))
    return _CALL.sub(_described, stored)


def _described(call: re.Match[str]) -> str:
    from scipy import stats

    family = getattr(stats, call[1], None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        return call[0]
    given = [argument.rpartition("=") for argument in filter(None, call[2].split(", "))]
    try:
        frozen = family(*(float(v) for key, _, v in given if not key), **{key: float(v) for key, _, v in given if key})
    except TypeError:  # the user's own distribution, with the name of one of SciPy's
        return call[0]
    name = _FAMILIES.get(call[1], call[1])
    if name.endswith("uniform"):
        return f"{name}, {' to '.join(text.number(float(end), 6) for end in frozen.support())}"
    median, low, high = (text.number(value) for value in frozen.ppf([0.5, 0.025, 0.975]).tolist())
    return f"{name}, median {median}, central 95% {low} to {high}"
