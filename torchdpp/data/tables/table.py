"""What files are read into: a grid of cells as typed, and the table of named columns that every format ends as."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torchdpp.data.tables.cells import Cell, as_cell, as_column, as_text, coded, kind, listed, shown
from torchdpp.data.tables.files import Options
from torchdpp.data.tables.names import matches
from torchdpp.errors import InputError

MOST_COLUMNS = 100_000
"""Each column is judged by itself, so a file that has lost its line breaks would take hours."""
TOO_WIDE = f"there are over {MOST_COLUMNS:,} cells in one row; look for missing line breaks, or save it as .npy"


class Excerpt(NamedTuple):
    """Some rows of a file as its owner has them, to be written out again.

    Attributes:
        header: A name for each column, or None if the file has no names.
        rows: The cells, in rows of one length.
        separator: That of a text file.
        marked: Whether the file is of a kind whose programs need a byte-order mark to recognize UTF-8.
    """

    header: list[str] | None
    rows: list[list[str]]
    separator: str | None = None
    marked: bool = False


def as_typed(value: Any) -> str:
    """A value of a typed format as text, with all its digits and padding."""
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    if isinstance(value, list | dict | np.ndarray) and value is not np.ma.masked:
        return json.dumps(value.tolist() if isinstance(value, np.ndarray) else value, ensure_ascii=False, default=str)
    return "" if value is None or value is np.ma.masked or value != value else str(value)


class Grid:
    """The rows of a text file or a sheet that are not empty, before any is known to be the header.

    Cells are kept in one flat array: a list per row is several times slower.

    Attributes:
        lines: Where each row starts in the file, counted from 1 in ``unit``.
        widths: How many cells each row has.
        extents: How many it has up to the last that is not empty.
        indents: How many it has before the first that is not.
        blank: Where the empty rows are.
        typed: Gives a row's cells as they were before they were stripped and converted.
        marked: As in `Excerpt`.
        quoted_names: Whether rows start with a quoted cell and go on with bare ones, as R writes them.
    """

    def __init__(
        self,
        source: str,
        rows: tuple[Sequence[Cell] | np.ndarray, Sequence[int] | np.ndarray],
        lines: Any,
        unit: str,
        separator: str | None = None,
    ) -> None:
        """``rows`` are all the cells, and how many of them each row has."""
        self.source, self.unit, self.separator, self.quoted_names, self.marked = source, unit, separator, False, False
        self.typed: Callable[[int], list[str]] = lambda row: list(map(str, self.row(row)))
        self._cells, sizes, lines = np.array(rows[0], dtype=object), np.array(rows[1], dtype=np.int64), np.array(lines)
        if sizes.max(initial=0) > MOST_COLUMNS:
            raise InputError(f"{source}, {unit} {lines[sizes.argmax()]}: {TOO_WIDE}")
        ends = sizes.cumsum()
        starts = ends - sizes
        filled = np.concatenate([[-1], np.flatnonzero(self._cells != "")])
        extents = filled[np.searchsorted(filled, ends) - 1] + 1 - starts
        kept = extents > 0
        self._starts, self.widths, self.extents = starts[kept], sizes[kept], extents[kept]
        self.indents = filled[np.searchsorted(filled, self._starts)] - self._starts
        self.lines, self.blank = lines[kept], lines[~kept]

    @classmethod
    def of_rows(cls, source: str, rows: Sequence[Sequence[Any]], lines: Any, unit: str) -> "Grid":
        """The grid of rows of typed values."""
        grid = cls(source, ([as_cell(value) for row in rows for value in row], list(map(len, rows))), lines, unit)
        grid.typed = lambda row: list(map(as_typed, rows[np.searchsorted(lines, grid.lines[row])]))
        return grid

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, index: int) -> list[Cell]:
        return self._cells[self._starts[index] : self._starts[index] + self.widths[index]].tolist()

    def column(self, index: int, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """A column in some rows, with empty cells where they are too short."""
        present = self.widths[rows] > index
        cells = np.full(len(present), "", dtype=object)
        cells[present] = self._cells[self._starts[rows][present] + index]
        return cells

    def filled(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells of some rows that are not empty, after the row and the column of each."""
        extents = self.extents[rows]
        owners = np.repeat(rows, extents)
        columns = np.arange(len(owners)) - np.repeat(extents.cumsum() - extents, extents)
        cells = self._cells[self._starts[owners] + columns]
        kept = cells != ""
        return owners[kept], columns[kept], cells[kept]

    def table(self, name: str, cells: np.ndarray, rows: np.ndarray) -> "Table":
        """A table of one column, whose cells are from these rows."""
        return Table(self.source, [name], [cells], self.lines[rows], lambda _: Excerpt(None, []), self.unit)

    def error(self, cause: str, row: int) -> InputError:
        return InputError(f"{self.source}, {self.unit} {self.lines[row]}: {cause}")


@dataclass
class Table:
    """Named columns of cells, not yet taken as numbers or as labels.

    Attributes:
        source: The file, as messages name it.
        names: A name per column. A column without one is named by its position, from "1".
        columns: Arrays of equal length, either numeric or of ``Cell`` objects.
        rows: Where each row is in the file, counted from 1.
        excerpt: Gives some rows, counted from 0, with all of the file's columns.
        unit: What ``rows`` counts: "line" or "row".
        separator: The separator of a text file, which says something about its decimal mark.
        row_names: Whether the first column holds row names, as R and pandas write them.
        headless: Whether the file names no column.
        bare: Whether the file is an array of plain numbers, with no labels or counters among them.
        sizes: The numbers of rows in the blocks of a three-dimensional array.
        bounds: The lower and upper limit of each column, if the file states them.
        notes: What was assumed or skipped in reading, as sentences for the user.
    """

    source: str
    names: list[str]
    columns: list[np.ndarray]
    rows: np.ndarray
    excerpt: Callable[[list[int]], Excerpt]
    unit: str = "row"
    options: Options = field(default_factory=Options)
    headless: bool = False
    bounds: list[list[float]] | None = None
    separator: str | None = None
    row_names: bool = False
    bare: bool = False
    sizes: list[int] | None = None
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of_columns(cls, source: str, names: Sequence[str] | None, columns: Sequence[Any]) -> "Table":
        """The table of columns of typed values."""
        if not columns or not len(columns[0]):
            raise InputError(f"{source}: the table has no rows")

        def excerpt(rows: list[int]) -> Excerpt:
            return Excerpt(list(names or ()) or None, [[as_typed(column[row]) for column in columns] for row in rows])

        known = list(map(as_text, names or range(1, len(columns) + 1)))
        rows = np.arange(len(columns[0])) + 1
        return cls(source, known, list(map(as_column, columns)), rows, excerpt, headless=not names)

    def keep(self, rows: np.ndarray) -> None:
        """Leave only these rows, which may repeat."""
        excerpt = self.excerpt
        self.columns, self.rows = [cells[rows] for cells in self.columns], self.rows[rows]
        self.excerpt = lambda wanted: excerpt(rows[wanted].tolist())

    def __len__(self) -> int:
        return len(self.rows)

    def place(self, row: int) -> str:
        """Where a row is, in words."""
        if self.sizes:
            block, offset = divmod(row, self.sizes[0])
            return f"row {offset + 1} of pattern {block + 1}"
        return f"{self.unit} {self.rows[row]}"

    def error(self, cause: str, row: int | None = None) -> InputError:
        """An error that names the file, and the row if one is at fault."""
        return InputError(f"{self.source}{'' if row is None else ', ' + self.place(row)}: {cause}")

    def find(self, name: str, option: str) -> int:
        """The position of the column that the option names."""
        found = matches(name, self.names)
        if not found:
            cause = f"there is no column {shown(name)} for data.{option}"
            raise self.error(f"{cause}; {f'the columns are {listed(self.names)}' if self.names else 'there are none'}")
        if len(found) > 1:
            raise self.error(f"columns {found[0] + 1} and {found[1] + 1} are both named {shown(name)}; rename one")
        return found[0]

    def find_optional(self, name: str | None, option: str) -> int | None:
        """As ``find``, but None if the option is unset. A command line spells that "null"."""
        if name is None or (name == "null" and not matches(name, self.names)):
            return None
        return self.find(name, option)

    def sample(self, column: int, size: int = 500) -> np.ndarray:
        """Enough cells from all along a column to judge it by, and fewer where the columns are many."""
        size = min(size, max(8, 200_000 // len(self.columns)))
        return self.columns[column][:: max(1, len(self) // size)]

    def is_numeric(self, column: int) -> bool:
        """Whether a column is mostly numbers. A stray word must end in an error, not hide the column."""
        if self.columns[column].dtype != object:
            return True
        kinds = [kind(cell) for cell in self.sample(column)]
        return kinds.count("number") >= max(1, kinds.count("word") + kinds.count("numeral"))

    def ids(self, column: int, needed: str | None = None, exact: bool = True) -> tuple[np.ndarray, list[str]]:
        """A code per row, and the ids coded, as first typed. ``needed`` refuses an empty cell, and says why."""
        if exact and (row := _first_rounded(self.columns[column])) is not None:
            cause = "an id is stored as a floating-point number so large that digits are lost; store ids as text"
            raise self.error(cause, row)
        codes, ids = coded(self.columns[column])
        if needed and "" in ids:
            row = int((codes == ids.index("")).argmax())
            raise self.error(f"column {self.listed([column])} is empty, and {needed}", row)
        return codes, ids

    def distinct_ids(self, column: int, noun: str, remedy: str) -> list[str]:
        """The ids in a column that names each row's item or basket."""
        codes, ids = self.ids(column, needed=f"every {noun} needs its id")
        if len(ids) < len(codes):
            # Up to the first repeat, each row's code is its position.
            row = int((codes != np.arange(len(codes))).argmax())
            raise self.error(f"{noun} {shown(ids[codes[row]])} is also on {self.place(codes[row])}; {remedy}", row)
        return ids

    def labels(self, column: int) -> tuple[np.ndarray, list[str]]:
        """As ``ids``, for names that are only shown: any number will do, and accents are stored in one way."""
        codes, ids = self.ids(column, "every row needs a label", exact=False)
        return codes, list(map(as_text, ids))

    def listed(self, columns: Sequence[int]) -> str:
        """The names of some columns, for a message."""
        return listed([self.names[column] for column in columns])


def _first_rounded(cells: np.ndarray) -> int | None:
    """The first cell that is a float too large to have kept an id's last digits."""
    if cells.dtype == object:
        if float not in set(map(type, cells)):
            return None
        cells = np.array([cell if isinstance(cell, float) else 0.0 for cell in cells])
    if cells.dtype.kind != "f":
        return None
    rounded = np.abs(cells) > 2.0 ** (np.finfo(cells.dtype).nmant + 1)
    return int(rounded.argmax()) if rounded.any() else None
