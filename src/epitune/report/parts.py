"""What each kind of result gives the page."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Chart:
    """A figure, with a caption that says how to read it and what it leaves out."""

    name: str
    figure: Figure
    caption: str
    comes_first: bool = False  # on the page, before the result's main figure
    advice: Sequence[str] = ()


@dataclass(frozen=True)
class Table:
    """`data` goes whole into a CSV file; the page prints `shown`, whose first `row_labels` columns name the row."""

    name: str
    caption: str
    data: pd.DataFrame
    shown: pd.DataFrame
    row_labels: int = 1
    folded: bool = False


@dataclass(frozen=True)
class Remarks:
    """`warnings` and `notes` are for any reader. `advice` is for the script's author, and may name arguments."""

    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    advice: Sequence[str] = ()

    def __add__(self, other: Remarks) -> Remarks:
        pairs = zip(astuple(self), astuple(other), strict=True)
        return Remarks(*(list(dict.fromkeys([*mine, *others])) for mine, others in pairs))


@dataclass(frozen=True)
class Account:
    """One step in words and tables. `title` says what was asked, `finding` what was found, and `method` how.

    `packages` are those that did the method's work, and whose versions a methods section should give.
    """

    title: str
    finding: str
    method: str
    tables: Sequence[Table]
    remarks: Remarks = Remarks()
    packages: Sequence[str] = ()
