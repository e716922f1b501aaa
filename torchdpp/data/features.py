"""Tables with a row for each item: plain features, candidates to select from, and the catalog of baskets' items."""

import fnmatch
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdpp.data.tables.cells import ListCell, as_text, case_notes, folded, has_fractions, kind, listed
from torchdpp.data.tables.files import DataSource, Options, as_name, as_names, open_file
from torchdpp.data.tables.formats import read_table
from torchdpp.data.tables.names import in_role, is_code, is_identifier, is_score, matches
from torchdpp.data.tables.notation import read_numbers, rough_numbers, sample_vectors, spread_vectors
from torchdpp.data.tables.table import Table

# A leading zero, or more digits than any measurement has.
_SERIAL = re.compile(r"0\d+|\d{13,}")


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
    path: DataSource,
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
    """Read features from any format that `read_patterns` reads tables from, with the same options.

    Args:
        columns: The features, perhaps with wildcards. By default the columns of vectors, or else the numeric
            columns other than ids and row numbers.
        label: The column that names the items. By default the first of ids or text that is not a feature.
    """
    names, label = as_names(columns, "columns"), as_name(label, "label")
    reading = {"encoding": encoding, "separator": separator, "decimal": decimal, "header": header, "sheet": sheet}
    table = _item_table(path, Options.checked([*(names or ()), label], "data", **reading, name=name))
    by_label = table.find_optional(label, "label")
    chosen, unused = _choose(table, names, [by_label], lambda numeric: [c for c in numeric if not _holds_ids(table, c)])
    by_label = _default_label(table, unused, _holds_ids) if by_label is None else by_label
    labels = () if by_label is None else list(map(as_text, table.columns[by_label].tolist()))
    return _features(table, chosen, names is None, by_label, labels)


class Candidates(NamedTuple):
    """The rows of a file, in its order.

    Attributes:
        features: Finite float64 features, (N, d).
        scores: Finite scores (N,), if a column was named for them.
        label: The position in ``table`` of a column that names the rows, if there is one.
        table: All the columns, with the notes on how they were read.
        classes: A code (N,) for each row's class, if a column was named for them.
    """

    features: Tensor
    scores: Tensor | None
    label: int | None
    table: Table
    classes: np.ndarray | None = None


def read_candidates(
    path: DataSource,
    *,
    columns: Sequence[str] | str | None = None,
    score: str | None = None,
    label: str | None = None,
    classes: str | None = None,
    **reading: Any,
) -> Candidates:
    """As ``read_features``, but with a column of scores, and warier of numbers that are not features."""
    names, score, label = as_names(columns, "columns"), as_name(score, "score"), as_name(label, "label")
    classes = as_name(classes, "classes")
    table = _item_table(path, Options.checked([*(names or ()), score, label, classes], **reading))
    by_score, by_label = table.find_optional(score, "score"), table.find_optional(label, "label")
    by_class = table.find_optional(classes, "classes")
    codes, kinds = (None, []) if by_class is None else table.ids(by_class, "every row needs its class", exact=False)
    table.notes += case_notes(kinds, "classes")
    chosen, unused = _choose(
        table, names, [by_score, by_label, by_class], lambda numeric: _measurements(table, numeric)
    )
    if by_score is None and (likely := [column for column in unused if is_score(table.names[column])]):
        table.notes.append(f"No scores are used; data.score={table.names[likely[0]]} would favor its high values.")
    # Read together, so that one decimal mark holds for both.
    scored = [] if by_score is None else [by_score]
    values = torch.from_numpy(read_numbers(table, chosen + scored, guessed=chosen if names is None else ()))
    by_label = _default_label(table, unused, _is_id) if by_label is None else by_label
    scores = values[:, -1].clone() if scored else None
    return Candidates(values[:, : len(chosen)].contiguous(), scores, by_label, table, codes)


def map_array(path: Any) -> np.ndarray | None:
    """An uncompressed ``.npy`` of real numbers (N, d), left on the disk and unchecked.

    None for any other file, also a missing or damaged one: `read_candidates` reads it, or says what is wrong.
    """
    try:
        # To look into a pipe would use up its start.
        if not (location := Path(path).expanduser()).is_file():
            return None
        array = np.lib.format.open_memmap(location, mode="r")
    except (OSError, RuntimeError, TypeError, ValueError, SyntaxError, TokenError):
        return None
    return array if array.ndim == 2 and array.size and array.dtype.kind in "iuf" else None


def read_catalog(
    path: Any, options: Options, key: str | None, names: list[str] | None, item_column: str | None
) -> tuple[Features, str]:
    """Features whose labels are distinct ids, and for a message, where those were found.

    ``key`` names the column of ids, which otherwise may be named as the baskets' ``item_column`` is.
    """
    table = _item_table(path, options, "data.features")
    by_id = table.find_optional(key, "id")
    if by_id is None and table.bare:
        ids, where = list(map(str, range(len(table)))), f"the row numbers of {table.source}, from 0"
        table.notes.append("The array names no items, so the ids are its row numbers from 0; data.id picks a column.")
    else:
        by_id = _id_column(table, item_column) if by_id is None else by_id
        column = f"column {table.listed([by_id])}"
        remedy = f"give each item one row, or set data.id if the ids are not in {column}"
        ids = table.distinct_ids(by_id, "item", remedy)
        where = f"{column} of {table.source}"

    def keep(numeric: list[int]) -> list[int]:
        # The ids have their column already, so another that counts the rows may be a rank.
        return [column for column in numeric if not _holds_ids(table, column, is_id_name=_is_key, counters=False)]

    features = _features(table, _choose(table, names, [by_id], keep)[0], names is None, by_id, ids)
    return replace(features, notes=tuple(f"{table.source}: {note}" for note in features.notes)), where


def _item_table(path: Any, options: Options, option: str = "data.path") -> Table:
    table = read_table(open_file(path, options, option))
    if table.sizes:
        raise table.error("the array has an axis too many; features are (N, d), with a row for each item")
    return table


def _features(table: Table, chosen: list[int], guessed: bool, label: int | None, labels: Sequence[str]) -> Features:
    values = torch.from_numpy(read_numbers(table, chosen, guessed=chosen if guessed else ()))
    names = tuple(table.names[column] for column in chosen)
    return Features(values, names, None if label is None else table.names[label], labels, tuple(table.notes))


def _choose(
    table: Table, names: list[str] | None, taken: list[int | None], keep: Callable[[list[int]], list[int]]
) -> tuple[list[int], list[int]]:
    """The columns of features, which are those named or else a guess with a note, and the columns left unused.

    Args:
        names: The user's names, which may have the wildcards * and ?.
        taken: The columns that have another role. Wildcards and guesses pass over them.
        keep: Picks the features among the other numeric columns.
    """
    free = [column for column in range(len(table.names)) if column not in taken]
    if names is None:
        plain = keep([column for column in free if table.is_numeric(column)])
        chosen = _embeddings(table, free, len(plain)) or plain
    else:
        chosen = _named(table, names, free)
    if not chosen:
        raise table.error(f"found no features among the columns {listed(table.names)}; set data.columns")
    unused = sorted(set(free) - set(chosen))
    if names is None and not table.bare:
        first, last = table.listed(chosen[:1]), table.listed(chosen[-1:])
        took = f"{len(chosen):,} columns from {first} to {last}" if len(chosen) > 8 else table.listed(chosen)
        rest = f", leaving out {table.listed(unused)}" if unused else ""
        table.notes.append(f"Took {took} as the features{rest}; data.columns picks others.")
    return spread_vectors(table, chosen), unused


def _embeddings(table: Table, free: list[int], plain: int) -> list[int]:
    """The columns of vectors, beside which the ``plain`` numeric ones only describe the rows."""
    samples = {column: sample_vectors(table, column) for column in free}
    # A place such as "(52.5, 13.4)" is no embedding, nor are token ids beside one.
    least = {column: 1 if isinstance(table.columns[column][0], ListCell) else min(4, plain) or 1 for column in free}
    found = [column for column in free if samples[column].shape[1] >= least[column]]
    return [column for column in found if has_fractions(samples[column])] or found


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


def _default_label(table: Table, unused: list[int], is_id: Callable[[Table, int], bool]) -> int | None:
    """The first of the unused columns that holds text or ids."""
    plain = (column for column in unused if not sample_vectors(table, column).size)
    return next((column for column in plain if not table.is_numeric(column) or is_id(table, column)), None)


def _holds_ids(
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


def _measurements(table: Table, numeric: list[int]) -> list[int]:
    measured = [column for column in numeric if not _is_id(table, column)]
    others = [column for column in measured if not is_score(table.names[column])]
    # Several scores and nothing else, as in a table of marks, are the features.
    return others or (measured if len(measured) > 1 else [])


def _is_id(table: Table, column: int) -> bool:
    """Whether a column numbers, codes or dates the rows: whole numbers that are named or spelled as such."""
    if _holds_ids(table, column):
        return True
    cells = table.columns[column]
    if table.bare or (cells.dtype.kind == "f" and has_fractions(cells)):
        return False
    texts = [as_text(cell) for cell in table.sample(column).tolist()]
    if not all(text.isdigit() for text in texts if kind(text) == "number"):
        return False
    return is_code(table.names[column]) or any(map(_SERIAL.fullmatch, texts))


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
