"""Ids, which are text however a file stores them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchdpp.data.cells import as_text, folded, shown

ROUNDED = "an id is stored as a floating-point number so large that digits are lost; store ids as text"


def coded(cells: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """A code for each cell, and the ids coded, as first typed. "" stands for an empty cell."""
    import pandas as pd

    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    ids = distinct.tolist()
    if set(map(type, ids)) <= {str} and "".join(ids).isascii():
        return codes, ids
    # 7 and "7" in a sheet are one id, as are two ways to store an accent.
    merged, _ = pd.factorize(np.array([as_text(cell) for cell in ids], dtype=object))
    firsts = np.unique(merged, return_index=True)[1].tolist()
    return merged[codes], [ids[at] if isinstance(ids[at], str) else as_text(ids[at]) for at in firsts]


def first_rounded(cells: np.ndarray) -> int | None:
    """The first cell that is a float too large to have kept an id's last digits."""
    if cells.dtype == object:
        if float not in set(map(type, cells)):
            return None
        cells = np.array([cell if isinstance(cell, float) else 0.0 for cell in cells])
    if cells.dtype.kind != "f":
        return None
    rounded = np.abs(cells) > 2.0 ** (np.finfo(cells.dtype).nmant + 1)
    return int(rounded.argmax()) if rounded.any() else None


def first_repeat(codes: np.ndarray) -> tuple[int, int] | None:
    """The first two rows with one id, given the codes from :func:`coded`."""
    # Up to the first repeat, each row's code is its position.
    later = np.flatnonzero(codes != np.arange(len(codes)))
    return (int(codes[later[0]]), int(later[0])) if len(later) else None


def positions(ids: Sequence[str], among: Sequence[str]) -> np.ndarray:
    """Where each id is among others, or -1. Ids that differ only in how an accent or a space is stored are one."""
    import pandas as pd

    def index(texts: Sequence[str]) -> Any:
        return pd.Index(texts if "".join(texts).isascii() else list(map(as_text, texts)), dtype=object)

    known = index(among)
    # Ids given in Python may differ in just that way, and then count as they are.
    if not known.is_unique:
        return pd.Index(among, dtype=object).get_indexer(pd.Index(ids, dtype=object))
    return known.get_indexer(index(ids))


def near_miss(unknown: str, among: Sequence[str]) -> str:
    """Words on an id that differs only in case, leading zeros or a final ".0", if there is one."""

    def loose(text: str) -> str:
        return (text.lower() if text.isascii() else folded(text)).removesuffix(".0").lstrip("0")

    target = loose(unknown)
    near = next((text for text in among if loose(text) == target), None)
    return "" if near is None else f" (there is {shown(near)}, but ids are matched as text)"
