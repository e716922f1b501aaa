"""The distributions that a layer returns: the usual ones, kept out of compiled graphs."""

import inspect
from typing import Any, Self, TypeVar

import torch

from torchdpp.finite.base import FiniteDPP
from torchdpp.finite.distributions import FixedSizeDPP, LEnsemble
from torchdpp.finite.forms import Form

_Class = TypeVar("_Class", bound=type)


def _uncompiled(cls: _Class) -> _Class:
    """Shapes here depend on values, so the compiler would cut each method into scraps and compile those."""
    for name in dir(cls):
        member = inspect.getattr_static(cls, name)
        if name.startswith("_"):
            continue
        if inspect.isfunction(member):
            setattr(cls, name, torch.compiler.disable(member))
        elif name in ("mean", "variance"):
            setattr(cls, name, property(torch.compiler.disable(member.fget)))
    return cls


class _FromLayer(FiniteDPP):
    def _like(self, cls: Any, form: Form, size: int | None) -> Any:
        return super()._like(LayerEnsemble if size is None else LayerFixedSizeDPP, form, size)


@_uncompiled
class LayerEnsemble(_FromLayer, LEnsemble):
    """An :class:`LEnsemble` that a layer made."""

    @classmethod
    def _of(cls, form: Form, dtype: torch.dtype) -> Self:
        """The form holds float64, in which a quality cannot overflow; results come in ``dtype``."""
        result = object.__new__(cls)
        FiniteDPP.__init__(result, form, None)
        result._dtype = dtype
        return result


@_uncompiled
class LayerFixedSizeDPP(_FromLayer, FixedSizeDPP):
    """Its k-DPP."""
