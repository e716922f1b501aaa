"""The reader for ``torchdpp select``: features and scores, from a table whose other columns are the user's own."""

import fnmatch
import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdpp.data.cells import as_text, folded, kind, listed, shown
from torchdpp.data.coordinates import refuse_totals
from torchdpp.data.features import announced, numbers_rows
from torchdpp.data.files import open_file
from torchdpp.data.names import is_identifier, matches
from torchdpp.data.notation import read_numbers
from torchdpp.data.options import Options, as_name, as_names
from torchdpp.data.table import Table
from torchdpp.data.verbatim import Original
from torchdpp.errors import InputError

_SCORE = re.compile(r"(?:.* )?(?:score|relevance)|(?:log )?quality")
_CODE = re.compile(
    r"(?:.* )?(?:[ugp]?u?id|key|code|sku|isbn|ean|upc|zip|postcode|phone|date|timestamp|label|class)"
    # A date as a count of days or seconds would outweigh every feature.
    r"|(?:.* )?(?:created|updated|modified|published|posted) (?:at|on|time|utc)"
    r"|(?:last )?(?:created|updated|modified|published|posted)"
)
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
    wanted = [*(names or ()), *(role for role in roles.values() if role != "null")]
    options = Options.checked(**reading, wanted=wanted)
    original = Original(open_file(path), options)
    table, vectors = original.table, original.vectors()
    if table.sizes:
        raise table.error("the array has an axis too many; it must be (N, d), with a row for each item")
    by_score, by_label = (table.find_optional(column, role) for role, column in roles.items())
    free = [column for column in range(len(table.names)) if column not in (by_score, by_label)]
    if names is None:
        chosen = announced(table, free, [column for column in free if column in vectors] or _inferred(table, free))
    else:
        chosen = _named(table, names, free)
    unused = sorted(set(free) - set(chosen))
    if by_score is None and (likely := [c for c in unused if _SCORE.fullmatch(_words(table.names[c]))]):
        table.notes.append(f"No scores are used; data.score={table.names[likely[0]]} would favor its high values.")

    plain, scored = [column for column in chosen if column not in vectors], [] if by_score is None else [by_score]
    try:
        values = read_numbers(table, plain + scored, options.decimal) if plain + scored else np.empty((len(table), 0))
    except InputError as error:
        if names is None and not table.bare and any(f"column {shown(table.names[c])} has" in str(error) for c in plain):
            raise InputError(f"{error}; if this column is not a feature, list those that are in data.columns") from None
        raise
    if plain:
        refuse_totals(table, values)
    blocks = [values[:, : len(plain)], *(_whole(table, c, vectors[c]) for c in chosen if c in vectors)]
    if by_label is None:
        by_label = next((c for c in unused if c not in vectors and (not table.is_numeric(c) or _is_id(table, c))), None)
    scores = torch.from_numpy(values[:, -1].copy()) if scored else None
    return Candidates(torch.from_numpy(np.concatenate(blocks, axis=1)), scores, by_label, original)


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


def _inferred(table: Table, free: list[int]) -> list[int]:
    numeric = [column for column in free if table.is_numeric(column) and not _is_id(table, column)]
    others = [column for column in numeric if not _SCORE.fullmatch(_words(table.names[column]))]
    # Several scores and nothing else, as in a table of marks, are the features.
    return others or (numeric if len(numeric) > 1 else [])


def _is_id(table: Table, column: int) -> bool:
    """Whether a column numbers, codes or dates the rows: whole numbers that are named or spelled as such."""
    if table.bare or numbers_rows(table, column):
        return not table.bare
    cells, name = table.columns[column], _words(table.names[column])
    if cells.dtype.kind == "f" and (cells % 1 > 0).any():
        return False
    texts = [as_text(cell) for cell in cells[:: max(1, len(cells) // 500)].tolist()]
    if not all(text.isdigit() for text in texts if kind(text) == "number"):
        return False
    return is_identifier(name) or _CODE.fullmatch(name) is not None or any(map(_SERIAL.fullmatch, texts))


def _words(name: str) -> str:
    """A name such as "userId" or "BM25_score" as lower-case words."""
    return " ".join(re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))


def _whole(table: Table, column: int, vectors: np.ndarray) -> np.ndarray:
    if len(faulty := np.flatnonzero(~np.isfinite(vectors).all(axis=1))):
        cause = f"column {shown(table.names[column])} must hold {vectors.shape[1]} finite numbers, as in most rows"
        raise table.error(cause, int(faulty[0]))
    return vectors
