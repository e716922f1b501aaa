"""The reader of features: a table or an array with a row for each item."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdpp.data.cells import as_text, listed, shown
from torchdpp.data.coordinates import refuse_totals
from torchdpp.data.files import open_file, read_table
from torchdpp.data.names import is_identifier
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
        columns: The features. By default every numeric column other than ids and row numbers.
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
        wanted=[*(names or ()), None if label == "null" else label],
    )
    table = read_table(open_file(path), options)
    if table.sizes:
        raise table.error("the array has an axis too many; features are (N, d), with a row for each item")
    by_label = table.find_optional(label, "label")
    free = [column for column in range(len(table.names)) if column != by_label]
    if names is None:
        chosen = _inferred(table, free)
    else:
        chosen = [table.find(column, "columns") for column in names]
        if len(set(chosen)) < len(chosen):
            raise table.error(f"data.columns must name different columns, not {listed(names)}")
    values = read_numbers(table, chosen, options.decimal)
    refuse_totals(table, values)
    if by_label is None:
        unused = sorted(set(free) - set(chosen))
        by_label = next((c for c in unused if not table.is_numeric(c) or numbers_rows(table, c)), None)
    return Features(
        torch.from_numpy(values),
        tuple(table.names[column] for column in chosen),
        None if by_label is None else table.names[by_label],
        () if by_label is None else [as_text(cell) for cell in table.columns[by_label].tolist()],
        tuple(table.notes),
    )


def _inferred(table: Table, free: list[int]) -> list[int]:
    chosen = [column for column in free if table.is_numeric(column) and not numbers_rows(table, column)]
    return announced(table, free, chosen)


def announced(table: Table, free: list[int], chosen: list[int]) -> list[int]:
    """The columns that were inferred to be the features, after a note on them and on the rest of ``free``."""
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


def numbers_rows(table: Table, column: int) -> bool:
    """Whether a column holds ids. A name is not enough: a "body mass index" is a feature."""
    if table.bare or not (column == 0 or is_identifier(table.names[column])):
        return False
    if column == 0 and table.row_names:
        return True
    values = rough_numbers(table, column)
    if is_identifier(table.names[column]):
        return not (values % 1 > 0).any()
    return len(table.names) > 1 and len(values) > 3 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
