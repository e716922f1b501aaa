"""Checking points, and gathering them into groups of patterns that share a model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchdpp.data.tables.cells import case_notes, listed, shown
from torchdpp.errors import InputError
from torchdpp.windows import BoxWindow, Window, union

WindowSource = Literal["given", "file", "estimated"]


@dataclass(frozen=True)
class PatternGroup:
    """Point patterns that are to share one model, as `read_patterns` returns them.

    Attributes:
        name: The group's label as typed in the file, or None if the file was not split into groups.
        realizations: The patterns, in order of first appearance. Each is a float64 tensor (n, d), with its own n.
        labels: A label for each pattern.
        window: The region in which all the points lie. If the patterns have `windows` of their own, it covers them.
        window_source: "given" if you passed the window, "file" if it was stored with the points, and "estimated" if
            it is a box around the points.
        columns: The names of the d coordinates.
        notes: Sentences on what was assumed or dropped. The notes on the whole file are in every group.
        windows: The window of each pattern, for `td.fit(..., windows=...)`. It is None if they all share `window`.
        marks: What else was recorded of the points, by name, or None if nothing was. Each mark has an array (n,) for
            each pattern, of text or of float64 with NaN for gaps. spatstat's one column of marks is named "marks".
        crs: The coordinate reference system of the points and the windows, in a form that pyproj reads, or None if
            it is unknown.

    Examples:
        >>> group = td.data.caveolae()
        >>> len(group.realizations), group.columns, group.window.volume
        (1, ('x', 'y'), 250000.0)
    """

    name: str | None
    realizations: list[Tensor]
    labels: list[str]
    window: Window
    window_source: WindowSource
    columns: tuple[str, ...]
    notes: tuple[str, ...]
    windows: list[Window] | None = None
    marks: dict[str, list[np.ndarray]] | None = None
    crs: str | None = None

    def __repr__(self) -> str:
        name = "" if self.name is None else f"{self.name!r}: "
        points, count = sum(map(len, self.realizations)), len(self.realizations)
        patterns = f"{count:,} pattern{'s' * (count != 1)}"
        which = "an estimated" if self.window_source == "estimated" else "the"
        notes = f", notes={self.notes!r}" if self.notes else ""
        return f"PatternGroup({name}{points:,} points in {patterns}, in {which} window {self.window}{notes})"


@dataclass(frozen=True)
class Points:
    """All the points of a file, in its order.

    Attributes:
        values: Finite coordinates, of shape (rows, d).
        owners: The pattern of each row, as an index into ``labels``, ``groups`` and ``windows``.
        place: Says where a row is in the file.
        hint: Words a remedy, if there is one besides dropping, for two rows that hold the same point.
        window_source: That of the ``windows``. Without them, each group's is estimated.
        marks: By name, a value for each row.
        crs: The coordinate reference system, if the file has one.
    """

    source: str
    values: np.ndarray
    columns: tuple[str, ...]
    owners: np.ndarray
    labels: list[str]
    groups: list[str | None]
    place: Callable[[int], str]
    hint: Callable[[int, int], str] | None = None
    windows: list[Window] | None = None
    notes: list[str] = field(default_factory=list)
    window_source: WindowSource = "file"
    marks: dict[str, np.ndarray] = field(default_factory=dict)
    crs: str | None = None

    def by_window(self) -> list[tuple[Window | None, np.ndarray]]:
        """Each of the windows once, with the rows that must lie in it; or None, with all the rows."""
        if self.windows is None:
            return [(None, np.arange(len(self.values)))]
        distinct = {id(window): window for window in self.windows}
        codes = {key: code for code, key in enumerate(distinct)}
        kinds = np.array([codes[id(window)] for window in self.windows])[self.owners]
        ends = np.bincount(kinds, minlength=len(codes)).cumsum()[:-1]
        return list(zip(distinct.values(), np.split(np.argsort(kinds, kind="stable"), ends), strict=True))

    def error(self, row: int, fault: str) -> InputError:
        point = ", ".join(repr(value).removesuffix(".0") for value in self.values[row].tolist())
        return InputError(f"{self.source}, {self.place(row)}: the point ({point}) {fault}")


def check_dimensions(points: Points) -> None:
    if points.windows and (dim := points.windows[0].dim) != len(points.columns):
        raise InputError(
            f"{points.source}: the window is {dim}-dimensional, but the coordinates are "
            f"{listed(points.columns)}; give data.window a [lower, upper] pair for each, or set data.columns"
        )


def gather(points: Points, drop_duplicates: bool, split_windows: bool) -> list[PatternGroup]:
    """The groups, in order of first appearance."""
    repeated = _repeated(points, drop_duplicates)
    order = np.argsort(points.owners, kind="stable")
    pattern_rows = np.split(order, np.bincount(points.owners, minlength=len(points.labels)).cumsum()[:-1])

    groups, general = [], points.notes + case_notes([name for name in dict.fromkeys(points.groups) if name], "groups")
    for name, members, notes in _members(points, split_windows):
        rows = np.concatenate([pattern_rows[member] for member in members])
        if dropped := rows[repeated[rows]].tolist():
            what = "1 duplicate point, at" if len(dropped) == 1 else f"{len(dropped):,} duplicate points, the first at"
            notes.append(f"Dropped {what} {points.place(min(dropped))}.")
            rows = rows[~repeated[rows]]
        pooled = torch.from_numpy(points.values[rows])
        sizes = [len(pattern_rows[member]) - int(repeated[pattern_rows[member]].sum()) for member in members]
        labels = [points.labels[member] for member in members]
        realizations = list(pooled.split(sizes))
        notes += case_notes(labels, "patterns")
        origin: WindowSource = "estimated" if points.windows is None else points.window_source
        own = [_estimated(points, name, pooled)] if points.windows is None else [points.windows[at] for at in members]
        if is_shared := _are_equal(own):
            _check_inside(points, rows, own[0], origin)
            notes += _apart_notes(realizations, own[0], origin, points.columns)
        else:
            for member, window in zip(members, own, strict=True):
                _check_inside(points, pattern_rows[member], window, origin)
        region, windows = (own[0], None) if is_shared else (union(own), own)
        marks = {mark: np.split(own[rows], np.cumsum(sizes)[:-1]) for mark, own in points.marks.items()} or None
        reading = points.columns, (*general, *notes), windows, marks, points.crs
        groups.append(PatternGroup(name, realizations, labels, region, origin, *reading))
    return groups


def _repeated(points: Points, allowed: bool) -> np.ndarray:
    """Which rows repeat an earlier point of their pattern. Hashing is much faster here than sorting."""
    import pandas as pd

    repeated = pd.DataFrame(points.values).assign(owner=points.owners).duplicated().to_numpy()
    if repeated.any() and not allowed:
        later = int(repeated.argmax())
        same = (points.values == points.values[later]).all(axis=1) & (points.owners == points.owners[later])
        earlier = int(same.argmax())
        more = f" ({repeated.sum():,} repeats in all)" if repeated.sum() > 1 else ""
        hint = points.hint(earlier, later) if points.hint else ""
        raise points.error(
            later,
            f"is a duplicate of {points.place(earlier)}{more}, which makes the likelihood zero; "
            f"{hint}set data.drop_duplicates=true to keep the first, or if rounding made them equal, data.jitter to "
            "its step",
        )
    return repeated


def _are_equal(windows: list[Window]) -> bool:
    return all(window is windows[0] or window == windows[0] for window in windows)


def _members(points: Points, split_windows: bool) -> list[tuple[str | None, list[int], list[str]]]:
    """Each group's name, patterns and notes. With ``split_windows``, a group with several windows is split."""
    by_name: dict[str | None, list[int]] = {}
    for pattern, name in enumerate(points.groups):
        by_name.setdefault(name, []).append(pattern)
    groups: list[tuple[str | None, list[int], list[str]]] = []
    for name, members in by_name.items():
        if not (points.windows and split_windows) or _are_equal([points.windows[member] for member in members]):
            groups.append((name, members, []))
            continue
        prefix, of_group = ("", "") if name is None else (f"{name}/", f" of group {shown(name)}")
        note = f"The {len(members)} patterns{of_group} have different windows, so each is a group."
        groups += [(prefix + points.labels[member], [member], [note]) for member in members]
    return groups


def _estimated(points: Points, name: str | None, pooled: Tensor) -> Window:
    try:
        return BoxWindow.around(pooled)
    except InputError as error:
        of_group = "" if name is None else f", group {shown(name)}"
        raise InputError(
            f"{points.source}{of_group}: {error}; set data.window, or data.columns if the coordinates are "
            f"not {listed(points.columns)}"
        ) from None


def _apart_notes(patterns: list[Tensor], window: Window, origin: WindowSource, axes: tuple[str, ...]) -> list[str]:
    """A note if the patterns lie in different places, as plots do in map coordinates."""
    import pandas as pd

    sizes = np.array([len(pattern) for pattern in patterns if len(pattern)])
    # With fewer points, patterns lie apart by chance.
    if len(sizes) < 2 or sizes.sum() < max(30, 5 * len(sizes)):
        return []
    points = pd.DataFrame((torch.cat(patterns).numpy() - np.array(window.bounds)[:, 0]) / window.sides)
    around = points - points.groupby(np.repeat(np.arange(len(sizes)), sizes)).transform("mean")
    within = (around**2).sum() / (sizes.sum() - len(sizes))
    # Patterns of one model each vary as much as all do. Two plots side by side vary a quarter as much.
    if not (apart := [axis for axis, is_apart in zip(axes, within < points.var() / 2, strict=True) if is_apart]):
        return []
    other = ", or give their column as data.group, for a window and a model each" * (origin == "estimated")
    return [
        f"The {len(patterns):,} patterns lie in different places along {listed(apart)}, but share one window, so each "
        f"looks like a cluster. Give each its polygon, in a file as data.window, or shift them to a common "
        f"origin{other}."
    ]


def _check_inside(points: Points, rows: np.ndarray, window: Window, origin: WindowSource) -> None:
    if len(outside := rows[~window.contains(torch.from_numpy(points.values[rows])).numpy()]):
        more, first = f" ({len(outside):,} points do)" if len(outside) > 1 else "", int(outside.min())
        remedy = "correct the point or data.window" if origin == "given" else "correct it or set data.window"
        if len(outside) == len(rows) > 1 and (points.crs or not window.is_box):
            remedy = "see that the points and the window have the same projection, units and order of axes"
        raise points.error(first, f"lies {window.place_of(torch.from_numpy(points.values[first]))}{more}; {remedy}")
