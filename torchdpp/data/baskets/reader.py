"""The reader of observed subsets, such as shopping baskets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpp.data.baskets.entries import Entries, Layout, Request, require_baskets
from torchdpp.data.baskets.layouts import read_entries
from torchdpp.data.features import Features, read_catalog
from torchdpp.data.tables.cells import case_notes, counted, near_miss, positions, shown
from torchdpp.data.tables.files import (
    FORMAT_KEYS,
    DataSource,
    DecimalMark,
    Options,
    Separator,
    as_format,
    as_name,
    as_names,
    open_file,
)
from torchdpp.errors import InputError
from torchdpp.numerics.devices import cpu_default
from torchdpp.numerics.inputs import flag, one_of

_MANY_BASKETS = 100_000


@dataclass(frozen=True)
class Subsets:
    """Baskets of items from one catalog, as `read_subsets` returns them.

    Attributes:
        realizations: The baskets, in order of first appearance. Each is an int64 tensor of indices into `ids`.
        labels: Each basket's own id, or its place in the file, like "line 12", if it has none.
        ids: The ids of the N items, as typed. They are in the order of the table of features if there is one, and
            otherwise in order of first appearance.
        features: The items' finite float64 features (N, d), or None without a table of features.
        columns: The names of the d features.
        layout: How the file was read: "long", "lines" or "matrix".
        notes: Sentences on what was assumed, skipped or dropped.

    Examples:
        >>> import pandas as pd
        >>> orders = td.data.read_subsets(pd.Series([["tea", "milk"], ["milk"]]))
        >>> [[orders.ids[index] for index in basket] for basket in orders.realizations]
        [['tea', 'milk'], ['milk']]
    """

    realizations: list[Tensor]
    labels: list[str]
    ids: list[str]
    features: Tensor | None
    columns: tuple[str, ...]
    layout: Layout
    notes: tuple[str, ...]
    _source: str = field(default="", compare=False)
    _named: bool = field(default=True, compare=False)

    def __repr__(self) -> str:
        return f"Subsets({len(self.realizations):,} baskets, {len(self.ids):,} items, {len(self.columns)} features)"


def basket_error(subsets: Subsets, index: int, fault: str) -> InputError:
    """An error that names a basket as its file does, and goes on with what it does."""
    label = subsets.labels[index]
    basket = f": basket {shown(label)}" if subsets._named else f", {label}: this basket"
    return InputError(f"{subsets._source}{basket} {fault}")


@cpu_default
def read_subsets(
    path: DataSource,
    *,
    layout: Layout | None = None,
    basket: str | None = None,
    item: str | None = None,
    features: DataSource | None = None,
    id: str | None = None,
    columns: Sequence[str] | str | None = None,
    drop_duplicates: bool = False,
    keep_empty: bool = False,
    encoding: str | None = None,
    separator: Separator | None = None,
    decimal: DecimalMark | None = None,
    header: bool | int | None = None,
    sheet: str | None = None,
    name: str | None = None,
    features_format: Mapping[str, str | int | None] | None = None,
) -> Subsets:
    """Read baskets of items from a file or a DataFrame, and the items' features if there are any.

    Ids are text, so `007` is not `7`. An option that you leave as None is worked out from the file, with a note. If
    the file could be read in two ways, the error names the option that settles it. Messages call each keyword
    `data.<keyword>`, as the command line does.

    Args:
        path: A file of delimited text, JSON, `.npy`, `.xlsx`, Parquet or R's, compressed or not; or a DataFrame, or a
            Series of lists.
        layout: "long" has a row for each item of each basket, or for a list of items. "lines" has a line of ids for
            each basket. "matrix" has a row for each basket, and a column of 0 and 1 for each item.
        basket: The column that names the baskets.
        item: The column of a long table that names the items.
        features: A file or a DataFrame with a row for each item. Its items are then the whole catalog. By default, the
            catalog is the items that the baskets hold.
        id: The column of `features` that has the items' ids.
        columns: The columns of `features` to use, where `*` and `?` are wildcards. By default, the columns of vectors,
            or else the numeric columns other than ids.
        drop_duplicates: Keep one copy of an item that a basket holds twice. By default that is an error.
        keep_empty: Take these as empty baskets: a blank line, a matrix's row of zeros, and a basket whose only row in
            a long table has no item. By default the first two are skipped, and the third is an error.
        encoding: The encoding of a text file that has no byte-order mark, such as "cp1252".
        separator: What separates the cells of the baskets' file, as a word or as the character itself.
        decimal: The decimal mark of the features, as a word or as the character itself.
        header: Whether the baskets' file has a header, or the header's line, counted from 1.
        sheet: The name of the baskets' sheet in a workbook.
        name: The name of the baskets' object in an `.rda` file.
        features_format: How to read the file of features, under any of the keys "encoding", "separator", "header",
            "sheet" and "name".

    Returns:
        The baskets as indices in `realizations`, the items' `ids` and `features`, and `notes` on what was assumed.

    Raises:
        InputError: A file cannot be read or could be read in two ways, or a basket has an item twice or one that
            `features` lacks. The message names the file, the cause, and the basket if one is at fault.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("orders.csv").write_text("order,item\\n1,tea\\n1,milk\\n2,coffee\\n")
        >>> orders = td.data.read_subsets("orders.csv")
        >>> orders.ids, orders.realizations
        (['tea', 'milk', 'coffee'], [tensor([0, 1]), tensor([2])])
    """
    if layout is not None:
        one_of(layout, "data.layout", ("long", "lines", "matrix"))
    request = Request(layout, _column(basket, "basket"), _column(item, "item"), flag(keep_empty, "data.keep_empty"))
    key, names = _column(id, "id"), as_names(columns, "columns")
    drop_duplicates, file_format = (
        flag(drop_duplicates, "data.drop_duplicates"),
        as_format(features_format, "data.features_format", FORMAT_KEYS),
    )
    if layout not in (None, "long") and request.item is not None:
        raise InputError(f"data.item names a column of a long table, and does not apply to data.layout={layout}")
    for option, value in {"id": key, "columns": names, "decimal": decimal, "features_format": file_format}.items():
        if value and features is None:
            raise InputError(f"data.{option} applies to a table of item features, but data.features is not set")
    wanted = [request.basket, request.item]
    options = Options.checked(wanted, encoding=encoding, separator=separator, header=header, sheet=sheet, name=name)

    entries, catalog = read_entries(open_file(path, options), request), None
    if not len(entries.items):
        raise InputError(f"{entries.origin.source}: no basket holds an item")
    _check_repeats(entries, drop_duplicates)
    if len(entries.labels) > 1 and np.bincount(entries.owners).max() == 1:
        entries.notes.append(f"No basket holds more than one item, such as {shown(entries.ids[entries.items[0]])}.")
    if features is not None:
        file_format = {"encoding": encoding, "decimal": decimal} | file_format
        options = Options.checked([*(names or ()), key], "data.features_format", **file_format)
        catalog, where = read_catalog(features, options, key, names, entries.item_column)
        _join(entries, list(catalog.labels), where)
    entries.notes += case_notes(entries.ids, "items") + case_notes(entries.labels if entries.named else [], "baskets")
    return _gathered(entries, catalog)


def _column(value: Any, option: str) -> str | None:
    # A command line spells an unset option "null".
    return None if value == "null" else as_name(value, option)


def _check_repeats(entries: Entries, allowed: bool) -> None:
    import pandas as pd

    pairs = entries.owners.astype(np.int64) * len(entries.ids) + entries.items
    repeated = pd.Index(pairs).duplicated()
    if not repeated.any():
        return
    later, count = int(repeated.argmax()), int(repeated.sum())
    twice = f"item {shown(entries.ids[entries.items[later]])} twice"
    if not allowed:
        earlier = entries.rows[(pairs == pairs[later]).argmax()]
        also = "" if earlier == entries.rows[later] else f" (also on {entries.origin.unit} {earlier})"
        more = f", one of {count:,} repeats" if count > 1 else ""
        remedy = "a DPP never repeats an item, so set data.drop_duplicates=true to keep one"
        raise entries.error(later, f"holds {twice}{also}{more}; {remedy}")
    entries.notes.append(f"Dropped {counted(entries.rows[repeated], 'repeated item', entries.origin.unit)}.")
    entries.keep(~repeated)


def _join(entries: Entries, ids: list[str], where: str) -> None:
    """Make these ids the ground set."""
    found = positions(entries.ids, ids)
    if len(unknown := np.intersect1d(np.flatnonzero(found < 0), entries.items)):
        text = entries.ids[unknown[0]]
        more = f"; {len(unknown):,} of the {len(found):,} ids are unknown" if len(unknown) > 1 else ""
        fault = f"holds item {shown(text)}, which is not in {where}{near_miss(text, ids)}{more}"
        raise entries.error(entries.first(unknown[0]), fault)
    entries.items, entries.ids = found[entries.items], ids


def _gathered(entries: Entries, catalog: Features | None) -> Subsets:
    order = np.argsort(entries.owners, kind="stable")
    sizes = np.bincount(entries.owners, minlength=len(entries.labels))
    require_baskets(len(sizes), entries.origin.source)
    if len(sizes) > _MANY_BASKETS and (sizes == 1).all():
        # Most likely a list that was not split. Equal baskets share a tensor, so that its note comes without a wait.
        baskets = list(map(torch.arange(len(entries.ids)).split(1).__getitem__, entries.items[order].tolist()))
    else:
        baskets = list(torch.from_numpy(entries.items[order].astype(np.int64)).split(sizes.tolist()))
    values, columns, notes = (catalog.values, catalog.columns, catalog.notes) if catalog else (None, (), ())
    reading = entries.layout, (*entries.notes, *notes), entries.origin.source, entries.named
    return Subsets(baskets, entries.labels, entries.ids, values, columns, *reading)
