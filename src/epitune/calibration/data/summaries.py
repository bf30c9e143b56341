"""The scale on which a series is compared with data."""

from __future__ import annotations

import math

import numpy as np

from epitune.platform.model.outputs import Floats


def are_counts(values: Floats) -> bool:
    return bool((values >= 0).all() and (values == np.round(values)).all())


def signed_root(values: Floats) -> Floats:
    """A scale on which counts vary about equally, whatever their size (Anscombe 1948)."""
    return np.sign(values) * (np.sqrt(np.abs(values) + 0.375) - math.sqrt(0.375))


def signed_square(roots: Floats) -> Floats:
    """The inverse of `signed_root`."""
    return np.sign(roots) * ((np.abs(roots) + math.sqrt(0.375)) ** 2 - 0.375)
