"""Tables with a row for each item: the plain reader, and the steps that every reader of features takes."""

import fnmatch
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdpp.data.cells import as_text, folded, listed, shown
from torchdpp.data.files import open_file, read_table
from torchdpp.data.names import is_identifier, matches
from torchdpp.data.notation import read_numbers, rough_numbers
from torchdpp.data.options import Options, as_name, as_names
from torchdpp.data.table import Table


@dataclass(frozen=True)
class Features:
    """The items of a file, in its order.

    Attributes:
        values: Finite float64 features, (N, d).
        columns: Their d names.
        label: The name of the column that names the items, if there is one.
        labels: Its text for each item; empty without it.
        notes: Sentences on what was assumed or left out.
    """

    values: Tensor
    columns: tuple[str, ...]
    label: str | None = None
    labels: Sequence[str] = ()
    notes: tuple[str, ...] = ()


def read_features(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | str | None = None,
    label: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: bool | int | None = None,
    sheet: str | None = None,
    name: str | None = None,
) -> Features:
    """Read features from any format that :func:`read_patterns` reads tables from, with the same options.

    Args:
        columns: The features, perhaps with wildcards. By default the numeric columns other than ids and row numbers.
        label: The column that names the items. By default the first of ids or text that is not a feature.
    """
    names, label = as_names(columns, "columns"), as_name(label, "label")
    options = Options.checked(
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        header=header,
        sheet=sheet,
        name=name,
        columns=names,
        labels=[label],
    )
    table = read_table(open_file(path), options)
    check_item_rows(table)
    by_label = table.find_optional(label, "label")
    free = [column for column in range(len(table.names)) if column != by_label]
    chosen = choose_features(table, names, free, lambda numeric: [c for c in numeric if not holds_ids(table, c)])
    values = read_numbers(table, chosen, options.decimal, guessed=chosen if names is None else ())
    if by_label is None:
        by_label = default_label(table, sorted(set(free) - set(chosen)), holds_ids)
    return Features(
        torch.from_numpy(values),
        tuple(table.names[column] for column in chosen),
        None if by_label is None else table.names[by_label],
        () if by_label is None else [as_text(cell) for cell in table.columns[by_label].tolist()],
        tuple(table.notes),
    )


def check_item_rows(table: Table) -> None:
    """Refuse a stack of tables."""
    if table.sizes:
        raise table.error("the array has an axis too many; features are (N, d), with a row for each item")


def choose_features(
    table: Table, names: list[str] | None, free: list[int], keep: Callable[[list[int]], list[int]]
) -> list[int]:
    """The columns of features: those named, or else a guess, with a note.

    Args:
        names: The user's names, which may have the wildcards * and ?.
        free: The columns that have no other role. Wildcards and guesses take only these.
        keep: Picks the features, given the free columns that are numeric.
    """
    if names is not None:
        return _named(table, names, free)
    chosen = keep([column for column in free if table.is_numeric(column)])
    if not chosen:
        raise table.error(f"found no features among the columns {listed(table.names)}; set data.columns")
    if not table.bare:
        left = sorted(set(free) - set(chosen))
        taken = (
            table.listed(chosen)
            if len(chosen) <= 8
            else f"{len(chosen):,} columns from {shown(table.names[chosen[0]])} to {shown(table.names[chosen[-1]])}"
        )
        rest = f", leaving out {table.listed(left)}" if left else ""
        table.notes.append(f"Took {taken} as the features{rest}; data.columns picks others.")
    return chosen


def _named(table: Table, names: list[str], free: list[int]) -> list[int]:
    chosen = []
    for name in names:
        pattern = folded(name).replace("[", "[[]")
        is_pattern = ("*" in name or "?" in name) and not matches(name, table.names)
        fitting = [c for c in free if fnmatch.fnmatchcase(folded(table.names[c]), pattern)] if is_pattern else []
        chosen += fitting or [table.find(name, "columns")]
    if len(set(chosen)) < len(chosen):
        raise table.error(f"data.columns must name different columns, not {listed(names)}")
    return chosen


def default_label(table: Table, unused: list[int], is_id: Callable[[Table, int], bool]) -> int | None:
    """The first of the unused columns that holds text or ids."""
    return next((column for column in unused if not table.is_numeric(column) or is_id(table, column)), None)


def holds_ids(
    table: Table, column: int, *, is_id_name: Callable[[str], bool] = is_identifier, counters: bool = True
) -> bool:
    """Whether a column holds row names, or whole numbers that are named as ids.

    A name is not enough: a "body mass index" is a feature. With ``counters``, a first column that counts the rows
    holds ids under any name.
    """
    if table.bare:
        return False
    if column == 0 and table.row_names:
        return True
    if is_id_name(table.names[column]):
        return not has_fractions(rough_numbers(table, column))
    if not (counters and column == 0 and len(table.names) > 1 and len(table) > 3):
        return False
    values = rough_numbers(table, column)
    return values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))


def has_fractions(values: np.ndarray) -> bool:
    return bool((values > np.floor(values)).any())
