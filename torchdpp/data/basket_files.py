"""From a file of any format to its baskets, in whichever layout it has."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchdpp.data.basket_entries import Entries, Request
from torchdpp.data.basket_lines import line_entries
from torchdpp.data.basket_table import find_header, long_table, names_both, table_entries
from torchdpp.data.basket_text import refuse_packed, split_ids
from torchdpp.data.binary import parquet_frame, read_workbook
from torchdpp.data.cells import as_cell, as_text, listed
from torchdpp.data.files import File, check_selectors, read_table
from torchdpp.data.names import in_role, numbered_slots
from torchdpp.data.options import Options
from torchdpp.data.table import Grid, Table
from torchdpp.data.text import decode, without_declaration
from torchdpp.errors import InputError


def read_entries(file: File, request: Request, options: Options) -> Entries:
    check_selectors(file, options)
    if file.format == "text":
        text, notes = decode(file.data, file.source, options.encoding)
        declared = without_declaration(text)[1] is not None
        span = range(1 + declared, text.count("\n") + 1 + (not text.endswith("\n")))
        entries = _from_grid(split_ids(text, file.source, options), request, options, span)
    elif file.format == "xlsx":
        grid, notes = read_workbook(file.data, file.source, options.sheet)
        entries = _from_grid(grid, request, options, range(1, grid.lines[-1] + 1))
    elif file.format == "parquet":
        entries, notes = _from_frame(parquet_frame(file.data, file.source), file.source, request, options), []
    else:
        entries, notes = _from_table(read_table(file, options), request, options), []
    entries.notes[:0] = notes
    if "\n" in "".join(entries.ids):
        broken = next(item for item, text in enumerate(entries.ids) if "\n" in text)
        raise entries.error(entries.first(broken), "has an id with a line break; look for an unclosed quotation mark")
    if options.separator is None:
        refuse_packed(entries)
    return entries


def _is_long(request: Request, by_names: bool) -> bool:
    if request.layout is not None:
        return request.layout == "long"
    return by_names or request.basket is not None or request.item is not None


def _from_grid(grid: Grid, request: Request, options: Options, span: range) -> Entries:
    if not len(grid):
        raise InputError(f"{grid.source}: the file is empty")
    header = None if request.layout == "lines" else find_header(grid, request, options)
    if _is_long(request, header is not None):
        return table_entries(long_table(grid, header, options), request)
    return line_entries(grid if options.separator else _unpacked(grid), request, options, span)


def _unpacked(grid: Grid) -> Grid:
    """A spreadsheet takes a line of numbers with spaces between them for one cell, and saves it as one."""
    if grid.extents.max() > 1:
        return grid
    rows = [as_text(cell).split() for cell in grid.column(0, 0).tolist()]
    cells = [cell for row in rows for cell in row]
    if len(cells) == len(rows) or not "".join(cells).isdigit():
        return grid
    return Grid(grid.source, cells, list(map(len, rows)), grid.lines.tolist(), unit=grid.unit, separator=" ")


def _from_table(table: Table, request: Request, options: Options) -> Entries:
    """A format with typed columns, whose names are not in doubt."""
    if table.sizes:
        raise table.error("the array has an axis too many; give it a row for each basket, or for each of their items")
    slots = numbered_slots(table.names)
    if _is_long(request, names_both(table.names, request) or not slots):
        return table_entries(table, request)
    if request.basket is None and (found := in_role("basket", table.names)):
        request = replace(request, basket=table.names[found[0]])
    by_basket = table.find_optional(request.basket, "basket")
    columns = [column for column in slots or range(len(table.names)) if column != by_basket]
    if by_basket is not None:
        columns, request = [by_basket, *columns], replace(request, basket="1")
    cells = [as_cell(cell) for row in zip(*(table.columns[at].tolist() for at in columns), strict=True) for cell in row]
    grid = Grid(table.source, cells, [len(columns)] * len(table), table.rows.tolist(), unit="row")
    # Only an array's shape leaves the layout open.
    request = request if table.names[0] == "1" else replace(request, layout="lines")
    return line_entries(grid, request, replace(options, header=False), range(1, len(table) + 1))


def _from_frame(frame: Any, source: str, request: Request, options: Options) -> Entries:
    """Parquet can hold each basket's items as a list in one cell."""
    firsts = {name: series.dropna().head(1).tolist() for name, series in frame.items() if series.dtype == object}
    lists = [name for name, first in firsts.items() if first and isinstance(first[0], np.ndarray | list)]
    if request.item is not None:
        lists = [name for name in lists if name == request.item]
    elif found := in_role("item", list(map(str, frame.columns))):
        lists = [name for name in lists if name in frame.columns[found]]
    if not lists:
        return _from_table(Table.from_frame(source, frame), request, options)
    if len(lists) > 1:
        raise InputError(f"{source}: any of {listed(lists)} could hold the items; set data.item")
    numbered = request.basket is None and not in_role("basket", list(map(str, frame.columns)))
    if numbered:
        frame, request = frame[lists].assign(**{"#": np.arange(len(frame)) + 1}), replace(request, basket="#")
    long = frame.reset_index(drop=True).explode(lists[0])
    table = Table.from_frame(source, long)
    table.rows = long.index.to_numpy() + 1
    entries = table_entries(table, replace(request, item=lists[0]))
    if numbered:
        entries.labels, entries.named = [f"row {label}" for label in entries.labels], False
    return entries
