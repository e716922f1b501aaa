"""The table of item features, keyed by id."""

import re
from typing import Any

import torch

from torchdpp.data.cells import shown
from torchdpp.data.features import Features, check_item_rows, choose_features, holds_ids
from torchdpp.data.files import open_file, read_table
from torchdpp.data.ids import first_repeat
from torchdpp.data.names import in_role, is_identifier, matches
from torchdpp.data.notation import read_numbers
from torchdpp.data.options import Options
from torchdpp.data.table import Table
from torchdpp.errors import InputError

FORMAT_KEYS = ("encoding", "separator", "header", "sheet", "name")
# A key stands alone, unlike a quoted column or a file that happens to be named like one.
_FORMAT_KEY = re.compile(rf"(?<!\S)data\.(?=(?:{'|'.join(FORMAT_KEYS)})(?:[ =,]|$))")


def read_catalog(
    path: Any, key: str | None, columns: list[str] | None, item_column: str | None, file_format: dict[str, Any]
) -> tuple[Features, str]:
    """Features whose labels are distinct ids, and for a message, where those were found.

    ``key`` names the column of ids, which otherwise may be named as the baskets' ``item_column`` is.
    """
    try:
        options = Options.checked(**file_format, columns=columns, labels=[key])
        table = read_table(open_file(path, "data.features"), options)
        return _catalog(table, key, columns, item_column, options.decimal)
    except InputError as error:
        raise type(error)(_own_keys(str(error))) from None


def _own_keys(message: str) -> str:
    """The shared reader names the options of the main file."""
    return _FORMAT_KEY.sub("data.features_format.", message)


def _catalog(
    table: Table, key: str | None, columns: list[str] | None, item_column: str | None, decimal: str | None
) -> tuple[Features, str]:
    check_item_rows(table)
    by_id = table.find_optional(key, "id")
    if by_id is None and table.bare:
        ids, where = list(map(str, range(len(table)))), f"the row numbers of {table.source}, from 0"
        table.notes.append("The array names no items, so the ids are its row numbers from 0; data.id picks a column.")
    else:
        by_id = _id_column(table, item_column) if by_id is None else by_id
        ids, where = _distinct_ids(table, by_id), f"column {table.listed([by_id])} of {table.source}"
    free = [column for column in range(len(table.names)) if column != by_id]

    def keep(numeric: list[int]) -> list[int]:
        # The ids have their column already, so another that counts the rows may be a rank.
        return [column for column in numeric if not holds_ids(table, column, is_id_name=_is_key, counters=False)]

    chosen = choose_features(table, columns, free, keep)
    values = read_numbers(table, chosen, decimal, guessed=chosen if columns is None else ())
    names = tuple(table.names[column] for column in chosen)
    notes = tuple(f"{table.source}: {_own_keys(note)}" for note in table.notes)
    return Features(torch.from_numpy(values), names, None if by_id is None else table.names[by_id], ids, notes), where


def _is_key(name: str) -> bool:
    return is_identifier(name) or bool(in_role("item", [name]))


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


def _distinct_ids(table: Table, column: int) -> list[str]:
    codes, ids = table.ids(column, needed="every item needs its id")
    if repeat := first_repeat(codes):
        earlier, later = repeat
        raise table.error(
            f"item {shown(ids[earlier])} is also on {table.place(earlier)}; give each item one row, "
            f"or set data.id if the ids are not in column {table.listed([column])}",
            later,
        )
    return ids
