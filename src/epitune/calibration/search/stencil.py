"""The slopes of several targets in several parameters, from a centre and a pair of wings in each direction.

Positions are shares of each parameter's range, and misses are in units of each target's tolerance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from epitune.calibration.evaluation.meter import Meter, Site
from epitune.platform.model.outputs import Floats

# A slope is trusted to this share of its rise within the wings, and less beyond.
_SLOPE_DOUBT = 0.1
_LONGEST_WING = 0.25
_MOST_BEND = 0.35


@dataclass(frozen=True)
class Centre:
    """A measured position. A formula counts as infinitely many `replicates`."""

    position: Floats
    misses: Floats
    replicates: Floats

    @classmethod
    def of(cls, meter: Meter, site: Site, position: Floats) -> Centre:
        replicates = np.array([estimate.replicates or np.inf for estimate in site.estimates], dtype=float)
        return cls(position, meter.misses(site), replicates)


@dataclass(frozen=True)
class Stencil:
    """Each column of `frame` leads from the centre to a wing; `rises` and `bends` have a row a target.

    `sds` are one replicate's, and `rise_errors` the standard error of each target's rises.
    """

    centre: Centre
    frame: Floats
    rises: Floats
    bends: Floats
    sds: Floats
    rise_errors: Floats

    @classmethod
    def of(cls, meter: Meter, sites: Sequence[Site], positions: Floats) -> Stencil | None:
        """From the centre, the forward wings and the backward ones. None where a ratio is undefined."""
        misses = np.array([meter.misses(site) for site in sites])
        if np.isnan(misses).any():
            return None
        size = positions.shape[1]
        ahead, behind = slice(1, size + 1), slice(size + 1, None)
        frame, rises = ((each[ahead] - each[behind]).T / 2 for each in (positions, misses))
        # Wings cut short by the end of a range are not centred, which a straight response must not pass off as a bend.
        shifts, bends = (((each[ahead] + each[behind]) / 2 - each[0]).T for each in (positions, misses))
        bends = bends - rises @ np.linalg.pinv(frame) @ shifts
        sds = meter.pooled_sds(sites)
        errors = sds / np.sqrt(2 * Centre.of(meter, sites[1], positions[1]).replicates)
        return cls(Centre.of(meter, sites[0], positions[0]), frame, rises, bends, sds, errors)

    @cached_property
    def to_wings(self) -> Floats:
        """Turns a step into multiples of each wing."""
        return np.asarray(np.linalg.pinv(self.frame), dtype=float)

    @cached_property
    def slopes(self) -> Floats:
        return self.rises @ self.to_wings

    @property
    def noise(self) -> float:
        """The standard error of the size of one direction's rise."""
        return float(np.linalg.norm(self.rise_errors))

    @property
    def flat(self) -> bool:
        return bool(np.all(np.abs(self.rises) <= 3 * self.rise_errors[:, None]))

    def reach(self, position: Floats) -> float:
        """How far from the centre this is, in wings."""
        return float(np.linalg.norm(self.to_wings @ (position - self.centre.position)))

    def level(self, position: Floats, centres: Sequence[Centre]) -> tuple[Floats, Floats]:
        """The misses at `position` and their standard errors. Each centre counts for less the further it is carried."""
        steps = (position - np.array([centre.position for centre in centres])) @ self.to_wings.T
        reaches = np.linalg.norm(steps, axis=1, keepdims=True)
        carried = np.array([centre.misses for centre in centres]) + steps @ self.rises.T
        doubts = _SLOPE_DOUBT * np.maximum(reaches, 1) * (np.abs(steps) @ np.abs(self.rises).T)
        variances = self.sds**2 / np.array([centre.replicates for centre in centres]) + 1e-30
        variances += (reaches * self.rise_errors) ** 2 + (steps**2 @ np.abs(self.bends).T) ** 2 + doubts**2
        # Far centres share the slopes' errors, so many of them must not outweigh a near one.
        weights = np.where((reaches <= max(3.0, reaches.min())), 1 / variances, 0.0)
        return (weights * carried).sum(axis=0) / weights.sum(axis=0), weights.sum(axis=0) ** -0.5

    def next_frame(self, rise: float, sizes: Floats, whole: NDArray[np.bool_]) -> Floats:
        """Wings along the slopes' own axes, so that a weak combination of parameters is seen beside a strong one.

        Each is long enough to give `rise`, unless the response bends by then or moves by half a target's size
        (`sizes`, in tolerances). Parameters that are `whole` numbers keep their own directions.
        """
        directions = np.eye(len(whole))
        if not (whole.all() or self.flat):
            directions[np.ix_(~whole, ~whole)] = np.linalg.svd(self.slopes[:, ~whole])[2].T
        bend_noise = np.hypot(self.noise, np.linalg.norm(self.sds / np.sqrt(self.centre.replicates)))
        allowed = np.maximum(_MOST_BEND * np.linalg.norm(self.rises, axis=0), max(3 * bend_noise, 1.0))
        growth = np.clip(np.sqrt(allowed / (np.linalg.norm(self.bends, axis=0) + 1e-300)), 0.3, 2.5)
        straight_for = 1 / (np.linalg.norm(self.to_wings @ directions / growth[:, None], axis=0) + 1e-300)
        slopes = np.abs(self.slopes @ directions) + 1e-100
        room = np.min(np.maximum(sizes / 2, rise / 2)[:, None] / slopes, axis=0)
        lengths = np.maximum(np.minimum(rise / np.linalg.norm(slopes, axis=0), room), straight_for / 20)
        return directions * np.minimum(np.minimum(lengths, straight_for), _LONGEST_WING)
