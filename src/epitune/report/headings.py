"""Headings that tell a page's steps apart."""

from __future__ import annotations

import collections
from collections.abc import Callable, Sequence

from epitune.report.provenance import Origin

_MOST_SETTINGS = 2


def of_steps(origins: Sequence[Origin], titles: Sequence[str]) -> list[str]:
    """The user's name for each, or else its title. Those that are alike get whatever differs between them."""
    headings = [origin.own_heading or title for origin, title in zip(origins, titles, strict=True)]
    aside: list[list[str]] = [[] for _ in headings]
    details: list[Callable[[Origin, Sequence[Origin]], str]] = [_model, _settings, _size, _seed, _order]
    for detail in details:
        alike = collections.defaultdict(list)
        for place, heading in enumerate(headings):
            alike[(heading, *aside[place])].append(place)
        for places in alike.values():
            found = [detail(origins[place], [origins[other] for other in places]) for place in places]
            for place, words in zip(places, found, strict=True):
                aside[place] += [words] * (len(set(found)) > 1 and bool(words))
    return [
        f"{heading} ({'; '.join(more)})" if more else heading for heading, more in zip(headings, aside, strict=True)
    ]


def _model(step: Origin, _: Sequence[Origin]) -> str:
    return step.glossary.model.removeprefix("the ")


def _settings(step: Origin, alike: Sequence[Origin]) -> str:
    differing = {
        name: value
        for name, value in step.parameters.items()
        if isinstance(value, str | float | int) and any(other.parameters.get(name) != value for other in alike)
    }
    return step.glossary.settings(dict(list(differing.items())[:_MOST_SETTINGS]))


def _size(step: Origin, _: Sequence[Origin]) -> str:
    return step.size


def _seed(step: Origin, _: Sequence[Origin]) -> str:
    return f"seed {step.seed}"


def _order(step: Origin, alike: Sequence[Origin]) -> str:
    return f"{next(place for place, other in enumerate(alike, 1) if other is step)} of {len(alike)}"
