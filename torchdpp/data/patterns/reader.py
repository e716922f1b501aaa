"""The reader of point patterns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchdpp.data.patterns.coordinates import layer_points, table_points
from torchdpp.data.patterns.groups import PatternGroup, Points, check_dimensions, gather
from torchdpp.data.patterns.jitter import as_steps, jittered
from torchdpp.data.patterns.layers import read_layer
from torchdpp.data.patterns.projection import as_system, in_plane
from torchdpp.data.patterns.spatstat import spatstat_points
from torchdpp.data.patterns.windows import Regions, is_path, is_table, read_regions
from torchdpp.data.tables.binary import DataFrame, read_r_object
from torchdpp.data.tables.cells import kind
from torchdpp.data.tables.files import (
    FORMAT_KEYS,
    DataSource,
    DecimalMark,
    File,
    Options,
    Separator,
    as_format,
    as_name,
    as_names,
    open_file,
)
from torchdpp.data.tables.formats import read_table
from torchdpp.data.tables.names import axis_of, in_role
from torchdpp.data.tables.table import Table
from torchdpp.errors import InputError, MemoryLimitError
from torchdpp.numerics.devices import cpu_default
from torchdpp.numerics.inputs import flag
from torchdpp.windows import WindowLike, as_window

_FOR_BASKETS = "for baskets, add data=subsets (in Python, use read_subsets)"
_TOP_LINES = 200
_WORD = re.compile(r"""[^][{}\s,;|"']+""")


@cpu_default
def read_patterns(
    path: DataSource,
    *,
    columns: Sequence[str] | str | None = None,
    realization: str | None = None,
    group: str | None = None,
    window: WindowLike | DataSource | None = None,
    drop_duplicates: bool = False,
    encoding: str | None = None,
    separator: Separator | None = None,
    decimal: DecimalMark | None = None,
    header: bool | int | None = None,
    sheet: str | None = None,
    name: str | None = None,
    window_format: Mapping[str, str | int | None] | None = None,
    split_windows: bool = True,
    project: bool | str | int = False,
    crs: str | int | None = None,
    jitter: float | Sequence[float] | None = None,
) -> list[PatternGroup]:
    """Read point patterns from a file or a DataFrame.

    It reads delimited text, JSON, `.npy`, `.xlsx`, Parquet, R's files with spatstat's objects, and maps. A map is
    GeoJSON, a shapefile, a GeoPackage, GeoParquet or a GeoDataFrame, and its geometry gives the coordinates.

    An option of the format that you leave as None is worked out from the file. Messages call each keyword
    `data.<keyword>`, as the command line does.

    Args:
        path: The file, compressed or not; or a DataFrame, a GeoDataFrame or a GeoSeries.
        columns: The 1 to 3 columns of coordinates, or one column with a whole point in each cell. By default, those
            named like x, y and z, or else the numeric ones. Without a header, the columns are named "1", "2" and so
            on. For a map, `["x", "y", "z"]` takes the points' heights too. For R's list or hyperframe, this names the
            patterns to read.
        realization: The column or mark whose labels split the rows into patterns. By default, a group is one pattern.
        group: The column or mark whose labels split the patterns into groups, each for a model of its own.
            spatstat's one column of marks is named "marks". By default there is one group.
        window: The region that was searched for points: a `Window`, a (low, high) pair for each axis, or a shapely
            geometry. It may also be a file or a frame with polygons, well-known text, spatstat's `owin`, or a table
            of vertices. If that file has the column that `realization` or `group` names, each label gets its own
            polygons. By default, the window stored with the points, or else a box around each group's points.
        drop_duplicates: Keep the first of equal points within a pattern. By default they are an error.
        encoding: The encoding of a text file that has no byte-order mark, such as "cp1252".
        separator: What separates the cells of a text file, as a word or as the character itself.
        decimal: The decimal mark, as a word or as the character itself.
        header: Whether the file has a header, or the header's line, counted from 1.
        sheet: The name of a sheet in a workbook.
        name: The name of an object in an `.rda` file, or of a map's layer.
        window_format: How to read the window's file, under any of the keys "encoding", "separator", "decimal",
            "header", "sheet" and "name".
        split_windows: Whether patterns with different windows each become a group. With False they stay in one group,
            whose `windows` has the window of each.
        project: True projects the points and the window to meters, by an equal-area projection around the points.
            You may also name the projection, such as "EPSG:32633". Both need the `geo` extra.
        crs: The points' coordinate reference system, if the file states none or a wrong one. A window that states no
            system is taken to be in the same one.
        jitter: The step to which the coordinates were rounded, in the file's units, or a step for each axis. Each
            point is moved at random within its cell and its window, in the same way in every run.

    Returns:
        The groups, in order of first appearance. Read their `notes`, which say what was assumed or left out.

    Raises:
        InputError: The file cannot be read or could be read in two ways, or a point repeats or lies outside the
            window. The message names the file, the cause, and the line or row if one is at fault.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("trees.csv").write_text("plot,x,y\\nA,1.5,2.0\\nA,7.0,4.5\\nB,3.0,8.0\\n")
        >>> (trees,) = td.data.read_patterns("trees.csv", realization="plot", window=[(0, 10), (0, 10)])
        >>> trees.labels, trees.realizations[0].tolist()
        (['A', 'B'], [[1.5, 2.0], [7.0, 4.5]])
    """
    names = as_names(columns, "columns")
    realization, group = as_name(realization, "realization"), as_name(group, "group")
    drop_duplicates, split_windows = (
        flag(drop_duplicates, "data.drop_duplicates"),
        flag(split_windows, "data.split_windows"),
    )
    project = bool(project) if project is None or isinstance(project, bool) else as_system(project, "project") or False
    stated, steps = as_system(crs, "crs"), as_steps(jitter)
    wanted = [*(names or ()), realization, group]
    options = Options.checked(
        wanted, encoding=encoding, separator=separator, decimal=decimal, header=header, sheet=sheet, name=name
    )
    regions = _regions(window, window_format, options, [group, realization])
    dim = None if regions is None else next(iter(regions.windows.values())).dim

    def groups(points: Points) -> list[PatternGroup]:
        if regions is not None:
            windows = list(map(regions.window, points.groups, points.labels))
            notes = points.notes + [f"In {regions.source}: {note}" for note in regions.notes]
            points = replace(points, windows=windows, window_source="given", notes=notes)
        check_dimensions(points)
        placed, transform = in_plane(points, stated, None if regions is None else regions.crs, project)
        if steps is not None:
            placed = jittered(placed, points.values, steps, transform)
        return gather(placed, drop_duplicates, split_windows)

    file, table = open_file(path, options, maps=True), None
    if (layer := read_layer(file, "points")) is not None:
        outlined = window is path or (
            regions is not None and file.frame is None and regions.path == file.path.resolve()
        )
        points = layer_points(layer, options, names, [realization, group], dim, outlined)
        return groups(replace(points, notes=file.notes + points.notes))
    if file.format == "rda":
        source, value = read_r_object(file)
        if not isinstance(value, DataFrame):
            points = spatstat_points(source, value, names, realization, group, with_windows=window is None)
            points.notes.extend(file.notes)
            return groups(points)
        table = value.table(source)
    try:
        table = read_table(file, table)
        points = table_points(table, names, realization, group, dim)
        if names is None and _names_baskets(table.names):
            points.notes.append(f"The columns name baskets and items; {_FOR_BASKETS}.")
        return groups(points)
    except InputError as error:
        # Whoever names the coordinates means points.
        if names is None and not isinstance(error, MemoryLimitError) and (better := _as_baskets(error, file, table)):
            raise better from error
        raise


def _regions(window: Any, window_format: Any, options: Options, by: list[str | None]) -> Regions | None:
    """The windows that were given. ``options`` are those of the points."""
    own = as_format(window_format, "data.window_format", (*FORMAT_KEYS, "decimal"))
    if is_path(window) or is_table(window):
        own = {"encoding": options.encoding, "decimal": options.decimal} | own
        return read_regions(window, Options.checked(options.wanted, "data.window_format", **own), by)
    if own:
        raise InputError("data.window_format applies to a file, and data.window names none")
    return None if window is None else Regions("", {(None,) * len(by): as_window(window)})


def _names_baskets(names: list[str]) -> bool:
    """Whether this is the header of a long table of baskets, with no coordinates."""
    return bool(in_role("basket", names) and in_role("item", names)) and not any(map(axis_of, names))


def _as_baskets(error: InputError, file: File, table: Table | None) -> InputError | None:
    """A better error for a file that failed as points, if it looks like baskets."""
    # The words of the first lines, whatever separates them.
    rows = [row for line in file.text[:100_000].splitlines()[:_TOP_LINES] if (row := _WORD.findall(line))]
    cells = [cell for row in rows for cell in row]
    if any(map(axis_of, [*(table.names if table else []), *(rows[0] if rows else [])])):
        return None
    if table is not None and _names_baskets(table.names):
        return file.error(f"its columns name baskets and items, and no coordinates; {_FOR_BASKETS}")
    numbers = [cell for cell in cells if kind(cell) == "number"]
    if table is None and len(rows) > 1 and not numbers:
        return file.error(f"its first lines hold no numbers, and so no points; {_FOR_BASKETS}")
    widths = np.bincount([len(row) for row in rows] or [0])
    is_ragged = widths.max() < 0.8 * len(rows) and all(map(str.isdigit, numbers))
    has_no_numbers = table is not None and not any(map(table.is_numeric, range(len(table.names))))
    return InputError(f"{error}; {_FOR_BASKETS}") if is_ragged or has_no_numbers else None
