"""`sampler=`: makes a user's Optuna sampler choose the same trials in every replay, or says that it does not."""

from __future__ import annotations

import copy
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, QMCSampler

from epitune.platform.errors import EpituneError, warn

_GENERATORS = (np.random.RandomState, np.random.Generator, random.Random)
_TRIALS_COMPARED = 4


def require_sampler(sampler: Any) -> None:
    if not isinstance(sampler, BaseSampler | None):
        raise EpituneError(
            f"sampler= must be an Optuna sampler, such as optuna.samplers.TPESampler(), but it is {sampler!r:.80}."
        )


@contextmanager
def repeatable(sampler: BaseSampler | None, seed: int, space: dict[str, BaseDistribution]) -> Iterator[None]:
    """The sampler works on seeded copies of its generators and caches, and gets its own back afterwards."""
    if sampler is None:
        yield
        return
    own = {name: part for name, part in vars(sampler).items() if name == "_seed" or _is_state(part)}
    vars(sampler).update(copy.deepcopy(own))
    try:
        _seed(sampler, seed)
        if not _is_optunas(sampler) and not _repeats(sampler, space):
            warn(
                f"sampler={type(sampler).__name__} chooses other trials each time, so this calibration will not repeat "
                "and cannot reuse its runs. Keep its random generator in an attribute, where the study can seed it."
            )
        yield
    finally:
        vars(sampler).update(own)


def _is_optunas(part: object) -> bool:
    return type(part).__module__.startswith("optuna.")


def _is_state(part: object) -> bool:
    return isinstance(part, (BaseSampler, *_GENERATORS)) or _is_optunas(part)


def _seed(sampler: BaseSampler, seed: int) -> None:
    """Optuna has no public way to seed a sampler. A bare generator does not show whether it had a seed, so gets one."""
    # With no seed, QMCSampler draws one of 64 bits; Optuna's own seeds have 32.
    if isinstance(sampler, QMCSampler) and sampler._seed >= 2**32:
        sampler._seed = seed
    for name, part in vars(sampler).items():
        if isinstance(part, BaseSampler):
            _seed(part, seed)
        elif isinstance(part, np.random.Generator):
            setattr(sampler, name, np.random.default_rng(seed))
        elif isinstance(part, np.random.RandomState | random.Random):
            part.seed(seed)
        elif type(part).__name__ == "LazyRandomState" and getattr(part, "_rng", True) is None:
            part.rng.seed(seed)


def _repeats(sampler: BaseSampler, space: dict[str, BaseDistribution]) -> bool:
    try:
        studies = [optuna.create_study(sampler=copy.deepcopy(sampler)) for _ in range(2)]
        first, second = ([study.ask(space).params for _ in range(_TRIALS_COMPARED)] for study in studies)
    except Exception:  # one that cannot be copied, or needs finished trials, may still serve
        return True
    return first == second
