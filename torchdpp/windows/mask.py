"""A window of pixels."""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchdpp.aliases import ArrayLike
from torchdpp.errors import InputError
from torchdpp.numerics.devices import device_entry
from torchdpp.numerics.inputs import as_tensor
from torchdpp.storable import packed, unpacked
from torchdpp.windows.base import Window
from torchdpp.windows.box import BoxWindow
from torchdpp.windows.cells import ExactWindow
from torchdpp.windows.pieces import Pieces, gauss_rules, merged, middles, nodes_for
from torchdpp.windows.shapes import Pixels


@device_entry
class MaskWindow(ExactWindow):
    """A window made of pixels, such as a segmented image, in one to three dimensions.

    Args:
        mask: Booleans, or ones and zeros, that mark the pixels in the window. They are indexed `[x, y]`, and each
            coordinate rises with its index. For a NumPy image, whose rows run down from the top, pass
            `image[::-1].T`.
        bounds: A (lower, upper) pair for each axis, at the outer edges of the outer pixels.

    Attributes:
        mask: The booleans as a NumPy array, without any margin in which no pixel is marked.
        bounds: The box that this trimmed mask covers.

    Raises:
        InputError: If the mask marks no pixel, holds other values, or has another number of axes than `bounds`; or if
            `bounds` is not a box.

    Examples:
        >>> td.MaskWindow([[True, True], [True, False]], [(0, 2), (0, 4)]).volume
        6.0
    """

    kind = "mask"

    def __init__(self, mask: ArrayLike, bounds: ArrayLike | Window) -> None:
        from scipy import ndimage

        given, box = as_tensor(mask, "mask").detach().cpu().numpy(), BoxWindow(bounds)
        if given.ndim != box.dim:
            raise InputError(f"the mask has shape {given.shape}, but its bounds are for {box.dim} axes")
        if given.dtype != bool and (others := given[(given != 0) & (given != 1)]).size:
            raise InputError(f"a mask holds True and False, or 1 and 0, not {others[0]}; compare it, as in mask > 0")
        if not given.any():
            raise InputError("the mask is empty: none of its pixels is True, so the window has no area")
        (kept,) = ndimage.find_objects(given.astype(np.uint8))
        lines = [np.linspace(*pair, count + 1) for pair, count in zip(box.bounds, given.shape, strict=True)]
        self.bounds = tuple((float(x[part.start]), float(x[part.stop])) for x, part in zip(lines, kept, strict=True))
        self.mask = np.array(given[kept], dtype=bool, order="C")
        self.mask.flags.writeable = False
        self._lower, self._pixel = np.array(self.bounds)[:, 0], np.array(self.sides) / self.mask.shape

    @cached_property
    def is_box(self) -> bool:
        return bool(self.mask.all())

    @cached_property
    def volume(self) -> float:
        """The total length, area or volume of the marked pixels."""
        return math.prod(self.sides) * float(self.mask.mean())

    @cached_property
    def _lines(self) -> list[np.ndarray]:
        return [np.linspace(*pair, count + 1) for pair, count in zip(self.bounds, self.mask.shape, strict=True)]

    @cached_property
    def _padded(self) -> np.ndarray:
        return np.pad(self.mask, 1)

    def contains(self, points: ArrayLike) -> Tensor:
        points, slack = self._with_slack(points)
        places, inside = points.detach().cpu().numpy() - self._lower, np.zeros(len(points), dtype=bool)
        ends = [np.floor((places + shift) / self._pixel).clip(-1, self.mask.shape) + 1 for shift in (-slack, slack)]
        for index in itertools.product(*np.stack(ends).astype(int).transpose(2, 0, 1)):
            inside |= self._padded[index]
        return torch.from_numpy(inside).to(points.device)

    def covers(self, other: Window) -> bool:
        if other.dim != self.dim or not BoxWindow(self.bounds).covers(other):
            return False
        lines, whole, _, owners, is_exact = other.pieces([self._lines])
        if not is_exact:
            return super().covers(other)
        marked = self._at(lines, other.center)
        return bool(marked[whole].all() and marked.flat[owners].all())

    def pieces(self, grids: Sequence[Sequence[np.ndarray]]) -> Pieces:
        lines = merged(self.bounds, self._lines, *grids)
        return Pieces(lines, self._at(lines, self.center))

    def _at(self, lines: Sequence[np.ndarray], center: Sequence[float]) -> np.ndarray:
        """The mask on the cells of a finer grid."""
        axes = zip(self._lines, lines, center, strict=True)
        return self.mask[np.ix_(*(np.searchsorted(own[1:-1] - middle, middles(line)) for own, line, middle in axes))]

    @cached_property
    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """Few boxes that tile the window, as their lower and upper corners (b, d)."""
        full, size, found = self.mask, np.ones(self.dim, dtype=int), []
        for axis in itertools.cycle(range(self.dim)):
            # Pairs of full blocks make one of the next size. A last one without a partner stays as it is.
            count = full.shape[axis]
            joined = np.logical_and.reduceat(full, np.arange(0, count, 2), axis) & (full.size > 1)
            corners = np.argwhere(full & ~joined.take(np.arange(count) // 2, axis)) * size
            found.append(np.stack([corners, np.minimum(corners + size, self.mask.shape)]))
            if not joined.any():
                break
            full, size[axis] = joined, 2 * size[axis]
        index = np.concatenate(found, axis=1)
        lower, upper = np.stack([line[index[..., axis]] for axis, line in enumerate(self._lines)], axis=-1)
        return lower, upper

    def rule(self, counts: Sequence[int]) -> tuple[Tensor, Tensor]:
        lower, upper = self.blocks
        shares = (upper - lower) / self.sides * counts
        orders = np.ceil(nodes_for(shares))
        if orders.prod(axis=1).sum() > max(16 * math.prod(counts), 2**19):
            # So many specks that the pixels themselves are a fine rule.
            orders = np.ceil(shares)
        blocks, points, weights = np.arange(len(lower)), lower, (upper - lower).prod(axis=1)
        for axis in range(self.dim):
            which, nodes, own = gauss_rules(orders[blocks, axis])
            blocks, points, weights = blocks[which], points[which], weights[which] * own
            points[:, axis] += nodes * (upper - lower)[blocks, axis]
        return torch.from_numpy(points), torch.from_numpy(weights)

    def _uniform(self, count: int, rng: np.random.Generator) -> Tensor:
        lower, upper = self.blocks
        sizes = (upper - lower).prod(axis=1)
        which = rng.choice(len(sizes), count, p=sizes / sizes.sum())
        return torch.from_numpy(rng.uniform(lower[which], upper[which]))

    def outline(self) -> list[Tensor]:
        if self.dim == 1:
            return [torch.from_numpy(self._lines[0][np.diff(self._padded)][:, None])]
        flat = np.pad(self.mask if self.dim == 2 else self.mask.any(axis=2), 1).astype(np.int8)
        # From each corner, the corners to which an edge leads that has the window on its left.
        onward, loops = defaultdict(list), []
        for axis, sign in itertools.product((0, 1), (1, -1)):
            for x, y in np.argwhere(np.diff(flat, axis=axis) == sign).tolist():
                start, stop = (((x, y), (x, y - 1)) if axis == 0 else ((x - 1, y), (x, y)))[::sign]
                onward[start].append(stop)
        for start in list(onward):
            path = [start]
            while onward[path[-1]]:
                path.append(onward[path[-1]].pop())
            if len(path) > 1:
                steps = np.diff(path, axis=0)
                x, y = np.array(path[:-1])[(steps != np.roll(steps, 1, axis=0)).any(axis=1)].T
                loops.append(torch.from_numpy(np.stack([self._lines[0][x], self._lines[1][y]], axis=1)))
        return loops

    @cached_property
    def _shape(self) -> Pixels:
        return Pixels(self.mask, self._pixel)

    def settings(self) -> dict[str, Any]:
        return {"bounds": [list(pair) for pair in self.bounds], **packed(self.mask)}

    @classmethod
    def from_settings(cls, settings: dict[str, Any], state: Mapping[str, Any]) -> Self:
        return cls(unpacked(settings), settings["bounds"])

    def place_of(self, point: Tensor) -> str:
        from scipy import ndimage

        index = np.floor((point.cpu().numpy() - self._lower) / self._pixel).clip(-1, self.mask.shape).astype(int) + 1
        is_enclosed = self.dim > 1 and ndimage.binary_fill_holes(self._padded)[tuple(index)]
        return f"in a hole of the window {self}" if is_enclosed else super().place_of(point)

    def __str__(self) -> str:
        size = " x ".join(map(str, self.mask.shape))
        box = BoxWindow(self.bounds)
        size += f" pixels, {('length', 'area', 'volume')[self.dim - 1]} {self.volume:.6g}"
        return str(box) if self.is_box else f"mask ({size}) in {box}"
