"""Text files: their encoding and their delimiter."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator

from epitune.platform.errors import EpituneError
from epitune.platform.tables.cells import MOST_CELLS, Row, Sheet, as_text, to_cell, too_many_cells
from epitune.platform.tables.dates import is_date
from epitune.platform.tables.numerals import is_number

CODE_PAGES = [f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 936, 949, 950)]

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DECLARED_DELIMITER = re.compile(r'"?sep=([^\w\s"]|\t)"?\s*', re.IGNORECASE)
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19]")
_NUL_PADDING = re.compile(r'(?<!\x00)\x00++(?=[,;|"\t\r\n]|$)')
_SAMPLED_LINES = 200
_ONE_COLUMN = "\x00"


def read_delimited(data: bytes, source: str, encoding: str | None, *, several_columns: bool) -> Sheet:
    text, guessed = _decode(data, source, encoding)
    text = _NUL_PADDING.sub("", text)
    if _CONTROL_CHARACTER.search(text):
        raise EpituneError(f"{source} is neither text nor an xlsx workbook. Save it as CSV or xlsx, or give encoding=.")
    if text.lstrip()[:1] in ("{", "[", "<") and text.rstrip()[-1] in "}]>":
        raise EpituneError(f"{source} holds JSON, HTML or XML, not a table. Save it as CSV or xlsx.")
    if max(text.count("\n"), text.count("\r")) + max(map(text.count, ",;\t|")) > MOST_CELLS:
        raise too_many_cells(source)
    lines = ["\n" if line.startswith("```") else line for line in io.StringIO(text, newline=None)]
    if lines and (declared := _DECLARED_DELIMITER.fullmatch(lines[0])):
        delimiter, lines[0] = declared[1], "\n"
    else:
        delimiter = _find_delimiter(lines, several_columns)
    rows = [row for row in _rows(lines, delimiter, source) if any(cell is not None for cell in row.cells)]
    return Sheet(source, rows, delimiter=delimiter, guessed_encoding=guessed)


def _decode(data: bytes, source: str, encoding: str | None) -> tuple[str, str | None]:
    """The text, and its code page if that had to be guessed."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    stated = marked or encoding or _unmarked_utf16(data)
    try:
        return data.decode(stated or "utf-8").removeprefix("\ufeff"), None
    except LookupError:
        raise EpituneError(f"There is no text encoding {encoding!r}. Usual ones are 'utf-8' and 'cp1252'.") from None
    except UnicodeError as error:
        if stated:
            raise EpituneError(f"{source} is not in the encoding {stated}: {error}. Save it again as UTF-8.") from None
    guessed = _guess_code_page(data)
    return data.decode(guessed, errors="replace"), guessed


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:2000:2], data[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _guess_code_page(data: bytes) -> str:
    """Digits are the same in every code page, so a wrong guess garbles a heading at worst."""
    from charset_normalizer import from_bytes

    # Lone accents among ASCII letters are too little for a detector, and nearly always Western European.
    if not re.search(rb"[\x80-\xff]{3}", data):
        return CODE_PAGES[0]
    words = b" ".join(re.findall(rb"[A-Za-z\x80-\xff]+", data[:1_000_000]))
    best = from_bytes(words, cp_isolation=CODE_PAGES).best()
    return best.encoding if best else CODE_PAGES[0]


def _find_delimiter(lines: list[str], several_columns: bool) -> str:
    """The delimiter that leaves most digits in cells that are whole numbers or dates."""
    sample = [line[:20_000] for line in itertools.islice(filter(str.strip, lines), _SAMPLED_LINES)]
    candidates = [mark for mark in "\t;|," if any(mark in line for line in sample)]
    if not several_columns:
        candidates.append(_ONE_COLUMN)
    usual = [mark for mark in "\t;|, " if sum(mark in line.strip() for line in sample) > len(sample) / 2]
    if usual == [" "] or not candidates:
        candidates.append(" ")

    def score(mark: str) -> tuple[int, int]:
        rows = [_split(line, mark) for line in sample]
        values = [as_text(cell) for row in rows for cell in row.cells if is_number(cell) or is_date(cell)]
        digits = sum(char.isdigit() for value in values for char in value)
        return digits, mark != " " and _splits_evenly(rows)

    best = max(candidates, key=score)
    if _ONE_COLUMN in candidates and score(best) == (score(_ONE_COLUMN)[0], False):
        return _ONE_COLUMN if score(best)[0] else best
    return best


def _splits_evenly(rows: list[Row]) -> bool:
    """Whether the values and the line above them have one width, as lone numbers with commas in them do not."""
    start = next((index for index, row in enumerate(rows) if any(map(is_number, row.cells))), 0)
    widths = {len(row.cells) for row in rows[max(start - 1, 0) :]}
    return len(widths) == 1 and widths != {1}


def _split(line: str, delimiter: str) -> Row:
    fields = next(csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True), [])
    return Row(0, list(map(to_cell, fields)))


def _rows(lines: list[str], delimiter: str, source: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 0
    try:
        for fields in reader:
            if any("\n" in field for field in fields):
                # A stray quote swallows the rows below it, which only a strict reading notices.
                list(csv.reader(lines[start : reader.line_num], reader.dialect, strict=True))
            is_lone_blank = lines[start].strip() == '""'  # how a table of one column writes a missing value
            yield Row(start + 1, ["NA"] if is_lone_blank else list(map(to_cell, fields)))
            start = reader.line_num
    except csv.Error as error:
        raise EpituneError(
            f'{source}, row {start + 1}: a cell does not end ({error}). Look for a quote (") that is not closed.'
        ) from None
