"""The distributions that a layer returns: the usual ones, aware of padding, and with direct formulas where needed."""

import inspect
from typing import Any, Self, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchdpp.aliases import ArrayLike
from torchdpp.errors import InputError
from torchdpp.finite.base import FiniteDPP, as_probability, prepared
from torchdpp.finite.dense import DenseL
from torchdpp.finite.distributions import FixedSizeDPP, LEnsemble
from torchdpp.finite.features import FeatureL
from torchdpp.finite.forms import Form
from torchdpp.nn import direct
from torchdpp.nn.direct import Items
from torchdpp.nn.similarity import is_opaque, packed, unit_rows
from torchdpp.numerics.caching import cached
from torchdpp.numerics.compat import is_vmapped
from torchdpp.numerics.devices import cpu_default, with_float64
from torchdpp.numerics.inputs import check_finite
from torchdpp.numerics.quiet import warn_caller
from torchdpp.selection.inputs import refuse

# L must stay well within float64, whose logarithms end at 709.
_MOST_LOG_QUALITY, _MOST_DIAGONAL = 300, 1e270
# With the checks on, what float32 may have moved by more than this, and this share of its size, is computed again.
_TOLERANCE, _SHARE = 1e-3, 1e-5
# These may take the direct formulas.
_TRACED = ("log_prob", "mean", "variance", "expected_size")
_Class = TypeVar("_Class", bound=type)


def _uncompiled(cls: _Class) -> _Class:
    """The exact forms' shapes depend on values, so the compiler would cut each method into scraps and compile those."""
    for name in dir(cls):
        if name.startswith("_") or name in _TRACED:
            continue
        if inspect.isfunction(member := inspect.getattr_static(cls, name)):
            setattr(cls, name, torch.compiler.disable(member))
        elif name == "mode":
            setattr(cls, name, property(torch.compiler.disable(member.fget)))
    return cls


class _FromLayer(FiniteDPP):
    # The real items (..., N), on the embeddings' device. The form cannot tell padding from an item without weight.
    _mask: Tensor
    # What the direct formulas need. A distribution that was derived from the layer's has none.
    _items: Items | None = None
    _is_checked = True

    def log_prob(self, value: ArrayLike) -> Tensor:
        if (items := self._direct_items(value)) is not None:
            check = self._is_checked and not is_opaque(value)
            masks = packed(self._masks(value, items.log_quality.device, check))
            result, error = direct.log_prob(items, masks)
            # An impossible subset takes the exact way too, which names the cause.
            if not check or (result.isfinite() & (error <= _TOLERANCE + _SHARE * result.abs())).all():
                return self._real(result)
        exact: Tensor = self._exact_log_prob(value)
        return exact

    @property
    def mean(self) -> Tensor:
        if (items := self._direct_items()) is not None:
            result, error = direct.inclusion(items)
            if not self._is_checked or is_opaque() or (error <= _TOLERANCE).all():
                return self._real(as_probability(result)).expand(self._mask_shape)
        exact: Tensor = self._exact_mean()
        return exact

    def expected_size(self) -> Tensor:
        return self._exact_expected_size() if self._direct_items() is None else self.mean.sum(dim=-1)

    @property
    def _device(self) -> torch.device:
        return self._mask.device

    def _direct_items(self, *values: Any) -> Items | None:
        """The input of the direct formulas, if they are to be used."""
        items = self._items
        if items is None or not self._is_checked or items.log_quality.dtype == torch.float32 or is_opaque(*values):
            return items
        return None

    @torch.compiler.disable
    @cpu_default
    def _exact_log_prob(self, value: Any) -> Tensor:
        result = super().log_prob(value)
        # An impossible subset gives no gradient, so training would pass over it in silence.
        if result.requires_grad and (impossible := result.isneginf()).any():
            warn_caller(f"log_prob is -inf for a subset {self._cause(value, impossible)}", RuntimeWarning)
        return result

    @torch.compiler.disable
    def _exact_mean(self) -> Tensor:
        return super().mean

    @torch.compiler.disable
    def _exact_expected_size(self) -> Tensor:
        return super().expected_size()

    def _available(self, device: torch.device | None = None) -> Tensor:
        available = super()._available(device)
        return available & self._mask.to(available.device)

    def _cause(self, value: Any, impossible: Tensor) -> str:
        form = self._form
        masks = self._masks(value, form.matrix.device)
        sizes, impossible = masks.sum(dim=-1), impossible.to(masks.device)
        if (masks & ~self._mask.to(masks.device)).any():
            return "that holds padding; mask= must be true for the real items"
        if self._size is not None and (sizes != self._size + self._certain_count())[impossible].any():
            return "of another size than the distribution's"
        if type(form) is FeatureL and (sizes[impossible] > (columns := form.matrix.shape[-1])).any():
            return f"of more items than the features have columns, {columns}; widen them, or use DPPLayer(RBFKernel())"
        return "that holds duplicates, dependent or zero features, or an item that is ruled out"

    def _like(self, cls: Any, form: Form, size: Tensor | int | None) -> Any:
        result = super()._like(LayerEnsemble if size is None else LayerFixedSizeDPP, form, size)
        result._items = None
        return result


@_uncompiled
class LayerEnsemble(_FromLayer, LEnsemble):
    """An `LEnsemble` that a layer made."""

    @classmethod
    def _of(cls, items: Items, device: torch.device, is_checked: bool, validate_args: bool | None) -> Self:
        result, shape = object.__new__(cls), items.log_quality.shape
        Distribution.__init__(result, shape[:-1], shape[-1:], validate_args)
        result._certain, result._size, result._dtype = [], None, items.sets.dtype
        result._items, result._mask, result._is_checked = items, items.sets.mask.to(device), is_checked
        if result._direct_items() is None:
            result._adopt_exact_form()
        return result

    @cached
    def _kept_form(self) -> Form:  # type: ignore[override]
        """Made on first use, which may be under ``no_grad``, and yet followed by one that needs gradients."""
        with torch.inference_mode(False), torch.enable_grad():
            return self._adopt_exact_form()

    @cpu_default
    def _adopt_exact_form(self) -> Form:
        """The form holds float64, in which a quality cannot overflow."""
        assert self._items is not None
        sets, log_quality, similarity = self._items
        if torch.compiler.is_exporting() or is_vmapped(sets.features, log_quality, similarity):
            raise InputError(
                f"under vmap and export, a layer's distribution has only {', '.join(_TRACED)}; "
                "for its other calls, give the layer the whole batch outside them"
            )
        if not self._is_checked:
            check_finite(sets.features, "features outside the padding")
            check_items(self._items)
        quality = with_float64(log_quality).double().exp()
        if similarity is None:
            # Items are told apart to the precision that they came in.
            form: Form = FeatureL(unit_rows(sets.widened().features, quality, sets.dtype), torch.finfo(sets.dtype).eps)
        else:
            matrix = quality[..., :, None] * with_float64(similarity).double() * quality[..., None, :]
            form = DenseL(matrix, torch.finfo(similarity.dtype).eps)
        self._adopt(prepared(form, fixed_size=False))
        return self._kept_form


@_uncompiled
class LayerFixedSizeDPP(_FromLayer, FixedSizeDPP):
    """Its k-DPP."""


def check_items(items: Items) -> None:
    _, logs, similarity = items
    refuse(~(logs <= _MOST_LOG_QUALITY), logs, f"log_quality must be at most {_MOST_LOG_QUALITY} outside the padding")
    if similarity is not None:
        diagonal = (2 * with_float64(logs).double()).exp() * with_float64(similarity.diagonal(dim1=-2, dim2=-1))
        refuse(diagonal > _MOST_DIAGONAL, diagonal, f"the diagonal of L must be at most {_MOST_DIAGONAL:g}")
