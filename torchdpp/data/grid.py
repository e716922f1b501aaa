"""Rows of cells as a text file or a sheet has them, before any is known to be the header."""

from collections.abc import Sequence

import numpy as np

from torchdpp.data.cells import Cell
from torchdpp.errors import InputError


class Grid:
    """The rows that are not empty. Cells are kept in one flat array: a list per row is several times slower.

    Attributes:
        lines: Where each row starts in the file, counted from 1 in ``unit``.
        widths: How many cells each row has.
        extents: How many it has up to the last that is not empty.
        quoted_names: Whether rows start with a quoted cell and go on with bare ones, as R writes them.
    """

    def __init__(
        self,
        source: str,
        cells: Sequence[Cell],
        widths: Sequence[int],
        lines: Sequence[int],
        *,
        unit: str,
        separator: str | None = None,
        quoted_names: bool = False,
    ) -> None:
        self.source, self.unit, self.separator, self.quoted_names = source, unit, separator, quoted_names
        self._cells = np.array(cells, dtype=object)
        sizes = np.array(widths, dtype=np.int64)
        ends = sizes.cumsum()
        starts = ends - sizes
        filled = np.concatenate([[-1], np.flatnonzero(self._cells != "")])
        extents = filled[np.searchsorted(filled, ends) - 1] + 1 - starts
        kept = extents > 0
        self._starts, self.widths, self.extents = starts[kept], sizes[kept], extents[kept]
        self.lines = np.array(lines, dtype=np.int64)[kept]

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, index: int) -> list[Cell]:
        return self._cells[self._starts[index] : self._starts[index] + self.widths[index]].tolist()

    def column(self, index: int, first_row: int) -> np.ndarray:
        """A column from a row on, with empty cells where rows are too short."""
        present = self.widths[first_row:] > index
        cells = np.full(len(present), "", dtype=object)
        cells[present] = self._cells[self._starts[first_row:][present] + index]
        return cells

    def filled(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells of some rows that are not empty, after the row and the column of each."""
        extents = self.extents[rows]
        owners = np.repeat(rows, extents)
        columns = np.arange(len(owners)) - np.repeat(extents.cumsum() - extents, extents)
        cells = self._cells[self._starts[owners] + columns]
        kept = cells != ""
        return owners[kept], columns[kept], cells[kept]

    def error(self, cause: str, row: int) -> InputError:
        return InputError(f"{self.source}, {self.unit} {self.lines[row]}: {cause}")
