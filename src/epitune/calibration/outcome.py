"""What a fit and a posterior have in common: whether they converged, a figure, and how they print."""

from __future__ import annotations

import abc
import html
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Sequence

    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Table = list[list[str]]


class Outcome(abc.ABC):
    dataset: xr.Dataset

    @property
    def replicates(self) -> int:
        """All that were spent, any check included."""
        return int(self.dataset.attrs["replicates"])

    @property
    def rounds(self) -> int | None:
        """How many requests had to follow one another. None in a file from a release that did not count them."""
        return int(self.dataset.attrs["rounds"]) if "rounds" in self.dataset.attrs else None

    @property
    def converged(self) -> bool:
        """Whether a fit meets its targets, or draws can be taken as the posterior. If not, `notes` says why."""
        return bool(self.dataset.attrs["converged"])

    @property
    def notes(self) -> list[str]:
        """What to know before using the result."""
        return str(self.dataset.attrs["notes"]).splitlines()

    def plot(self, ax: Axes | Sequence[Axes] | None = None) -> Figure:
        """The main figure. With `ax`, it is drawn on your own Matplotlib axes: one for each of its panels."""
        from epitune import report

        return report.plot(self.dataset, ax=ax)

    def __repr__(self) -> str:
        lines = [self._headline()]
        for table in self._tables():
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            lines += ["", *("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table)]
        remarks = self._remarks()
        return "\n".join([*lines, "", *remarks] if remarks else lines)

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        parts = [f"<p><strong>{html.escape(self._headline())}</strong></p>"]
        for header, *rows in self._tables():
            parts.append(f"<table>{row(header, 'th')}{''.join(row(cells, 'td') for cells in rows)}</table>")
        parts += [f"<p>{html.escape(remark)}</p>" for remark in self._remarks()]
        return f"<div>{''.join(parts)}</div>"

    @abc.abstractmethod
    def _headline(self) -> str: ...

    @abc.abstractmethod
    def _tables(self) -> list[Table]:
        """Each begins with its header."""

    @abc.abstractmethod
    def _remarks(self) -> list[str]: ...
