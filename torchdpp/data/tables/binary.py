"""The formats that other libraries parse: .npy, pandas' frames, Parquet, Excel's workbooks and R's .rda and .rds."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchdpp.data.tables.cells import as_cell, as_text, kind, listed, shown
from torchdpp.data.tables.files import File
from torchdpp.data.tables.names import matches
from torchdpp.data.tables.table import Excerpt, Grid, Table, as_typed
from torchdpp.errors import InputError, extra_module
from torchdpp.numerics.quiet import ignoring_warnings

# Empty columns of a sheet are kept up to Z. Further right they would only pad each row out to a stray cell.
_NEAR_COLUMNS = 26
_R_ATTRIBUTES = ("names", "class", "levels", "dim", "row.names")


def read_npy(file: File) -> Table:
    """Never unpickles."""
    npy, stream = np.lib.format, io.BytesIO(file.data)
    with parsing(file, "a .npy array"):
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        if read_header(stream)[2].hasobject:
            raise file.error(
                "the array holds pickled Python objects, which are never loaded; save an array of "
                "numbers, or for patterns of different sizes a table with a column for data.realization"
            )
        array = npy.read_array(io.BytesIO(file.data), allow_pickle=False)
    return array_table(file, array)


def array_table(file: File, array: np.ndarray) -> Table:
    """The table of an array of shape (n,), (n, d) or (T, n, d), or of one with named fields."""
    fields = array.dtype.names
    if not array.size or not 1 <= array.ndim <= (2 if fields else 3):
        raise file.error(f"the array has shape {array.shape}; it must be (n,), (n, d) or (T, n, d), not empty")
    stacked = array.ndim == (2 if fields else 3)
    count = len(array) * (array.shape[1] if stacked else 1)
    file.require_memory(80 * array.size / count, f", which has {array.size // count:,} columns,")
    names: list[str] = []
    columns: list[np.ndarray] = []
    for field in fields or [""]:
        block = (array[field] if fields else array).reshape(count, -1)
        if block.dtype.kind not in "iufUSbO" + "M" * bool(fields):
            raise file.error(f"the array holds {block.dtype.name} values, not real numbers")
        names += [field] if block.shape[1] == 1 else [f"{field}{number + 1}" for number in range(block.shape[1])]
        columns += list(block.T)
    table = Table.of_columns(file.source, names if fields else None, columns)
    table.bare, table.sizes = array.dtype.kind in "iufO", [array.shape[1]] * len(array) if stacked else None
    return table


def read_frame(file: File) -> Table:
    """The table of a DataFrame. One of plain numbers, whose columns are only numbered, is taken as an array is."""
    frame = file.frame.to_frame() if file.frame.ndim == 1 else file.frame
    file.require_memory(frame.size / 4)
    named = frame_columns(frame)
    table = Table.of_columns(file.source, [name for name, _ in named], [cells for _, cells in named])
    table.row_names = len(named) == frame.shape[1] + 1 and frame.index.name is None
    table.headless = list(frame.columns) == list(range(len(named)))
    table.bare = table.headless and all(cells.dtype != object for cells in table.columns)
    return table


def frame_columns(frame: Any) -> list[tuple[str, Any]]:
    """Each column's name and values. The index comes first, unless it is unnamed and only numbers the rows."""

    def values(column: Any) -> Any:
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
            return column.to_numpy()
        cells = [None if gap else cell for cell, gap in zip(column.tolist(), column.isna().tolist(), strict=True)]
        if column.dtype == object:
            cells = [sorted(cell, key=str) if isinstance(cell, set | frozenset) else cell for cell in cells]
            cells = [list(cell) if isinstance(cell, tuple) else cell for cell in cells]
            cells = [cell.tolist() if isinstance(cell, Tensor) else cell for cell in cells]
        return cells

    def title(name: Any) -> str:
        return " ".join(map(str, name if isinstance(name, tuple) else [name])).strip()

    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    kept = [own for own in levels if own.name not in frame.columns and (own.name is not None or own.dtype.kind != "i")]
    index = [("index" if level.name is None else title(level.name), values(level)) for level in kept]
    return index + [(title(name), values(column)) for name, column in frame.items()]


def parquet_columns(file: File) -> tuple[Any, list[tuple[str, Any]]]:
    """Arrow's table, and each column's name and values."""
    parquet, types = (import_extra(f"pyarrow.{module}", "parquet", file.source) for module in ("parquet", "types"))

    def values(column: Any) -> Any:
        # NumPy would turn whole numbers with gaps into floats, and Python is too slow for embeddings.
        is_float = types.is_floating(getattr(column.type, "value_type", column.type))
        is_plain = is_float or (types.is_integer(column.type) and not column.null_count)
        return column.to_numpy() if is_plain else column.to_pylist()

    reader = parquet.ParquetFile(io.BytesIO(file.data))
    groups = map(reader.metadata.row_group, range(reader.num_row_groups))
    count = sum(group.column(at).num_values for group in groups for at in range(group.num_columns))
    file.require_memory(count / 4)
    stored = reader.read()
    return stored, list(zip(stored.column_names, map(values, stored.columns), strict=True))


def read_parquet(file: File) -> Table:
    """An index that pandas stored in the file is a column like the others."""
    types = import_extra("pyarrow.types", "parquet", file.source)

    def excerpt(rows: list[int]) -> Excerpt:
        # Python's own types would lose nanoseconds, and give a float32 more digits than it has.
        by_arrow = (types.is_timestamp, types.is_time, types.is_float32)
        picked = (c.cast("string") if any(test(c.type) for test in by_arrow) else c for c in stored.take(rows))
        cells = zip(*(column.to_pylist() for column in picked), strict=True)
        return Excerpt(stored.column_names, [list(map(as_typed, row)) for row in cells])

    with parsing(file, "a Parquet table"):
        stored, named = parquet_columns(file)
        table = Table.of_columns(file.source, stored.column_names, [cells for _, cells in named])
    table.excerpt = excerpt
    return table


def read_workbook(file: File) -> Grid:
    """The cells of the named sheet, or of the only one with data."""
    with parsing(file, "an .xlsx workbook"):
        sheets = _sheets(file, results=False)
        index = _choose_sheet(sheets, file)
        rows = _filled_cells(sheets[index], file)
        if any(cell.data_type == "f" for row in rows.values() for cell in row.values()):
            # A formula without a stored result stays, or its row would look empty.
            for line, results in _filled_cells(_sheets(file, results=True)[index], file).items():
                rows.setdefault(line, {}).update(results)
    source, title = file.source, shown(sheets[index].title)
    if len(sheets) > 1:
        source += f", sheet {title}"
        file.notes += [f"Read sheet {title}; {file.options.key}.sheet picks another."] * (file.options.sheet is None)
    used = set().union(*rows.values())
    columns = sorted(used.union(range(1, min(max(used, default=0), _NEAR_COLUMNS))))
    file.require_memory(len(rows) * len(columns))
    cells = [as_cell(_value(row[at])) if at in row else "" for _, row in sorted(rows.items()) for at in columns]
    lines = range(1, max(rows, default=0) + 1)
    grid = Grid(source, (cells, [len(columns) * (line in rows) for line in lines]), lines, "row")
    if not len(grid):
        raise InputError(f"{source}: the sheet is empty")
    grid.typed = lambda row: [_as_shown(cell) if (cell := rows[grid.lines[row]].get(at)) else "" for at in columns]
    grid.marked = True
    return grid


def _sheets(file: File, results: bool) -> list[Any]:
    """A workbook's sheets, with their formulas or with the results stored for them."""
    openpyxl = import_extra("openpyxl", "xlsx", file.source)
    file.require_memory(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(file.data)).filelist) / 50)
    sheets = openpyxl.load_workbook(io.BytesIO(file.data), read_only=True, data_only=results).worksheets
    for sheet in sheets:
        # Some programs store a wrong size for a sheet, and rows beyond it would be lost.
        sheet.reset_dimensions()
    return sheets


def _filled_cells(sheet: Any, file: File, most: int | None = None) -> dict[int, dict[int, Any]]:
    """The cells that hold something, by row and column from 1."""
    rows, count = {}, 0
    for line, row in enumerate(islice(sheet.iter_rows(), most), start=1):
        if row:
            count += len(row)
            file.require_memory(count, f" as far as row {line}, column {len(row)},")
        if cells := {cell.column: cell for cell in row if cell.value is not None or cell.data_type in ("s", "str")}:
            rows[line] = cells
    return rows


def _value(cell: Any) -> Any:
    # Array formulas and data tables come as objects, which have the range that they fill.
    return "=formula" if hasattr(cell.value, "ref") else cell.value


def _as_shown(cell: Any) -> str:
    """A workbook's value, with the zeros that its format shows but never fewer digits. Dates are in ISO form."""
    value, number_format = _value(cell), cell.number_format
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime) and value.time() == datetime.time() and "h" not in number_format.lower():
        return value.date().isoformat()
    if isinstance(value, int | float) and (zeros := re.fullmatch(r"(0+)(?:\.(0+))?", number_format)):
        text = f"{value:0{len(zeros[0]) + (value < 0)}.{len(zeros[2] or '')}f}"
        return text if float(text) == value else str(value)
    return as_typed(value)


def _choose_sheet(sheets: list[Any], file: File) -> int:
    """The position of the named sheet, or of the only one with data."""
    titles, name = [as_text(sheet.title) for sheet in sheets], file.options.sheet
    if name is not None:
        if found := matches(name, titles):
            return found[0]
        raise file.error(f"there is no sheet {shown(name)}; the sheets are {listed(titles)}")
    if len(sheets) == 1:
        return 0
    tops = {at: _filled_cells(sheet, file, 200) for at, sheet in enumerate(sheets) if sheet.sheet_state == "visible"}
    filled = [at for at, rows in tops.items() if any(_kinds(row) - {"empty"} for row in rows.values())]
    tables = [at for at in filled if sum("number" in _kinds(row) for row in tops[at].values()) > 1] or filled or [0]
    if len(tables) > 1:
        names = listed([titles[at] for at in tables])
        raise file.error(f"several sheets hold data; set {file.options.key}.sheet to one of {names}")
    return tables[0]


def _kinds(row: dict[int, Any]) -> set[str]:
    return {"number" if cell.data_type == "f" else kind(as_cell(cell.value)) for cell in row.values()}


class Factor(list[Any]):
    """R's factor: a label or None for each element, and the labels that it could have had."""

    def __init__(self, codes: np.ndarray, levels: list[Any]) -> None:
        super().__init__(levels[code - 1] if code else None for code in codes.tolist())
        self.levels = levels


class DataFrame(NamedTuple):
    """R's data frame, with its rows' names or numbers."""

    columns: dict[str, Any]
    row_names: list[Any]

    def table(self, source: str) -> Table:
        table = Table.of_columns(source, list(self.columns), list(self.columns.values()))
        if isinstance(self.row_names[0], str):
            named = Table.of_columns(source, ["", *self.columns], [self.row_names, *self.columns.values()])
            table.excerpt = named.excerpt
        return table


def read_r_object(file: File) -> tuple[str, Any]:
    """The object named, or the only one, or the one named as the file is, after the name that messages give it."""
    rdata, name, key = import_extra("rdata", "rda", file.source), file.options.name, f"{file.options.key}.name"
    with parsing(file, "an R data file"):
        parsed = rdata.parser.parse_data(file.data)
        encoding = file.options.encoding or parsed.extra.encoding or "utf-8"

        def decode(node: Any) -> Any:
            text = rdata.conversion.convert_char(node, default_encoding=encoding)
            return None if text is None else as_typed(text)

        # save() writes a pairlist of named objects; saveRDS() writes one object, without a name.
        objects = _tagged(parsed.object, decode)
        if not objects:
            if name is not None:
                raise file.error(f"{key} is set, but the file holds one object, without a name")
            return file.source, _from_r(parsed.object, decode)
        # A saved workspace has hidden objects, such as .Random.seed.
        names = [other for other in objects if name is not None or not other.startswith(".")]
        found = [0] if name is None and len(names) == 1 else matches(file.path.stem if name is None else name, names)
        if len(found) != 1:
            cause = "there is not just one object" if name is None else f"there is no object {shown(name)}"
            raise file.error(f"{cause}; set {key} to one of {listed(list(objects))}")
        chosen, several = names[found[0]], len(names) > 1
        file.notes += [f"Read object {shown(chosen)}; {key} picks another."] * (several and name is None)
        return file.source + f", object {shown(chosen)}" * several, _from_r(objects[chosen], decode)


def _tagged(node: Any, decode: Any) -> dict[str, Any]:
    """The parsed values in a pairlist, by name."""
    found = {}
    while node is not None and node.info.type.name == "LIST" and node.tag is not None:
        found[as_text(decode((node.tag.referenced_object or node.tag).value))], node = node.value
    return found


def _from_r(node: Any, decode: Any) -> Any:
    """A parsed vector or list in Python's types, and None for all else.

    rdata's own conversion takes in every function and attribute, fails on some, and loses items of one name.
    """
    node = node.referenced_object or node
    stored = _tagged(node.attributes, decode)
    found: dict[str, Any] = {key: _from_r(stored[key], decode) if key in stored else None for key in _R_ATTRIBUTES}
    names, classes, levels, shape, rows = found.values()
    match node.info.type.name:
        case "STR":
            return list(map(decode, node.value))
        case "INT" if levels is not None:
            return Factor(node.value, levels)
        case "LGL" | "INT" | "REAL":
            return node.value if shape is None else node.value.reshape(shape, order="F")
        case "VEC" if names is None:
            return [_from_r(child, decode) for child in node.value]
        case "VEC":
            items: dict[str, Any] = {}
            for position, (name, child) in enumerate(zip(names, node.value, strict=True), start=1):
                name = name or str(position)
                items[f"{name} ({position})" if name in items else name] = _from_r(child, decode)
            if "data.frame" not in (classes or ()):
                return items
            # Rows that are only numbered are stored as NA and their count.
            rows = range(1, abs(rows[1]) + 1) if np.ma.is_masked(rows) else rows
            columns = {name: item for name, item in items.items() if isinstance(item, list | np.ndarray)}
            return DataFrame(columns, list(rows))
    return None


def import_extra(module: str, extra: str, source: str) -> Any:
    """A module that reading a format needs."""
    return extra_module(module, extra, f"{source}: reading this format")


@contextmanager
def parsing(file: File, what: str) -> Iterator[None]:
    """Silence a parser's warnings, and report its failure. On a damaged file that can be any exception."""
    try:
        with ignoring_warnings():
            yield
    except InputError:
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:100] or type(error).__name__
        detail = "".join(filter(str.isprintable, detail))
        raise file.error(f"the file is damaged, or is not {what} ({detail})") from error
