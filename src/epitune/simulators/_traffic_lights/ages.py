"""New Zealand's figures by age, and contact matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats
from epitune.simulators._shared.user_files import read_once

AGE_GROUPS = (*(f"{age}-{age + 4}" for age in range(0, 75, 5)), "75+")

# The admission and fatality ratios are per unvaccinated infection.
PEOPLE, P_CLINICAL, SUSCEPTIBILITY, ADMISSION_RATIO, FATALITY_RATIO, BASE_COVERAGE, ELIGIBLE = zip(
    (305610.0, 0.5440, 0.4000, 0.001943, 0.000008352, 0.0, 0.0),
    (326920.0, 0.5550, 0.3950, 0.002936, 0.00001624, 0.0, 0.0),
    (335240.0, 0.5770, 0.3850, 0.004063, 0.00003248, 0.5239, 0.6),
    (315300.0, 0.5985, 0.4825, 0.006092, 0.00006032, 0.8519, 1.0),
    (337150.0, 0.6195, 0.6875, 0.008792, 0.0001183, 0.7981, 1.0),
    (378190.0, 0.6395, 0.8075, 0.01261, 0.000232, 0.8005, 1.0),
    (380440.0, 0.6585, 0.8425, 0.01844, 0.0004639, 0.8785, 1.0),
    (338340.0, 0.6770, 0.8450, 0.02692, 0.0008812, 0.8966, 1.0),
    (310730.0, 0.6950, 0.8150, 0.03801, 0.001738, 0.9212, 1.0),
    (327570.0, 0.7117, 0.8050, 0.05561, 0.003473, 0.8786, 1.0),
    (328810.0, 0.7272, 0.8150, 0.08168, 0.006702, 0.9122, 1.0),
    (326050.0, 0.7418, 0.8350, 0.1137, 0.01290, 0.9028, 1.0),
    (294880.0, 0.7552, 0.8650, 0.1615, 0.02515, 0.9339, 1.0),
    (250640.0, 0.7680, 0.8450, 0.2217, 0.04741, 0.9440, 1.0),
    (216950.0, 0.7800, 0.7750, 0.3000, 0.08815, 0.9605, 1.0),
    (339460.0, 0.8008, 0.7400, 0.4897, 0.2665, 0.9599, 1.0),
    strict=True,
)


def stand_in_contacts(people: Floats) -> Floats:
    """A smooth matrix whose constants were fitted to that of Prem, Cook and Jit (2017) for New Zealand."""
    age = np.arange(len(AGE_GROUPS)) * 5 + 2.5
    gap = np.abs(np.subtract.outer(age, age))
    activity = np.exp(-0.05 * np.maximum(age - 60, 0))
    at_work, at_school = (age > 15) & (age < 60), (age > 5) & (age < 20)
    peers = (2.2 + 4.2 * np.outer(at_school, at_school)) * np.exp(-gap / 3.7)
    parents_and_children = 0.32 * np.exp(-((gap - 30) ** 2) / (2 * 7.5**2))
    affinity = 0.35 + 0.5 * np.outer(at_work, at_work) + peers + parents_and_children
    return people * np.outer(activity, activity) * affinity


def given_contacts(source: Any) -> Floats:
    """A user's matrix, checked, with its largest entry scaled to 1."""
    return read_once(_read_contacts, source)


def _read_contacts(source: Any) -> Floats:
    from epitune.platform.tables import read_matrix

    contacts, size = read_matrix(source), len(AGE_GROUPS)
    if contacts.shape != (size, size):
        raise EpituneError(
            f"It must have the shape {size} × {size}, for the ages 0-4 to 75+, "
            f"but its shape is {' × '.join(map(str, contacts.shape))}."
        )
    if (bad := np.argwhere(~np.isfinite(contacts) | (contacts < 0))).size:
        row, column = bad[0]
        raise EpituneError(
            f"Contacts must be finite and not negative, but those of ages {AGE_GROUPS[row]} with ages "
            f"{AGE_GROUPS[column]} are {contacts[row, column]:g}."
        )
    if not contacts.any():
        raise EpituneError("All its entries are zero, so it cannot be scaled to an R0.")
    return contacts / contacts.max()
