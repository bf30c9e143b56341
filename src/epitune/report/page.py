"""One HTML file, which needs nothing else, from stored results."""

from __future__ import annotations

import base64
import functools
import io
import re
import uuid
import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from epitune import EpituneError, __version__
from epitune.report import headings, kinds, provenance, stored
from epitune.report.calibration import several
from epitune.report.parts import Account, Chart, Remarks, Table
from epitune.report.spreadsheet import write_csv
from epitune.report.wording import glossary, references, text

if TYPE_CHECKING:
    import jinja2

MOST_ROWS_PRINTED = 200
_PIXELS_AN_INCH = 116
_FIGURE_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "epitune", "svg.image_inline": True}


@dataclass(frozen=True)
class _Image:
    name: str
    source: str
    width: int
    height: int
    caption: str


@dataclass
class _Section:
    """`tables` are for any reader, and `failures` for the script's author."""

    anchor: str
    origin: provenance.Origin
    account: Account
    remarks: Remarks
    images: list[_Image]
    tables: Sequence[Table]
    failures: Sequence[Table] = ()
    heading: str = ""

    def link(self, table: Table) -> str:
        return f"tables/{self.anchor}.{table.name}.csv"

    @property
    def method(self) -> str:
        seed = self.origin.seed
        return text.sentences(
            self.account.method, references.software(self.origin.versions, self.account.packages, seed)
        )


def write_report(results: Sequence[Path], path: Path, *, title: str) -> Path:
    """Write one HTML page on stored results, and save its tables as CSV in `tables/` beside it.

    `study.report()` does this for a study's own steps. Call it yourself to choose the steps or their order.

    Args:
        results: The steps' netCDF files, in the order in which to report them.
        path: The page to write. An earlier one is replaced only once the new one is whole.
        title: The page's title.

    Returns:
        The page's path.

    Example:
        >>> report.write_report(["results/r0.nc", "results/masks.nc"], "appendix.html", title="Appendix")
    """
    path, files = Path(path), [Path(file) for file in results]
    if not files:
        raise EpituneError("There are no results to report. Run a step first, such as study.simulate(model).")
    if path.is_dir() or path.resolve() in [file.resolve() for file in files]:
        raise EpituneError(f"The report cannot replace {path}. Name a file for it, such as report.html.")
    sections, families = [], dict[Hashable, list[xr.Dataset]]()
    for anchor, file in zip(_anchors(files), files, strict=True):
        with stored.open_result(file) as dataset:
            sections.append(_section(dataset, anchor, provenance.Origin.of(dataset, file)))
            if family := several.family(dataset):
                families.setdefault(family, []).append(dataset.load())
    origins = [section.origin for section in sections]
    for section, heading in zip(sections, headings.of_steps(origins, [s.account.title for s in sections]), strict=True):
        section.heading = heading
        section.remarks = Remarks(provenance.edited_since(section.origin, origins)) + section.remarks
    overviews = [
        _overview(fits, number) for number, fits in enumerate(families.values(), 1) if several.has_several_values(fits)
    ]
    page = _render(title, sections, overviews)
    for section in sections + overviews:
        for table in (*section.tables, *section.failures):
            write_csv(table.data, path.parent / section.link(table))
    _replace(path, page)
    return path


def _anchors(files: Sequence[Path]) -> list[str]:
    """A name for each step that is safe in a link and a file name, and its own whatever the letter case."""
    taken: list[str] = []
    for file in files:
        name = stem = re.sub(r"\W+", "-", file.stem.lower()).strip("-")[:60] or "step"
        copy = 1
        while name in taken:
            copy += 1
            name = f"{stem}-{copy}"
        taken.append(name)
    return taken


def _section(dataset: xr.Dataset, anchor: str, origin: provenance.Origin) -> _Section:
    section = _drawn(kinds.view(dataset), anchor, origin)
    section.tables = [*section.tables, *provenance.tables(dataset, origin)]
    section.failures = list(provenance.failure_tables(dataset))
    return section


def _overview(fits: Sequence[xr.Dataset], number: int) -> _Section:
    """Fits that differ only in their target's value, side by side. No step's anchor has a dot."""
    section = _drawn(several.Calibrations(fits), f"fits.{number}", provenance.Origin.of(fits[0], Path()))
    section.heading = section.account.title
    return section


def _drawn(view: kinds.View, anchor: str, origin: provenance.Origin) -> _Section:
    account, advice, images = view.account(), list[str](), list[_Image]()
    with _page_style():
        for chart in view.charts():
            images.insert(0 if chart.comes_first else len(images), _image(chart))
            advice += chart.advice
    return _Section(anchor, origin, account, account.remarks + Remarks(advice=advice), images, account.tables)


@contextmanager
def _page_style() -> Iterator[None]:
    """The page looks the same under any style of the user's, whose settings are back in force afterwards."""
    import matplotlib.style

    with matplotlib.style.context(["default", _FIGURE_SETTINGS]), warnings.catch_warnings():
        # The browser sets the text, in fonts that have the letters which Matplotlib's lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


def _image(chart: Chart) -> _Image:
    drawing = io.BytesIO()
    # Left to itself, savefig draws everything twice in order to lay it out.
    if engine := chart.figure.get_layout_engine():
        engine.execute(chart.figure)
    chart.figure.set_layout_engine(None)
    chart.figure.savefig(drawing, format="svg", dpi=200, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    compact = re.sub(rb"\n\s*", b" ", re.sub(rb"<!DOCTYPE[^>]*>", b"", drawing.getvalue()))
    width, height = (round(_PIXELS_AN_INCH * inches) for inches in chart.figure.get_size_inches())
    source = "data:image/svg+xml;base64," + base64.b64encode(compact).decode()
    return _Image(chart.name, source, width, height, chart.caption)


@functools.cache
def _template() -> jinja2.Template:
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("epitune.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template("report.html")


def _render(title: str, steps: Sequence[_Section], overviews: Sequence[_Section]) -> str:
    return _template().render(
        title=title,
        heading=glossary.headed(glossary.tidied(title)),
        names=provenance.names([section.origin for section in steps]),
        steps=steps,
        sections=[*steps, *overviews],
        references=references.cited(section.method for section in steps),
        software=provenance.software([section.origin for section in steps]),
        version=__version__,
        most_rows=MOST_ROWS_PRINTED,
        counted=text.counted,
    )


def _replace(path: Path, page: str) -> None:
    """An earlier report stays whole until the new one is."""
    draft = path.with_name(f".{uuid.uuid4().hex}.html")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_text(page, encoding="utf-8", errors="replace")
        draft.replace(path)
    except OSError as error:
        if draft.exists():
            draft.unlink()
        raise EpituneError(f"Cannot write the report to {path}: {error.strerror}.") from error
