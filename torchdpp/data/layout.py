"""From rows of cells to a table of named columns."""

import numpy as np

from torchdpp.data.cells import as_text, kind
from torchdpp.data.grid import Grid
from torchdpp.data.header import find_start
from torchdpp.data.names import is_identifier
from torchdpp.data.options import SEPARATORS, Options
from torchdpp.data.table import Table
from torchdpp.errors import InputError


def tabulate(grid: Grid, options: Options) -> Table:
    """The table in a grid, without the titles above it or its empty, unnamed columns."""
    if not len(grid):
        raise InputError(f"{grid.source}: the file is empty")
    header, first = find_start(grid, options)
    if first == len(grid):
        raise grid.error("there are no rows of data below this header", first - 1)

    notes = []
    if skipped := first - (header is not None):
        top, bottom = grid.lines[0], grid.lines[skipped - 1]
        span = f"{grid.unit} {top}" if skipped == 1 else f"{grid.unit}s {top} to {bottom}"
        notes.append(f"Skipped {span}, above the table.")
    if header is None:
        if options.header is None:
            notes.append(f"Found no header, so the data start on {grid.unit} {grid.lines[first]}.")
        names = [""] * _usual(grid.widths[first:])
        least = min(len(names), _usual(grid.extents[first:]))
    else:
        names = header
        if _has_unnamed_row_names(grid, header, first):
            names = ["", *header]
            notes.append("The header is one name short, so the first column was taken as row names.")
        least = max((position + 1 for position, name in enumerate(names) if name), default=0)
    _check_widths(grid, first, least, len(names), header is not None)

    columns = [(name, grid.column(position, first)) for position, name in enumerate(names)]
    columns = [(name, cells) for name, cells in columns if name or (cells != "").any()]
    return Table(
        grid.source,
        _filled_names([name for name, _ in columns]),
        [cells for _, cells in columns],
        grid.lines[first:],
        unit=grid.unit,
        separator=grid.separator,
        row_names=header is not None and len(columns) > 1 and not columns[0][0],
        notes=notes,
    )


def _usual(counts: np.ndarray) -> int:
    """The most frequent count; of several, the one that comes first."""
    return int(counts[np.bincount(counts)[counts].argmax()])


def _filled_names(names: list[str]) -> list[str]:
    """Unnamed columns go by their position, unless that is the name of another."""
    taken = set(names)
    spare = (f"column {number}" if str(number) in taken else str(number) for number in range(1, len(names) + 1))
    return [name or number for name, number in zip(names, spare, strict=True)]


def _has_unnamed_row_names(grid: Grid, header: list[str], first: int) -> bool:
    """Whether rows begin with names for which the header has no cell, as R's write.table leaves them."""
    if _usual(grid.extents[first:]) != len(header) + 1:
        return False
    names = [as_text(cell) for cell in grid.column(0, first)]
    if len(set(names)) < len(names):
        return False
    if grid.quoted_names:
        return True
    # Unquoted, it could be the last name that is missing, and every column would be shifted.
    counter = names == [str(number + 1) for number in range(len(names))]
    return not is_identifier(header[0]) and (counter or all(kind(name) == "word" for name in names))


def _check_widths(grid: Grid, first: int, least: int, most: int, has_header: bool) -> None:
    ragged = (grid.widths[first:] < least) | (grid.extents[first:] > most)
    if not ragged.any():
        return
    row = first + int(ragged.argmax())
    long = grid.extents[row] > most
    count = grid.extents[row] if long else grid.widths[row]
    other = f"the header on {grid.unit} {grid.lines[first - 1]} has" if has_header else "most rows have"
    cause = f"this row has {count} {'cell' if count == 1 else 'cells'}, but {other} {most if long else least}"
    if long and grid.separator == ",":
        remedy = "set data.decimal=comma" if most == 1 else "quote them or separate cells by semicolons"
        cause += f"; if numbers have decimal commas, {remedy}"
    elif ragged.mean() > 0.5:
        word = next((word for word, mark in SEPARATORS.items() if mark == grid.separator), grid.separator)
        cause += f"; set data.separator if it is not {word}, or data.header to the header's line"
    raise grid.error(cause, row)
