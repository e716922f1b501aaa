"""The reader for ``torchdpp select``: features and scores, from a table whose other columns are the user's own."""

import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdpp.data.binary import parquet_vectors
from torchdpp.data.cells import as_text, kind, shown
from torchdpp.data.features import check_item_rows, choose_features, default_label, has_fractions, holds_ids
from torchdpp.data.files import open_file
from torchdpp.data.names import is_code, is_score
from torchdpp.data.notation import read_numbers
from torchdpp.data.options import Options, as_name, as_names
from torchdpp.data.table import Table
from torchdpp.data.verbatim import Original

# A leading zero, or more digits than any measurement has.
_SERIAL = re.compile(r"0\d+|\d{13,}")


class Candidates(NamedTuple):
    """The rows of a file, in its order.

    Attributes:
        features: Finite float64 features, (N, d).
        scores: Finite scores (N,), if a column was named for them.
        label: The position in ``original.table`` of a column that names the rows, if there is one.
        original: The file, and its table with the notes on how it was read.
    """

    features: Tensor
    scores: Tensor | None
    label: int | None
    original: Original


def read_candidates(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | str | None = None,
    score: str | None = None,
    label: str | None = None,
    **reading: Any,
) -> Candidates:
    """As ``read_features``, but with a column of scores, and warier of numbers that are not features.

    Args:
        columns: The features. A name may have the wildcards * and ?, or be that of a Parquet column of vectors.
        score: The column of scores.
        reading: The encoding, the separator and so on.
    """
    names, roles = as_names(columns, "columns"), {"score": as_name(score, "score"), "label": as_name(label, "label")}
    options = Options.checked(**reading, columns=names, labels=roles.values())
    file = open_file(path)
    original = Original(file, options)
    table, vectors = original.table, parquet_vectors(file.data, file.source) if file.format == "parquet" else {}
    check_item_rows(table)
    by_score, by_label = (table.find_optional(column, role) for role, column in roles.items())
    free = [column for column in range(len(table.names)) if column not in (by_score, by_label)]
    embeddings = [column for column in free if column in vectors]
    chosen = choose_features(table, names, free, lambda numeric: embeddings or _measurements(table, numeric))
    unused = sorted(set(free) - set(chosen))
    if by_score is None and (likely := [column for column in unused if is_score(table.names[column])]):
        table.notes.append(f"No scores are used; data.score={table.names[likely[0]]} would favor its high values.")

    plain, scored = [column for column in chosen if column not in vectors], [] if by_score is None else [by_score]
    values = np.empty((len(table), 0))
    if plain or scored:
        guessed = plain if names is None else ()
        values = read_numbers(table, plain + scored, options.decimal, guessed=guessed, totals=bool(plain))
    blocks = [values[:, : len(plain)], *(_whole(table, c, vectors[c]) for c in chosen if c in vectors)]
    if by_label is None:
        by_label = default_label(table, [column for column in unused if column not in vectors], _is_id)
    scores = torch.from_numpy(values[:, -1].copy()) if scored else None
    return Candidates(torch.from_numpy(np.concatenate(blocks, axis=1)), scores, by_label, original)


def _measurements(table: Table, numeric: list[int]) -> list[int]:
    measured = [column for column in numeric if not _is_id(table, column)]
    others = [column for column in measured if not is_score(table.names[column])]
    # Several scores and nothing else, as in a table of marks, are the features.
    return others or (measured if len(measured) > 1 else [])


def _is_id(table: Table, column: int) -> bool:
    """Whether a column numbers, codes or dates the rows: whole numbers that are named or spelled as such."""
    if holds_ids(table, column):
        return True
    cells = table.columns[column]
    if table.bare or (cells.dtype.kind == "f" and has_fractions(cells)):
        return False
    texts = [as_text(cell) for cell in table.sample(column).tolist()]
    if not all(text.isdigit() for text in texts if kind(text) == "number"):
        return False
    return is_code(table.names[column]) or any(map(_SERIAL.fullmatch, texts))


def _whole(table: Table, column: int, vectors: np.ndarray) -> np.ndarray:
    if len(faulty := np.flatnonzero(~np.isfinite(vectors).all(axis=1))):
        cause = f"column {shown(table.names[column])} must hold {vectors.shape[1]} finite numbers, as in most rows"
        raise table.error(cause, int(faulty[0]))
    return vectors
