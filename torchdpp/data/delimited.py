"""Splitting text into cells, and finding the separator to split it at."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

from torchdpp.data.cells import kind
from torchdpp.data.grid import Grid
from torchdpp.data.options import Options
from torchdpp.errors import InputError
from torchdpp.numerics.memory import require_memory

_DECLARATION = re.compile(r'"?sep=([^\w\n"])"?[,;\t ]*\n', re.IGNORECASE)
_SAMPLE_LINES = 400
_SAMPLE_CHARACTERS = 100_000
_BYTES_PER_CELL = 100


class _Split(NamedTuple):
    """How well a separator splits a sample."""

    digits: int  # in cells that come out as numbers: a wrong separator cuts numbers up or leaves them joined
    regular: int  # rows of the usual width
    leftovers: int  # rows in which another separator remains inside a cell


def split_text(text: str, source: str, options: Options, numeric: bool = True) -> Grid:
    """The cells of a delimited text, without their padding. ``numeric`` says that every row of data has a number."""
    text, declared = without_declaration(text)
    separator = options.separator or declared or _find_separator(text, options.decimal)
    count = text.count("\n") + (len(text) // 8 if separator == " " else text.count(separator))
    require_memory((count * _BYTES_PER_CELL + 6 * len(text)) / 8, f"reading {source}")

    reader = _reader(io.StringIO(text), separator)
    cells: list[str] = []
    widths, lines, line = [], [], 1
    try:
        for row in reader:
            if reader.line_num > line and _swallows_rows(row, separator, numeric):
                raise csv.Error
            cells += row
            widths.append(len(row))
            lines.append(line)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{source}, line {line}: a cell runs on too far; look for a quotation mark that is not closed"
        ) from None
    last = text.rstrip().rpartition("\n")[2]
    quoted = last.startswith('"') and last.count('"') < 2 * len(next(_reader([last], separator)))
    cells = list(map(str.strip, cells))
    return Grid(source, cells, widths, lines, unit="line", separator=separator, quoted_names=quoted)


def without_declaration(text: str) -> tuple[str, str | None]:
    """The text with Excel's ``sep=`` line left blank, and the separator that it declares."""
    declared = _DECLARATION.match(text)
    return ("\n" + text[declared.end() :], declared[1]) if declared else (text, None)


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _swallows_rows(row: list[str], separator: str, numeric: bool) -> bool:
    """Whether a record of several lines is really whole rows that a stray quotation mark has joined."""
    if separator == " ":
        return True
    pieces = separator.join(row).split("\n")
    whole = [piece for piece in pieces if piece.count(separator) >= max(1, len(row) - 1)]
    if not numeric:
        return len(whole) > 1
    return sum(any(kind(cell.strip()) == "number" for cell in piece.split(separator)) for piece in whole) > 1


def _find_separator(text: str, decimal: str | None) -> str:
    head = text[: text.find("\n", _SAMPLE_CHARACTERS) + 1 or None]
    lines = [line for line in islice(io.StringIO(head), _SAMPLE_LINES) if line.strip()]
    lines = [line for line in lines if not line.startswith("# ")] or lines
    kinds = [kind(line.strip()) for line in lines if "," in line]
    single_column = decimal == "," and 2 * kinds.count("number") > len(kinds)
    splits = {mark: split for mark in "\t;|, " if (split := _try_separator(lines, mark))}
    if single_column:
        splits.pop(",", None)
    # Spaces also occur within labels, so they separate only where nothing else does as well.
    if (spaces := splits.get(" ")) and len(splits) > 1:
        tabs = splits.get("\t")
        if 2 * spaces.leftovers > spaces.regular or (tabs and tabs.digits and tabs.regular >= spaces.regular):
            del splits[" "]
    if not splits:
        # One column. Keep a separator that only ends its lines or splits its header, so that it shows.
        return next((mark for mark in "\t;" if mark in head), "\t" if "number" in kinds else ",")
    return max(splits, key=lambda mark: splits[mark].digits)


def _try_separator(lines: list[str], separator: str) -> _Split | None:
    """None if the usual row is not split at all."""
    rows = []
    for line in lines:  # One at a time, so that a stray quotation mark spoils only its own line.
        with suppress(csv.Error):
            rows.append([cell.strip() for cell in next(_reader([line], separator))])
    numbers = [[cell for cell in row if kind(cell) == "number"] for row in rows]
    data = [row for row, found in zip(rows, numbers, strict=True) if found] or rows
    if not data or 2 * sum(len(row) > 1 for row in data) < len(data):
        return None
    return _Split(
        digits=sum(sum(map(str.isdigit, "".join(found))) for found in numbers),
        regular=max(Counter(map(len, data)).values()),
        leftovers=sum(any(re.search("[,;|]", cell) and kind(cell) != "number" for cell in row) for row in data),
    )
