"""A data set's features, read a few rows at a time: so a memory map is never copied, and sparse rows stay sparse."""

import mmap
import sys
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpp.errors import InputError
from torchdpp.numerics.devices import CPU
from torchdpp.numerics.memory import require_memory
from torchdpp.numerics.progress import Progress
from torchdpp.selection.inputs import real_features

Items = slice | np.ndarray

_SAMPLE_ROWS = 2048
_CHUNK_VALUES = 2**19
# A chunk is converted in this many pieces, which fit the processor's cache. So many chunks of a map are kept at hand.
_PIECES, _KEPT_CHUNKS = 8, 16
# Each scattered row brings its neighbors' pages with it.
_MAPPED_ROWS = 128
# In typical distances from the center. Outliers further out would overflow float32, and are no more informative.
_FARTHEST = 1e6
# A sparse matrix this small or this narrow is made dense, a chunk at a time.
_FEW_VALUES, _FEW_COLUMNS = 2**24, 256


def feature_matrix(value: Any) -> "FeatureMatrix":
    """From anything that holds a row (N, D), or a number (N,), for each item. Its values are not yet looked at."""
    device = value.device if isinstance(value, Tensor) else CPU
    if is_sparse(value) and value.ndim == 2 and all(value.shape):
        rows: Any = sparse_rows(value)
        if rows.shape[1] > _FEW_COLUMNS and rows.shape[0] * rows.shape[1] > _FEW_VALUES:
            return SparseMatrix(rows, device)
        return FeatureMatrix(lambda items: rows[items].toarray(), rows.shape, device)
    is_array = type(value) in (np.ndarray, np.memmap) and value.dtype.kind in "biuf"
    rows = value if is_array else real_features(value).detach()
    if rows.ndim not in (1, 2) or not all(rows.shape):
        hint = "; flatten each item to one row" if rows.ndim > 2 else ""
        raise InputError(f"features must have shape (N, D) and not be empty, but have {tuple(rows.shape)}{hint}")
    rows = rows[:, None] if rows.ndim == 1 else rows
    return FeatureMatrix(_array_reader(rows) if is_array else partial(_from_tensor, rows), rows.shape, device)


def is_sparse(value: Any) -> bool:
    """Whether it is a sparse matrix or tensor of real numbers."""
    if isinstance(value, Tensor):
        return value.layout != torch.strided and not value.is_complex()
    # Whoever holds one of SciPy's has imported it.
    scipy = sys.modules.get("scipy.sparse")
    return scipy is not None and scipy.issparse(value) and value.dtype.kind in "biuf"


def sparse_rows(value: Any) -> Any:
    """A copy of sparse features (..., N, D) as one SciPy CSR array of float64, each entry stored once, and no zero."""
    from scipy import sparse

    if isinstance(value, Tensor):
        entries = value.detach().cpu().to_sparse_coo().coalesce()
        places, numbers = entries.indices().numpy(), entries.values().double().numpy()
        if entries.dense_dim():
            # Each entry is a dense block.
            entry, *within = numbers.nonzero()
            places, numbers = np.vstack([places[:, entry], *within]), numbers[entry, *within]
        where = np.ravel_multi_index(tuple(places[:-1]), value.shape[:-1]), places[-1]
        value = sparse.coo_array((numbers, where), shape=(value.shape[:-1].numel(), value.shape[-1]))
    rows = sparse.csr_array(value.reshape(-1, value.shape[-1]) if value.ndim > 2 else value, dtype=float, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rows


def without_empty_columns(rows: Any) -> Any:
    """The same inner products. A hashed vocabulary may have more columns than there is memory for."""
    used, columns = np.unique(rows.indices, return_inverse=True)
    shape = rows.shape[0], max(len(used), 1)
    return type(rows)((rows.data, columns.astype(rows.indices.dtype), rows.indptr), shape=shape)


class FeatureMatrix:
    """Features (N, D), of which ``read`` gives some rows as an array. They came on ``device``."""

    def __init__(self, read: Callable[[Items], Any], shape: tuple[int, ...], device: torch.device) -> None:
        self._read, self.shape, self.device = read, shape, device

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def width(self) -> int:
        """How many numbers a row takes."""
        return self.shape[1]

    def points(self, items: Items) -> Any:
        """These rows in float64, moved and scaled as a whole so that a typical entry is near 1."""
        return self._placed(self._read(items), np.float64)

    def squared_distances(self, left: Any, right: Any) -> Tensor:
        """Between two results of ``points``."""
        lefts, rights = (torch.from_numpy(np.einsum("ij,ij->i", side, side)) for side in (left, right))
        return (lefts[:, None] + rights).addmm_(torch.from_numpy(left), torch.from_numpy(right).T, alpha=-2).relu_()

    def compact_points(self, columns: int) -> np.ndarray:
        """All the points in float32, on at most this many principal axes. Rows that are not finite are refused."""
        require_memory(len(self) * min(self.shape[1], columns), f"comparing {len(self):,} items")
        rng = np.random.default_rng(0)
        project = self._projection(self._sample(rng), columns, rng)
        points = np.empty((len(self), min(self.shape[1], columns)), np.float32)
        for chunk in self._chunks():
            points[chunk] = project(self._placed(self._checked(chunk), np.float32))
        return points

    def fingerprints(self) -> np.ndarray:
        """A number for each row, the same for equal rows. Rows that are not finite are refused."""
        factors = _random_factors(2 * self.shape[1])
        prints = np.empty(len(self), np.uint64)
        for chunk in self._chunks():
            rows = self._checked(chunk)
            # Adding zero turns −0 into 0. Sums of integers, unlike those of floats, do not depend on their order.
            words = np.add(rows, 0, dtype=np.float32 if rows.itemsize <= 4 else np.float64, order="C").view(np.uint32)
            prints[chunk] = np.einsum("ij,j->i", words, factors[: words.shape[1]])
        return prints

    def are_equal(self, items: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Whether each item's row is that of the other item."""
        equal = np.empty(len(items), bool)
        for part in self._slices(len(items)):
            equal[part] = (self._read(items[part]) != self._read(others[part])).sum(axis=1).ravel() == 0
        return equal

    @cached_property
    def _frame(self) -> tuple[np.ndarray, float]:
        """The halved rows' center, and their typical distance from it."""
        sample = _halved(self._checked(self._sample(np.random.default_rng(0))))
        center = np.median(sample, axis=0)
        reach = np.abs(sample - center).max(axis=1)
        return center, np.quantile(reach[reach > 0], 0.5, method="lower") if reach.any() else 1.0

    def _placed(self, rows: Any, dtype: type) -> Any:
        (center, scale), points = self._frame, np.empty(rows.shape, dtype)
        step = max(_CHUNK_VALUES // (_PIECES * self.width), 1)
        with np.errstate(over="ignore"):
            for start in range(0, len(rows), step):
                piece = _halved(rows[start : start + step])
                piece -= center
                piece = np.divide(piece, scale, out=points[start : start + step])
                piece.clip(-_FARTHEST, _FARTHEST, out=piece)
        return points

    def _sample(self, rng: np.random.Generator) -> np.ndarray:
        return rng.choice(len(self), min(len(self), _SAMPLE_ROWS), replace=False)

    def _projection(self, sample: np.ndarray, columns: int, rng: np.random.Generator) -> Callable[[Any], np.ndarray]:
        """Onto the sample's principal axes, which two rounds of subspace iteration find."""
        if self.shape[1] <= columns:
            return lambda points: points
        rows, axes = self.points(sample).astype(np.float32), rng.standard_normal((self.shape[1], columns), np.float32)
        for _ in range(2):
            axes = np.linalg.qr(rows.T @ (rows @ axes)).Q
        return lambda points: points @ axes

    def _checked(self, items: Items) -> Any:
        rows = self._read(items)
        if not np.isfinite(rows).all():
            row, column = np.argwhere(~np.isfinite(rows))[0]
            raise _not_finite(rows[row, column], np.arange(len(self))[items][row], column)
        return rows

    def _slices(self, count: int) -> Iterator[slice]:
        step = max(_CHUNK_VALUES // max(self.width, 32), 1)
        return (slice(start, min(start + step, count)) for start in range(0, count, step))

    def _chunks(self) -> Iterator[slice]:
        with Progress("Reading the features", len(self), "rows") as progress:
            for chunk in self._slices(len(self)):
                yield chunk
                progress.advance(chunk.stop - chunk.start)


class SparseMatrix(FeatureMatrix):
    """The same from ``sparse_rows``. Its points are not centered, which would fill them."""

    def __init__(self, rows: Any, device: torch.device) -> None:
        if len(faulty := np.flatnonzero(~np.isfinite(rows.data))):
            entry = faulty[0]
            raise _not_finite(rows.data[entry], rows.indptr.searchsorted(entry, "right") - 1, rows.indices[entry])
        self._rows = rows = without_empty_columns(rows)
        self._scale = np.quantile(np.abs(rows.data), 0.5, method="lower") if rows.nnz else 1.0
        super().__init__(rows.__getitem__, rows.shape, device)

    @property
    def width(self) -> int:
        return int(2 * self._rows.nnz // len(self) + 1)

    def squared_distances(self, left: Any, right: Any) -> Tensor:
        lefts, rights = (side.power(2).sum(axis=1) for side in (left, right))
        return torch.from_numpy(lefts[:, None] + rights - 2 * (left @ right.T).toarray()).relu_()

    def fingerprints(self) -> np.ndarray:
        words = self._rows.data.view(np.uint32).reshape(-1, 2)
        terms = (words * _random_factors(2 * self.shape[1]).reshape(-1, 2)[self._rows.indices]).sum(axis=1)
        return np.diff(np.concatenate([np.zeros(1, np.uint64), terms.cumsum()])[self._rows.indptr])

    def _placed(self, rows: Any, dtype: type) -> Any:
        with np.errstate(over="ignore"):
            rows.data = (rows.data / self._scale).clip(-_FARTHEST, _FARTHEST).astype(dtype, copy=False)
        return rows

    def _projection(self, sample: np.ndarray, columns: int, rng: np.random.Generator) -> Callable[[Any], np.ndarray]:
        rows = self.points(sample)
        used = np.arange(self.shape[1]) if self.shape[1] <= columns else np.unique(rows.indices)
        rows = rows[:, used].astype(np.float32)
        center, axes = rows.mean(axis=0), rng.standard_normal((len(used), columns), np.float32)
        for _ in range(2):
            scores = rows @ axes - center @ axes
            axes = np.linalg.qr(rows.T @ scores - np.outer(center, scores.sum(axis=0))).Q
        axes = np.pad(axes, [(0, 0), (0, min(self.shape[1], columns) - axes.shape[1])])
        offset = center @ axes
        return lambda points: points[:, used] @ axes - offset

    def _checked(self, items: Items) -> Any:
        return self._read(items)


class _MappedRows:
    """Reads a memory map, and hands its pages back: until then they count as the process's own.

    The system keeps them cached, but mapping a page again costs many times as much as copying a row. So rows that
    were looked up lately are kept, each in the slot that its number gives it.
    """

    def __init__(self, array: np.ndarray, pages: mmap.mmap) -> None:
        self._array, self._pages = array, pages
        slots = min(max(_KEPT_CHUNKS * _CHUNK_VALUES // array.shape[1], 1), len(array))
        self._items, self._rows = np.full(slots, -1), np.empty((slots, array.shape[1]), array.dtype)

    def __call__(self, items: Items) -> np.ndarray:
        if isinstance(items, slice):
            self._pages.madvise(mmap.MADV_DONTNEED)
            return self._array[items]
        slots = items % len(self._items)
        rows, missing = self._rows.take(slots, axis=0), np.flatnonzero(self._items[slots] != items)
        for start in range(0, len(missing), _MAPPED_ROWS):
            part = missing[start : start + _MAPPED_ROWS]
            rows[part] = self._array[items[part]]
            self._pages.madvise(mmap.MADV_DONTNEED)
        # Two items may ask for one slot.
        self._items[slots[missing]] = items[missing]
        kept = missing[self._items[slots[missing]] == items[missing]]
        self._rows[slots[kept]] = rows[kept]
        return rows


def _array_reader(array: np.ndarray) -> Callable[[Items], np.ndarray]:
    owner: Any = array
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    # Under copy-on-write, handing pages back would discard the user's changes.
    if (
        sys.platform == "linux"
        and isinstance(owner, np.memmap)
        and isinstance(owner.base, mmap.mmap)
        and owner.mode != "c"
    ):
        return _MappedRows(np.asarray(array), owner.base)
    return np.asarray(array).__getitem__


def _from_tensor(tensor: Tensor, items: Items) -> np.ndarray:
    rows = tensor[items if isinstance(items, slice) else torch.from_numpy(items)].cpu()
    # NumPy has no bfloat16.
    return (rows.float() if rows.is_floating_point() and rows.itemsize < 4 else rows).numpy(force=True)


def _halved(rows: np.ndarray) -> np.ndarray:
    """In float64, and halved so that no difference overflows."""
    return np.multiply(rows, 0.5, dtype=np.float64, order="C")


def _random_factors(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64)


def _not_finite(value: float, row: int, column: int) -> InputError:
    return InputError(f"features must be finite, but has {value} at [{row}, {column}]")
