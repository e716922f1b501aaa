"""Formats with typed columns: NumPy's .npy and Parquet."""

import io
from typing import Any

import numpy as np

from torchdpp.data.cells import as_cell, as_text
from torchdpp.data.libraries import import_extra, parsing
from torchdpp.data.table import Table
from torchdpp.errors import InputError
from torchdpp.numerics.memory import require_memory


def read_npy(data: bytes, source: str) -> Table:
    """An array of shape (n,), (n, d) or (T, n, d), or one with named fields. Never unpickles."""
    with parsing(source, "a .npy array"):
        try:
            array = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            raise InputError(
                f"{source}: the array holds pickled Python objects, which are never loaded; save an array of "
                "numbers, or for patterns of different sizes a table with a column for data.realization"
            ) from None
    fields = array.dtype.names
    if not array.size or not 1 <= array.ndim <= (2 if fields else 3):
        raise InputError(
            f"{source}: the array has shape {array.shape}; it must be (n,), (n, d) or (T, n, d), not empty"
        )
    stacked = array.ndim == (2 if fields else 3)
    sizes = [array.shape[1]] * len(array) if stacked else None
    count = len(array) * (array.shape[1] if stacked else 1)
    names: list[str] = []
    columns: list[np.ndarray] = []
    for field in fields or [""]:
        block = (array[field] if fields else array).reshape(count, -1)
        if block.dtype.kind not in ("iufUSbM" if fields else "iufUS"):
            raise InputError(f"{source}: the array holds {block.dtype.name} values, not real numbers")
        if field and block.shape[1] == 1:
            names.append(as_text(field))
        else:
            names += [f"{field}{number + 1}" for number in range(block.shape[1])]
        columns += map(_column, block.T)
    bare = not fields and array.dtype.kind in "iuf"
    return Table(source, names, columns, np.arange(count) + 1, bare=bare, sizes=sizes)


def read_parquet(data: bytes, source: str) -> Table:
    """A Parquet table. An index that pandas stored in it is a column like the others."""
    return Table.from_frame(source, parquet_frame(data, source))


def parquet_frame(data: bytes, source: str) -> Any:
    parquet = import_extra("pyarrow.parquet", "parquet", source)
    with parsing(source, "a Parquet table"):
        file = parquet.ParquetFile(io.BytesIO(data))
        require_memory(3 * file.metadata.num_rows * file.metadata.num_columns, f"reading {source}")
        frame = file.read().to_pandas(ignore_metadata=True, integer_object_nulls=True)
    if frame.empty:
        raise InputError(f"{source}: the table has no rows")
    return frame


def _column(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "iuf":
        return values.astype(values.dtype.newbyteorder("="), copy=False)
    return np.array([as_cell(value) for value in values.tolist()], dtype=object)
