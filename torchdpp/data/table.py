"""The table that every format is read into."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchdpp.data.cells import as_cell, as_text, kind, listed, shown
from torchdpp.data.names import matches
from torchdpp.errors import InputError


@dataclass
class Table:
    """Named columns of cells, not yet taken as numbers or as labels.

    Attributes:
        source: The file, as messages name it.
        names: A name per column. A column without one is named by its position, from "1".
        columns: Arrays of equal length, either numeric or of ``Cell`` objects.
        rows: Where each row is in the file, counted from 1.
        unit: What ``rows`` counts: "line" or "row".
        separator: The separator of a text file, which says something about its decimal mark.
        row_names: Whether the first column holds row names, as R and pandas write them.
        bare: Whether the file is an array of plain numbers, with no labels or counters among them.
        sizes: The numbers of rows in the blocks of a three-dimensional array.
        notes: What was assumed or skipped in reading, as sentences for the user.
    """

    source: str
    names: list[str]
    columns: list[np.ndarray]
    rows: np.ndarray
    unit: str = "row"
    separator: str | None = None
    row_names: bool = False
    bare: bool = False
    sizes: list[int] | None = None
    notes: list[str] = field(default_factory=list)

    @classmethod
    def from_frame(cls, source: str, frame: Any) -> "Table":
        """The table of a pandas data frame."""
        columns = []
        for _, series in frame.items():
            if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iuf":
                columns.append(series.to_numpy())
            else:
                cells = np.array([as_cell(value) for value in series.tolist()], dtype=object)
                cells[series.isna().to_numpy()] = ""
                columns.append(cells)
        return cls(source, [as_text(str(name)) for name in frame.columns], columns, np.arange(len(frame)) + 1)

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
            raise self.error(
                f"there is no column {shown(name)} for data.{option}; the columns are {listed(self.names)}"
            )
        if len(found) > 1:
            raise self.error(f"columns {found[0] + 1} and {found[1] + 1} are both named {shown(name)}; rename one")
        return found[0]

    def find_optional(self, name: str | None, option: str) -> int | None:
        """As ``find``, but None if the option is unset. A command line spells that "null"."""
        if name is None or (name == "null" and not matches(name, self.names)):
            return None
        return self.find(name, option)

    def is_numeric(self, column: int) -> bool:
        """Whether a column is mostly numbers. A stray word must end in an error, not hide the column."""
        cells = self.columns[column]
        if cells.dtype != object:
            return True
        kinds = [kind(cell) for cell in cells[:: max(1, len(cells) // 500)]]
        return kinds.count("number") >= max(1, kinds.count("word") + kinds.count("numeral"))

    def labels(self, column: int) -> tuple[np.ndarray, list[str]]:
        """A column as text: a code per row, and the labels coded, in order of first appearance."""
        import pandas as pd

        codes, cells = pd.factorize(self.columns[column], use_na_sentinel=False)
        merged, labels = pd.factorize(np.array([as_text(cell) for cell in cells], dtype=object))
        codes, labels = merged[codes], labels.tolist()
        if "" in labels:
            row = int(np.argmax(codes == labels.index("")))
            raise self.error(f"column {shown(self.names[column])} is empty, and every row needs a label", row)
        return codes, labels

    def listed(self, columns: Sequence[int]) -> str:
        """The names of some columns, for a message."""
        return listed([self.names[column] for column in columns])
