"""The table of item features, keyed by id."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdpp.data.basket_entries import ROUNDED, coded, first_rounded
from torchdpp.data.cells import listed, shown
from torchdpp.data.coordinates import refuse_totals
from torchdpp.data.files import open_file, read_table
from torchdpp.data.names import in_role, is_identifier, matches
from torchdpp.data.notation import read_numbers, rough_numbers
from torchdpp.data.options import Options
from torchdpp.data.table import Table
from torchdpp.errors import InputError

FORMAT_KEYS = ("encoding", "separator", "header", "sheet", "name")
_FORMAT_KEY = re.compile(rf"\bdata\.(?=(?:{'|'.join(FORMAT_KEYS)})\b)")


@dataclass(frozen=True)
class Catalog:
    """Distinct ids with finite features (N, d). ``where`` says, for a message, where the ids were found."""

    ids: list[str]
    values: np.ndarray
    columns: tuple[str, ...]
    where: str
    notes: list[str]


def read_catalog(
    path: Any, key: str | None, columns: list[str] | None, item_column: str | None, file_format: dict[str, Any]
) -> Catalog:
    """``key`` names the column of ids, which otherwise may be named as the baskets' ``item_column`` is."""
    try:
        options = Options.checked(**file_format, wanted=[*(columns or ()), key])
        table = read_table(open_file(path), options)
        return _catalog(table, key, columns, item_column, options.decimal)
    except InputError as error:
        raise type(error)(_own_keys(str(error))) from None


def _own_keys(message: str) -> str:
    """The shared reader names the options of the main file."""
    return _FORMAT_KEY.sub("data.features_format.", message).replace("data.path must", "data.features must")


def _catalog(
    table: Table, key: str | None, columns: list[str] | None, item_column: str | None, decimal: str | None
) -> Catalog:
    if table.sizes:
        raise table.error("the array has an axis too many; features are (N, d), with a row for each item")
    by_id = table.find_optional(key, "id")
    if by_id is None and table.bare:
        ids, where = list(map(str, range(len(table)))), f"the row numbers of {table.source}, from 0"
        table.notes.append("The array names no items, so the ids are its row numbers from 0; data.id picks a column.")
    else:
        by_id = _id_column(table, item_column) if by_id is None else by_id
        ids, where = _ids(table, by_id), f"column {table.listed([by_id])} of {table.source}"
    chosen = _inferred(table, by_id) if columns is None else [table.find(name, "columns") for name in columns]
    if len(set(chosen)) < len(chosen):
        raise table.error(f"data.columns must name different columns, not {table.listed(chosen)}")
    values = read_numbers(table, chosen, decimal)
    refuse_totals(table, values)
    notes = [f"{table.source}: {_own_keys(note)}" for note in table.notes]
    return Catalog(ids, values, tuple(table.names[column] for column in chosen), where, notes)


def _id_column(table: Table, item_column: str | None) -> int:
    names = table.names
    same = [] if item_column is None or item_column.isdigit() else matches(item_column, names)
    found = same or matches("id", names) or in_role("item", names)
    if len(found) > 1:
        raise table.error(f"any of {table.listed(found)} could hold the items' ids; set data.id")
    # Row names that merely count give way to a column of text.
    column = found[0] if found else int(table.row_names and table.is_numeric(0) and not table.is_numeric(1))
    table.notes.append(f"Took the ids from column {table.listed([column])}; data.id picks another.")
    return column


def _ids(table: Table, column: int) -> list[str]:
    if (row := first_rounded(table.columns[column])) is not None:
        raise table.error(ROUNDED, row)
    codes, ids = coded(table.columns[column])
    if "" in ids:
        row = int((codes == ids.index("")).argmax())
        raise table.error(f"column {table.listed([column])} is empty, and every item needs its id", row)
    if len(ids) < len(codes):
        later = int((codes != np.arange(len(codes))).argmax())
        raise table.error(
            f"item {shown(ids[codes[later]])} is also on {table.place(codes[later])}; give each item one row, "
            f"or set data.id if the ids are not in column {table.listed([column])}",
            later,
        )
    return ids


def _inferred(table: Table, by_id: int | None) -> list[int]:
    def is_key(column: int) -> bool:
        named = is_identifier(table.names[column]) or in_role("item", [table.names[column]])
        return (column == 0 and table.row_names) or bool(named and not (rough_numbers(table, column) % 1 > 0).any())

    free = [column for column in range(len(table.names)) if column != by_id]
    chosen = [column for column in free if table.is_numeric(column) and not is_key(column)]
    if not chosen:
        raise table.error(f"found no features among the columns {listed(table.names)}; set data.columns")
    if not table.bare:
        left = sorted(set(free) - set(chosen))
        names = listed([table.names[column] for column in chosen], most=8)
        rest = f", leaving out {table.listed(left)}" if left else ""
        table.notes.append(f"Took {names} as the features{rest}; data.columns picks others.")
    return chosen
