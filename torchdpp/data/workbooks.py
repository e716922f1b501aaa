"""Excel workbooks."""

import io
from itertools import islice
from typing import Any

from torchdpp.data.cells import Cell, as_cell, as_text, kind, listed, shown
from torchdpp.data.grid import Grid
from torchdpp.data.libraries import import_extra, parsing
from torchdpp.data.names import matches
from torchdpp.errors import InputError


def read_workbook(data: bytes, source: str, sheet: str | None) -> tuple[Grid, list[str]]:
    """The cells of the named sheet, or of the only one with data, and a note if there was a choice."""
    openpyxl = import_extra("openpyxl", "xlsx", source)
    with parsing(source, "an .xlsx workbook"):
        sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True).worksheets
        index = choose_sheet(sheets, source, sheet)
        rows = _rows(sheets[index])
        if any(isinstance(cell, str) and cell.startswith("=") for row in rows for cell in row):
            results = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets[index]
            rows = _with_results(rows, results)
    title = shown(sheets[index].title)
    notes = [f"Read sheet {title}; data.sheet picks another."] if sheet is None and len(sheets) > 1 else []
    source = f"{source}, sheet {title}" if len(sheets) > 1 else source
    width = max(map(len, rows), default=0)
    cells = [cell for row in rows for cell in (*row, *[""] * (width - len(row)))]
    grid = Grid(source, cells, [width] * len(rows), range(1, len(rows) + 1), unit="row")
    if not len(grid):
        raise InputError(f"{source}: the sheet is empty")
    return grid, notes


def _rows(sheet: Any, most: int | None = None) -> list[list[Cell]]:
    # Some programs store a wrong size for the sheet, and rows beyond it would be lost.
    sheet.reset_dimensions()
    rows = [[_cell(value) for value in row] for row in islice(sheet.iter_rows(values_only=True), most)]
    for row in rows:
        while row and row[-1] == "":
            row.pop()
    return rows


def _cell(value: Any) -> Cell:
    # Array formulas and data tables come as objects, which have the range that they fill.
    return "=formula" if hasattr(value, "ref") else as_cell(value)


def _with_results(rows: list[list[Cell]], results: Any) -> list[list[Cell]]:
    """Formulas replaced by their stored results. One without a result stays, or its row would look empty."""
    results.reset_dimensions()
    for row, stored in zip(rows, results.iter_rows(), strict=True):
        for column, result in enumerate(stored[: len(row)]):
            if result.value is not None or result.data_type in ("s", "str"):
                row[column] = as_cell(result.value)
    return rows


def choose_sheet(sheets: list[Any], source: str, name: str | None) -> int:
    """The position of the named sheet, or of the only one with data."""
    titles = [as_text(sheet.title) for sheet in sheets]
    if name is not None:
        if found := matches(name, titles):
            return found[0]
        raise InputError(f"{source}: there is no sheet {shown(name)}; the sheets are {listed(titles)}")
    if len(sheets) == 1:
        return 0
    tops = {index: _rows(sheet, 200) for index, sheet in enumerate(sheets) if sheet.sheet_state == "visible"}
    filled = [index for index, rows in tops.items() if any(rows)]
    tables = [index for index in filled if sum(map(_has_number, tops[index])) > 1] or filled or [0]
    if len(tables) > 1:
        names = listed([titles[index] for index in tables])
        raise InputError(f"{source}: several sheets hold data; set data.sheet to one of {names}")
    return tables[0]


def _has_number(row: list[Cell]) -> bool:
    return any(kind(cell) == "number" or as_text(cell).startswith("=") for cell in row)
