"""Point patterns in spatstat's classes: a ppp or a pp3, a list with some of them, or a hyperframe."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchdpp.data.patterns.groups import Points
from torchdpp.data.patterns.marks import mark_notes
from torchdpp.data.patterns.windows import spatstat_window
from torchdpp.data.tables.binary import DataFrame, Factor
from torchdpp.data.tables.cells import as_column, as_text, coded, has_fractions, listed, shown
from torchdpp.data.tables.names import matches
from torchdpp.data.tables.table import Table
from torchdpp.errors import InputError

# spatstat does not hold a pp3 to its box. A point up to this share of a side beyond it is put on the face.
_NEAR = 0.1


class _Pattern(NamedTuple):
    """R's values for a ppp or a pp3. The window is an owin or a box3."""

    axes: dict[str, Any]
    window: Any
    marks: dict[str, Any]


def spatstat_points(
    source: str, value: Any, columns: list[str] | None, realization: str | None, group: str | None, with_windows: bool
) -> Points:
    """The points of a spatstat object. Its windows are read only if they will be used."""
    frame, notes, apart = None, list[str](), False
    if _is_hyperframe(value):
        patterns, frame = _hypercolumn(source, value["hypercolumns"], columns), value["df"]
    else:
        patterns, apart = _listed_patterns(source, value, columns, notes)
    points = _joined(source, patterns)
    points.notes.extend(notes)
    if apart:
        points = replace(points, groups=list(points.labels))

    table = None
    if isinstance(frame, DataFrame) and len(frame.row_names) == len(patterns):
        points = replace(points, labels=list(map(as_text, frame.row_names)))
        table = frame.table(source) if frame.columns else None
    asked = {"group": group, "realization": realization}
    by_mark = {option: _mark(points, table, name, option) for option, name in asked.items()}
    if table is not None:
        group, realization = (None if by_mark[option] else name for option, name in asked.items())
        points = _labelled(points, table, realization, group)
    points, members = _in_windows(points, patterns) if with_windows else points, list(patterns.values())
    for option, mark in by_mark.items():
        if mark is not None:
            points, members = _split(points, members, mark, option)
    marks = {name: values for name, values in points.marks.items() if name not in by_mark.values()}
    grouped = asked["group"] not in (None, "null")

    def hint(earlier: int, later: int) -> str:
        differing = [name for name, own in marks.items() if own.dtype == object and own[earlier] != own[later]]
        return f"set data.group={differing[0]} to fit each type by itself, " if differing and not grouped else ""

    notes = points.notes + mark_notes(marks, grouped) + (_design_notes(table) if table and not grouped else [])
    return replace(points, marks=marks, hint=hint, notes=notes)


def _design_notes(table: Table) -> list[str]:
    """A note on a hyperframe's columns of repeated labels, which may be the arms of a study."""
    labels = [column for column, cells in enumerate(table.columns) if cells.dtype == object]
    if not (found := [column for column in labels if 1 < len(coded(table.columns[column])[1]) < len(table)]):
        return []
    return [
        f"All rows share one model, whatever their {table.listed(found)}; data.group gives a column's labels one each."
    ]


def _is_hyperframe(value: Any) -> bool:
    return isinstance(value, dict) and {"hypercolumns", "df"} <= value.keys()


def _is_network(value: Any) -> bool:
    """Whether it is a linnet, or an lpp on one."""
    network = value.get("domain", value) if isinstance(value, dict) else None
    return isinstance(network, dict) and {"vertices", "lines"} <= network.keys()


def _pattern(value: Any) -> _Pattern | None:
    if not isinstance(value, dict):
        return None
    if {"x", "y"} <= value.keys() and isinstance(value.get("window"), dict):
        marks = value.get("marks")
        marks = marks.columns if isinstance(marks, DataFrame) else {} if marks is None else {"marks": marks}
        return _Pattern({axis: value[axis] for axis in "xy"}, value["window"], marks)
    data, box = value.get("data", {}), value.get("domain")
    if _is_hyperframe(data) and isinstance(data["df"], DataFrame) and isinstance(box, dict) and "zrange" in box:
        columns = data["df"].columns
        marks = {name: cells for name, cells in columns.items() if name not in ("x", "y", "z")}
        return _Pattern({axis: columns.get(axis) for axis in "xyz"}, box, marks)
    return None


def _members(value: Any) -> dict[str, Any]:
    items = dict(enumerate(value, start=1)) if isinstance(value, list) else value if isinstance(value, dict) else {}
    return {as_text(str(name)): item for name, item in items.items()}


def _patterns(value: Any) -> dict[str, _Pattern]:
    """The patterns by name, or none if the value is not a pattern or a list of nothing else."""
    if pattern := _pattern(value):
        return {"1": pattern}
    members = _members(value)
    found = {name: pattern for name, item in members.items() if (pattern := _pattern(item))}
    return found if len(found) == len(members) else {}


def _listed_patterns(
    source: str, value: Any, columns: list[str] | None, notes: list[str]
) -> tuple[dict[str, _Pattern], bool]:
    """The patterns in an object, and whether each is to be a group: those among other things are no replicates."""
    if _is_network(value):
        raise InputError(f"{source}: points on a network of lines (lpp, linnet) have no window, and are not read")
    patterns, others = _patterns(value), list[str]()
    if is_mixed := not patterns:
        for name, item in _members(value).items():
            inner = _patterns(item)
            patterns |= {name if _pattern(item) else f"{name}/{own}": one for own, one in inner.items()}
            others += [name] * (not inner)
    if not patterns:
        raise InputError(f"{source}: the object is not a ppp, a pp3, a list with such, a hyperframe or a data frame")
    names, axes = list(patterns), list(next(iter(patterns.values())).axes)
    if columns is not None and [name.strip().lower() for name in columns] != axes:
        if _pattern(value):
            raise InputError(
                f"{source}: the coordinates of a pattern are {' and '.join(axes)}; leave data.columns unset"
            )
        if not all(found := [matches(name, names) for name in columns]):
            raise InputError(
                f"{source}: leave data.columns unset, or name some of the list's patterns: {listed(names)}"
            )
        return {names[at[0]]: patterns[names[at[0]]] for at in found}, False
    if is_mixed:
        each = ", each as a group; data.columns picks some, as one group" * (len(names) > 1)
        notes.append(f"Read the list's {'patterns' if each else 'pattern'} {listed(names)}{each}.")
        notes += [f"Left out the list's {listed(others)}."] * bool(others)
    return patterns, is_mixed and len(names) > 1


def _hypercolumn(source: str, hypercolumns: Any, columns: list[str] | None) -> dict[str, _Pattern]:
    found = {name: patterns for name, column in _members(hypercolumns).items() if (patterns := _patterns(column))}
    names = list(found)
    if not names:
        raise InputError(f"{source}: the hyperframe has no column of ppp or pp3")
    chosen = names if columns is None else [names[index] for name in columns for index in matches(name, names)]
    if len(chosen) != 1 or len(columns or ()) > 1:
        raise InputError(f"{source}: set data.columns to one of the hyperframe's columns of ppp: {listed(names)}")
    return found[chosen[0]]


def _joined(source: str, patterns: dict[str, _Pattern]) -> Points:
    """The points of all the patterns, in one group."""
    labels, members, notes = list(patterns), list(patterns.values()), list[str]()
    places = _places(labels)
    if len({len(pattern.axes) for pattern in members}) > 1:
        raise InputError(f"{source}: some patterns are in the plane and some in space; set data.columns to one kind")
    blocks = [_coordinates(source, *pair) for pair in zip(places, members, strict=True)]
    owners, values = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks]), np.concatenate(blocks)

    def place(row: int) -> str:
        return f"point {row - np.searchsorted(owners, owners[row]) + 1} of {places[owners[row]]}"

    axes, groups = tuple(members[0].axes), list[str | None]([None] * len(labels))
    marks = _marks(members, list(map(len, blocks)), notes)
    return Points(source, values, axes, owners, labels, groups, place, notes=notes, marks=marks)


def _places(labels: list[str]) -> list[str]:
    return [f"pattern {shown(label)}" if len(labels) > 1 else "the pattern" for label in labels]


def _in_windows(points: Points, patterns: dict[str, _Pattern]) -> Points:
    pairs = zip(_places(list(patterns)), patterns.values(), strict=True)
    windows = [spatstat_window(points.source, place, pattern.window) for place, pattern in pairs]
    values, notes = points.values, points.notes
    if {window.dim for window in windows} == {3} == {values.shape[1]}:
        lower, upper = np.array([window.bounds for window in windows])[points.owners].transpose(2, 0, 1)
        beyond = np.abs(values - values.clip(lower, upper))
        if (near := beyond.any(axis=1) & (beyond <= _NEAR * (upper - lower)).all(axis=1)).any():
            values = np.where(near[:, None], values.clip(lower, upper), values)
            notes = [
                *notes,
                f"Moved {near.sum():,} of {len(values):,} points onto a face of their box, which they lay beyond by up "
                f"to {beyond[near].max():.3g}; the first is {points.place(int(near.argmax()))}.",
            ]
    return replace(points, values=values, windows=windows, notes=notes)


def _coordinates(source: str, place: str, pattern: _Pattern) -> np.ndarray:
    try:
        axes: list[np.ndarray] = [np.ma.filled(np.ma.asarray(x, dtype=float), np.nan) for x in pattern.axes.values()]
        points = np.column_stack(axes).reshape(len(axes[0]), len(axes))
    except (TypeError, ValueError):
        raise InputError(f"{source}: {' and '.join(pattern.axes)} of {place} are not numbers of equal length") from None
    finite = np.isfinite(points).all(axis=1)
    if not finite.all():
        raise InputError(f"{source}, point {finite.argmin() + 1} of {place}: a coordinate is missing or infinite")
    return points


def _marks(patterns: list[_Pattern], sizes: list[int], notes: list[str]) -> dict[str, np.ndarray]:
    """Each mark of all the points, with gaps for the patterns that lack it."""
    import pandas as pd

    marks = {}
    for name in {name: None for pattern in patterns for name in pattern.marks}:
        parts = [pattern.marks.get(name, [None] * size) for pattern, size in zip(patterns, sizes, strict=True)]
        are_flat = all(np.ndim(part) == 1 if isinstance(part, np.ndarray) else _is_text(part) for part in parts)
        if not are_flat or list(map(len, parts)) != sizes:
            notes.append(f"Could not read {shown(name)}, which is not a label or a number for each point.")
        elif sum(sizes):
            cells = np.concatenate([as_column(part).astype(object) for part in parts])
            cells[pd.isna(cells)] = ""
            # A factor's levels are labels, even if they are years.
            is_text = any(isinstance(cell, str) and cell for cell in cells)
            texts = np.array(list(map(as_text, cells)), dtype=object)
            marks[as_text(name)] = texts if is_text else np.where(cells == "", np.nan, cells).astype(float)
    return marks


def _is_text(cells: Any) -> bool:
    return isinstance(cells, list) and all(cell is None or isinstance(cell, str) for cell in cells)


def _mark(points: Points, table: Table | None, name: str | None, option: str) -> str | None:
    """The mark that an option names, or None if it is unset or names a column of the hyperframe."""
    columns, marks = [] if table is None else table.names, list(points.marks)
    if name is None or matches(name, columns):
        return None
    if found := matches(name, marks) or [0] * (name == "marks" and len(marks) == 1):
        return marks[found[0]]
    if name == "null":
        return None
    if not columns and not marks:
        raise InputError(f"{points.source}: there are no columns for data.{option} to name, nor marks; leave it unset")
    cause = "the marks have several columns" if name == "marks" and marks else f"there is no column {shown(name)}"
    raise InputError(f"{points.source}: {cause}; set data.{option} to one of {listed([*columns, *marks])}")


def _labelled(points: Points, table: Table, realization: str | None, group: str | None) -> Points:
    """With the label and the group that a hyperframe's columns give each pattern."""
    if (column := table.find_optional(group, "group")) is not None:
        codes, names = table.labels(column)
        points = replace(points, groups=[names[code] for code in codes])
    if (column := table.find_optional(realization, "realization")) is not None:
        codes, names = table.labels(column)
        points = replace(points, labels=[names[code] for code in codes])
        if len(set(zip(points.groups, points.labels, strict=True))) < len(codes):
            raise table.error(
                f"column {shown(table.names[column])} repeats a label, but each row of a hyperframe is a "
                "realization already; leave data.realization unset"
            )
    return points


def _split(points: Points, patterns: list[_Pattern], mark: str, option: str) -> tuple[Points, list[_Pattern]]:
    """Each pattern as one for each value of a mark, and for each of those, the pattern that it came from.

    A type that was looked for and not found is an empty pattern, which counts toward its intensity. A factor's
    levels say which were looked for.
    """
    values = points.marks[mark]
    codes, names = coded(values)
    if values.dtype != object and has_fractions(values) and 2 * len(names) > len(values):
        raise InputError(
            f"{points.source}: {shown(mark)} has {len(names):,} values among {len(values):,} points, so it is a "
            f"measurement, and data.{option} needs types; cut it into classes first"
        )
    present = np.zeros((len(patterns), len(names)), dtype=bool)
    for at, pattern in enumerate(patterns):
        own = next((cells for name, cells in pattern.marks.items() if as_text(name) == mark), None)
        levels = {as_text(level).strip() for level in own.levels if level} if isinstance(own, Factor) else set(names)
        present[at] = [own is not None and name != "" and name in levels for name in names]
    present[points.owners, codes] = True
    notes = points.notes
    if "" in names:
        notes = [*notes, f"{(codes == names.index('')).sum():,} points have no {shown(mark)}, and go by 'NA'."]
    pairs = [(at, names[code] or "NA") for at, code in np.argwhere(present).tolist()]
    labels, groups = [points.labels[at] for at, _ in pairs], [points.groups[at] for at, _ in pairs]
    if option == "group":
        groups = [name if own is None else f"{own}/{name}" for own, (_, name) in zip(groups, pairs, strict=True)]
    else:
        are_several = len(set(points.labels)) > 1
        labels = [f"{own}/" * are_several + name for own, (_, name) in zip(labels, pairs, strict=True)]
    owners = (present.cumsum().reshape(present.shape) - 1)[points.owners, codes]
    windows = points.windows and [points.windows[at] for at, _ in pairs]
    split = replace(points, owners=owners, labels=labels, groups=groups, windows=windows, notes=notes)
    return split, [patterns[at] for at, _ in pairs]
