"""Telling titles, the header and the first row of data apart.

A row that holds numbers where the data does is never skipped as a title, and is the header only if it has
names that are looked for. So a faulty first row stays in the data, where it is reported.
"""

import re
from collections import Counter
from typing import NamedTuple

from torchdpp.data.cells import Cell, as_text, folded, kind
from torchdpp.data.grid import Grid
from torchdpp.data.names import axis_of
from torchdpp.data.options import Options
from torchdpp.errors import InputError

_SAMPLE_ROWS = 400
_SAMPLE_CELLS = 50_000
_COMMENT = re.compile(r"(?:#+|%|//)(?:\s+|$)")


class Start(NamedTuple):
    """The header's names, if there is one, and the first row of data."""

    names: list[str] | None
    row: int


def find_start(grid: Grid, options: Options) -> Start:
    """Where the table starts in a grid that is not empty."""
    top = _Top(grid)
    if options.header is None or options.header is True:
        header = top.named_header(options.wanted)
        header = top.worded_header() if header is None else header
    elif options.header is False:
        header = None
    elif options.header in grid.lines:
        header = grid.lines.tolist().index(options.header)
    else:
        raise InputError(f"{grid.source}: data.header is {options.header}, but that {grid.unit} is empty")
    if header is None:
        first = next((row for row in range(top.first_full) if not top.is_title(row)), top.first_full)
        if options.header is False or (options.header is None and not top.has_numbered_header(first)):
            return Start(None, first)
        header = first
    return Start(top.names(grid.row(header)), header + 1)


class _Top:
    """The first rows of a grid, and the shape of the data among them."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        count = min(len(grid), _SAMPLE_ROWS, max(20, _SAMPLE_CELLS // int(grid.widths.max())))
        self.rows = [grid.row(index) for index in range(count)]
        self.kinds = [[kind(cell) for cell in row] for row in self.rows]
        data = [index for index in range(count) if "number" in self.kinds[index] and not self.is_comment(index)]
        # Later rows win a tie, as titles come first.
        self.width = Counter(len(self.rows[index]) for index in reversed(data or range(count))).most_common()[0][0]
        usual = [self.kinds[index] for index in data if len(self.rows[index]) == self.width]
        self.numeric = [
            column
            for column, kinds in enumerate(zip(*usual, strict=True))
            if 2 * kinds.count("number") > len(kinds) - kinds.count("missing")
        ]
        full = (index for index in data if set(self.under_numbers(index)) == {"number"})
        self.first_full = next(full, data[0] if data else count - 1)

    def is_comment(self, row: int) -> bool:
        return _COMMENT.match(as_text(self.rows[row][0])) is not None

    def under_numbers(self, row: int) -> list[str]:
        """The kinds of a row's cells in the columns where the data has numbers."""
        kinds = self.kinds[row]
        return [kinds[column] if column < len(kinds) else "empty" for column in self.numeric]

    def names(self, row: list[Cell]) -> list[str]:
        """A row as names, without the comment sign that NumPy puts before a header."""
        names = [as_text(cell) for cell in row]
        if names[0] == "#":
            return names[1:] if self.grid.separator == " " and len(names) != self.width else names
        return [names[0].removeprefix("#").strip(), *names[1:]]

    def aligned(self, row: int) -> list[str] | None:
        """A row's names above the data's columns, or None if it is a comment of another width."""
        names = self.names(self.rows[row])
        if self.is_comment(row) and len(names) != self.width:
            return None
        # R leaves out the name of its column of row names.
        return ["", *names] if len(names) == self.width - 1 else names + [""] * (self.width - len(names))

    def named_header(self, wanted: tuple[str, ...]) -> int | None:
        """The first of the rows that have the most names of axes, or names that the caller asked for."""
        # Without a header "1" is a column's name too, and then says nothing about a cell that holds 1.
        asked = set(map(folded, wanted)) - {str(position + 1) for position in range(self.width)}
        scores = {}
        for row in range(self.first_full + 1):
            if names := self.aligned(row):
                above = [names[column] for column in self.numeric] if row < self.first_full else []
                found = {folded(name) for name in (above if self.numeric else names) if axis_of(name)}
                found |= asked.intersection(map(folded, names))
                if found:
                    scores[row] = (len(found), sum(map(bool, names)), not self.is_comment(row))
        return max(scores, key=scores.__getitem__, default=None)

    def worded_header(self) -> int | None:
        """A row with a word above every column of numbers."""
        if not self.numeric:
            rows = range(self.first_full + 1)
            return next(
                (row for row in rows if self.grid.extents[row] >= self.width - 1 and not self.is_comment(row)),
                0,
            )
        found = []
        for row in range(self.first_full):
            names = self.aligned(row)
            if names is None or (self.is_comment(row) and row + 1 < self.first_full):
                continue
            if self.grid.separator == " " and len(names) > self.width:
                continue
            # A lone cell above two columns is a title, unless the first could be row names or half a number.
            if len(self.rows[row]) == 1 < self.width and "." in as_text(self.rows[self.first_full][0]):
                continue
            above = [names[column] for column in self.numeric if column or names[0]]
            if above and all(kind(name) == "word" for name in above):
                found.append(row)
        # Of several, take the first below the last empty line: any later one is then reported as faulty data.
        lines = self.grid.lines
        block = [row for row in found if lines[found[-1]] - lines[row] == found[-1] - row]
        return block[0] if block else None

    def is_title(self, row: int) -> bool:
        """Whether a row above data with no header is plainly not data."""
        kinds = self.kinds[row]
        words_only = kinds[0] == "word" and {"word", "empty"}.issuperset(self.under_numbers(row))
        misfit = len(kinds) != self.width or (0 in self.numeric and "empty" in self.under_numbers(row))
        return self.is_comment(row) or (words_only and misfit)

    def has_numbered_header(self, row: int) -> bool:
        """Whether the row is pandas' ",0,1". Raises if it could be names or data, like "2020,2021"."""
        texts = [as_text(cell) for cell in self.rows[row]]
        if len(texts) > 1 and texts == ["", *map(str, range(len(texts) - 1))]:
            return True
        columns = [column for column in self.numeric if column < len(texts)]
        if not columns or not all(re.fullmatch(r"\d{1,4}", texts[column]) for column in columns):
            return False
        values = [int(texts[column]) for column in columns]
        below = [as_text(cells[column]) for cells in self.rows[row + 1 :] for column in columns if column < len(cells)]
        if not below:
            return False
        years = all(1900 <= value <= 2100 for value in values) and not any(re.match(r"\d{4}", text) for text in below)
        # One whole number can be chance, but not a run from 0 or 1 above nothing but fractions.
        counted = values == list(range(values[0], values[0] + len(values))) and (
            values[0] == 0 or (values[0] == 1 and len(values) > 1 and len(below) >= 10)
        )
        if years or (counted and sum(text.lstrip("-").isdigit() for text in below) <= len(below) / 10):
            raise self.grid.error(
                "these numbers could be data or column names; set data.header=true or data.header=false",
                row,
            )
        return False
