"""A figure that needs no pyplot, so that making one neither picks a backend nor leaves a window open."""

from __future__ import annotations

import io

from matplotlib.figure import Figure


class ShowableFigure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook knows how to show a plain Figure only after pyplot has been used."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()
