"""The verbs of a finite DPP, for a kernel whose matrix is not formed."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchdpp.aliases import ArrayLike
from torchdpp.errors import InputError, MemoryLimitError
from torchdpp.finite.base import FiniteDPP
from torchdpp.finite.checks import ItemSubset, as_item_masks, as_sizes
from torchdpp.finite.forms import Form
from torchdpp.finite.greedy import is_gain
from torchdpp.finite.matrix_free.items import KernelItems
from torchdpp.finite.matrix_free.planner import KernelLaw
from torchdpp.finite.samplers import METHODS, Samplers
from torchdpp.numerics.compat import validates
from torchdpp.numerics.devices import CPU, cpu_default, to_device
from torchdpp.numerics.inputs import as_real, flag, one_of
from torchdpp.numerics.quiet import ignoring_warnings
from torchdpp.selection.result import MOSTLY_FILL, Selection
from torchdpp.selection.select import select

_DPP = TypeVar("_DPP", bound=FiniteDPP)


@cpu_default
class MatrixFreeDPP(FiniteDPP):
    """Draws, sizes, conditions and ``greedy`` need no matrix. All else forms it, if it is within the memory limit."""

    def __init__(self, law: KernelLaw, validate_args: bool | None = None, batch_shape: Sequence[int] = ()) -> None:
        Distribution.__init__(self, torch.Size(batch_shape), torch.Size([law.items.count]), validate_args)
        self._law, self._dtype, self._size = law, law.items.dtype, law.size
        self._certain, self._excluded = list(law.include), frozenset(law.exclude)
        self.tolerance = law.tolerance

    def with_size(self, size: int | Sequence[int] | Tensor) -> Any:
        if not isinstance(count := as_sizes(size, "size"), int):
            return self._whole().with_size(size)
        return self._with(self._law.but(size=int(self._further(count, "size"))))

    def with_expected_size(self, size: ArrayLike) -> Any:
        if (mean := as_real(size, "the expected size")).ndim:
            return self._whole().with_expected_size(size)
        return self._with(self._law.with_expected_size(self._further(mean.item(), "expected size")))

    def condition(self, include: ItemSubset | None = None, exclude: ItemSubset | None = None) -> Any:
        law, count = self._law, self.event_shape[0]
        inside, outside = as_item_masks(include, "include", count).cpu(), as_item_masks(exclude, "exclude", count).cpu()
        if inside.ndim > 1 or outside.ndim > 1:
            return self._whole().condition(include, exclude)
        if len(both := (inside & outside).nonzero()):
            raise InputError(f"item {int(both[0])} is both included and excluded, an event of probability zero")
        included = tuple(sorted({*law.include, *inside.nonzero()[:, 0].tolist()}))
        excluded = tuple(sorted({*law.exclude, *outside.nonzero()[:, 0].tolist()}))
        size = None if law.size is None else law.size + len(law.include) - len(included)
        return self._with(law.but(include=included, exclude=excluded, size=size))

    def greedy(self, k: int | Sequence[int] | Tensor | None = None, *, pad: bool = False) -> Selection:
        law, items, certain = self._law, self._law.items, len(self._certain)
        flag(pad, "pad")
        items.check_unchanged()
        count = as_sizes(k, "k") if k is not None else None if law.size is None else law.size + certain
        if isinstance(count, Tensor):
            per_row: Selection = self._whole().greedy(k, pad=pad)
            return per_row
        if count is not None and not certain <= count <= items.count - len(law.exclude):
            raise InputError(
                f"k is {count}, but it counts the {certain} items that conditioning has included, and only "
                f"{items.count - len(law.exclude)} items are not excluded"
            )
        mask = torch.ones(items.count, dtype=torch.bool).index_fill(0, torch.tensor(law.exclude).long(), False)
        log_quality = torch.zeros(items.count, dtype=torch.float64) if items.log_quality is None else items.log_quality
        log_quality, kernel = log_quality.detach() + law.log_scale / 2, None if items.is_cosine else items.kernel
        most = int(mask.sum()) - certain
        further = min(32, most) if count is None else count - certain
        while True:
            # With no k, the picks that only fill the list are not returned.
            with ignoring_warnings(message=MOSTLY_FILL) if count is None else nullcontext():
                picks = select(items.array, further, log_quality, kernel, mask, self._certain)
            gaining = int(is_gain(picks.gains, torch.finfo(items.dtype).eps).cumprod(dim=0).sum())
            if count is not None or gaining < further or further == most:
                break
            further = min(4 * further, most)
        kept = slice(gaining if count is None else None)
        indices = torch.cat([picks.indices.new_tensor(self._certain), picks.indices[kept]])
        gains = self._real(torch.nn.functional.pad(picks.gains[kept], (certain, 0)))
        return Selection(*(part.expand(*self.batch_shape, -1) for part in (to_device(indices, self._device), gains)))

    @staticmethod
    @abstractmethod
    def _class_for(law: KernelLaw) -> type["MatrixFreeDPP"]:
        """The subclass for this law: that of a fixed size, or that of any."""

    @property
    def _device(self) -> torch.device:
        return self._law.items.device

    @property
    def _form(self) -> Form:
        form: Form = self._exact()._form
        return form

    def _exact(self) -> Any:
        try:
            return self._law.exact
        except MemoryLimitError as error:
            raise MemoryLimitError(
                "only draws, sizes, conditions and greedy() work without the whole matrix, and " + str(error)
            ) from None

    def _whole(self) -> Any:
        """The same distribution with its matrix."""
        return placed(self._exact().expand(self.batch_shape), self._law.items)

    def _with(self, law: KernelLaw) -> "MatrixFreeDPP":
        return self._class_for(law)(law, validates(self), self.batch_shape)

    def _further(self, size: float, name: str) -> float:
        if size < (certain := len(self._certain)):
            raise InputError(f"the {name} {size:g} is below the fewest items that a draw can have, {certain}")
        return size - certain

    def _members(self) -> Tensor:
        return torch.zeros(self.batch_shape, dtype=torch.long)

    def _sampler(self, member: int) -> Samplers:
        samplers: Samplers = self._exact()._sampler(member)
        return samplers

    def _draw(self, count: int, method: str, generator: torch.Generator | None) -> list[np.ndarray]:
        self._law.items.check_unchanged()
        return self._law.draw(count * self.batch_shape.numel(), one_of(method, "method", METHODS), generator)


def placed(dpp: _DPP, items: KernelItems) -> _DPP:
    """Make a distribution on the CPU answer in the features' precision, and on their device."""
    dpp._dtype, dpp._anchor = items.dtype, None if items.device == CPU else torch.empty(0, device=items.device)
    return dpp
