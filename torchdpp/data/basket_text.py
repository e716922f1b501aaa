"""Splitting a text of ids. Unlike numbers, ids give no sign of being cut in the wrong place."""

import re
from collections import Counter
from dataclasses import replace

from torchdpp.data.basket_entries import Entries
from torchdpp.data.cells import shown
from torchdpp.data.names import in_role, matches
from torchdpp.data.options import SEPARATOR_NAMES, Options
from torchdpp.data.table import Grid
from torchdpp.data.text import split_text, without_declaration
from torchdpp.errors import InputError

HEADER_ROWS = 30
_MARKS = "\t;,|"
_QUOTED = re.compile(r'(?<![^\s,;|])"[^"]*"')
_COMMENT = re.compile(r"^#+(?:[ \t].*)?$", re.MULTILINE)
_JOINTS = re.compile(r"""[\s,;|\[\]{}'"]+""")
_SAMPLE_LINES = 2000


def split_ids(text: str, source: str, options: Options) -> Grid:
    text, declared = without_declaration(text)
    separator = options.separator or declared or _find_separator(text, source, options.wanted)
    if separator == " " and any(mark in text for mark in ",;"):
        # A spreadsheet pads lines that it took for single cells.
        text = re.sub(r"[,;]+$", "", text, flags=re.MULTILINE)
    return split_text(text, source, replace(options, separator=separator), numeric=False)


def _find_separator(text: str, source: str, wanted: tuple[str, ...]) -> str:
    bare = _QUOTED.sub("q", text) if '"' in text else text
    for line in bare.split("\n", HEADER_ROWS)[:HEADER_ROWS]:
        for mark in _MARKS:
            if mark in line and _is_header(line.split(mark), wanted):
                return mark
    bare = _COMMENT.sub("", bare) if "#" in bare else bare
    present = [mark for mark in _MARKS if mark in bare]
    lines = [line.strip(" " + _MARKS) for line in bare.split("\n")] if present else []
    counts = {mark: count for mark in present if (count := sum(mark in line for line in lines))}
    if not counts:
        return " "
    ranked = sorted(counts, key=counts.__getitem__, reverse=True)
    if len(ranked) == 1 or counts[ranked[0]] >= 4 * counts[ranked[1]]:
        return ranked[0]
    sample = [line for line in bare.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES] if line.strip()]
    even = [mark for mark in ranked if _splits_evenly(sample, mark)]
    if len(even) == 1:
        return even[0]
    first, second = (SEPARATOR_NAMES[mark] for mark in ranked[:2])
    raise InputError(f"{source}: {first}s or {second}s could separate the ids; set data.separator={first} or {second}")


def _is_header(cells: list[str], wanted: tuple[str, ...]) -> bool:
    names = [cell.strip() for cell in cells]
    asked = [name for name in wanted if not name.isdigit()]
    if asked:
        return all(matches(name, names) for name in asked)
    return bool(in_role("basket", names) and in_role("item", names))


def _splits_evenly(lines: list[str], mark: str) -> bool:
    ((count, times),) = Counter(line.count(mark) for line in lines).most_common(1) or [(0, 0)]
    return count > 0 and times == len(lines)


def refuse_packed(entries: Entries) -> None:
    """Refuse ids that are plainly lists of other ids, as where a file mixes separators."""
    ids = entries.ids
    if not _JOINTS.search("".join(ids)):
        return
    step = -(-len(ids) // _SAMPLE_LINES)
    pieces = {at: [piece for piece in _JOINTS.split(ids[at]) if piece] for at in range(0, len(ids), step)}
    several = {at: parts for at, parts in pieces.items() if len(parts) > 1}
    known = set(ids).union(parts[0] for parts in pieces.values() if len(parts) == 1)
    packed = [at for at, parts in several.items() if all(part in known or part.isdigit() for part in parts)]
    # Among names, "chocolate milk" may well stand beside "chocolate" and "milk".
    if packed and (len(packed) == len(several) or 3 * len(packed) > len(pieces)):
        numbers = all(part.isdigit() for part in several[packed[0]])
        if numbers or 3 * len(packed) > len(pieces):
            raise entries.error(
                entries.first(packed[0]),
                f"holds {shown(ids[packed[0]])}, which looks like several ids; put one separator between all ids, "
                "or set data.separator to confirm the one that the file has",
            )
