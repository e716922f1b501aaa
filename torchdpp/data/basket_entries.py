"""What both layouts of baskets are read into: an entry for each item of each basket."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from torchdpp.data.cells import as_text, shown
from torchdpp.errors import InputError

Layout = Literal["long", "lines"]


@dataclass(frozen=True)
class Request:
    """The user's word on a file of baskets. ``None`` leaves a choice to its content."""

    layout: str | None
    basket: str | None
    item: str | None
    keep_empty: bool


@dataclass
class Entries:
    """The items of all baskets, in the file's order.

    Attributes:
        owners: The basket of each entry, as an index into ``labels``.
        items: Its item, as an index into ``ids``.
        rows: Where it is in the file, counted from 1 in ``unit``.
        labels: Each basket's own id if ``named``, and else its place, like "line 12".
        item_column: The name of the column of items, in a long table.
    """

    source: str
    layout: Layout
    owners: np.ndarray
    items: np.ndarray
    rows: np.ndarray
    unit: str
    ids: list[str]
    labels: list[str]
    named: bool
    item_column: str | None = None
    notes: list[str] = field(default_factory=list)

    def error(self, entry: int, fault: str) -> InputError:
        """An error that names the entry's basket, and goes on with what it does."""
        basket = f"basket {shown(self.labels[self.owners[entry]])}" if self.named else "this basket"
        return InputError(f"{self.source}, {self.unit} {self.rows[entry]}: {basket} {fault}")

    def first(self, item: int) -> int:
        """The first entry of an item."""
        return int((self.items == item).argmax())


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


ROUNDED = "an id is stored as a floating-point number so large that digits are lost; store ids as text"
