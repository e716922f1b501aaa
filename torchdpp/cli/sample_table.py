"""Draws as ``samples.csv``: a row for each point or item, under the number of its draw."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from torchdpp.data.cells import folded, spelled_number
from torchdpp.data.features import Features
from torchdpp.storage.files import atomic_write

# Where a spreadsheet would see a formula begin, also one that splits cells at semicolons or tabs.
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[\s"]*[-=+@＝＋－＠])""")


def write_patterns(path: Path, draws: Sequence[Tensor], dim: int) -> None:
    rows = ([number, *point] for number, draw in enumerate(draws, start=1) for point in draw.tolist())
    write_rows(path, ["realization", *"xyz"[:dim]], rows)


def write_subsets(path: Path, draws: Sequence[Tensor], items: Features) -> None:
    """Each item's index and label, and its features if they are few enough to be coordinates."""
    names = list(items.columns) if len(items.columns) <= 3 else []

    def rows() -> Iterator[list[Any]]:
        for number, draw in enumerate(draws, start=1):
            for index, values in zip(draw.tolist(), items.values[draw, : len(names)].tolist(), strict=True):
                yield [number, index, *([] if items.label is None else [inert(items.labels[index])]), *values]

    header = ["realization", "index"]
    for name in names if items.label is None else [items.label, *names]:
        while folded(name) in map(folded, header):
            name += "_"
        header.append(name)
    write_rows(path, list(map(inert, header)), rows())


def inert(text: str) -> str:
    """The text with an apostrophe before anything that a spreadsheet would run."""
    return text if spelled_number(text, ".") is not None else _FORMULA.sub("'", text)


def write_rows(path: Path, header: list[str], rows: Iterable[list[Any]]) -> None:
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", errors="backslashreplace", newline="")
        writer = csv.writer(text)
        writer.writerow(header)
        writer.writerows(rows)
        text.detach()
