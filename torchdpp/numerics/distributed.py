"""Sums that the processes of the default group share, and refusals that they make together.

Inside :func:`sharing_items`, every exchange begins with a roll call of fixed size. A rank that meets an
``InputError`` answers the next roll call with it, so that all raise it and none is left waiting.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchdpp.errors import InputError

_SHARING: ContextVar[bool] = ContextVar("sharing_items", default=False)


@contextmanager
def sharing_items(enabled: bool = True) -> Iterator[None]:
    """Split the sums over a finite ground set across the default process group, if there is one.

    All ranks must enter, and call :func:`summed` equally often. An ``InputError`` on one is raised on all.
    """
    if _SHARING.get() or not (enabled and dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1):
        yield
        return
    token = _SHARING.set(True)
    try:
        yield
    except InputError as error:
        if not is_known_to_all(error):
            roll_call(error)
        raise
    else:
        roll_call()
    finally:
        _SHARING.reset(token)


def own_range(count: int) -> range:
    """This rank's contiguous share of ``count`` things, which may be empty; outside the context, all of them."""
    if not _SHARING.get():
        return range(count)
    rank, size = dist.get_rank(), dist.get_world_size()
    return range(count * rank // size, count * (rank + 1) // size)


def summed(tensor: Tensor) -> Tensor:
    """The sum over the ranks of tensors of one shape and dtype; outside the context, the tensor itself.

    Once DDP has averaged them, the gradients are those of the mean of the ranks' losses. The backward pass is
    an exchange too, so the result must enter every rank's loss or none.
    """
    if not _SHARING.get():
        return tensor
    # A rank with an empty share has no graph of its own, yet must join the others' backward pass.
    anchor = tensor.new_zeros((), requires_grad=True) if roll_call(needs_grad=tensor.requires_grad) else None
    total: Tensor = _Sum.apply(tensor, anchor)
    return total


def roll_call(error: InputError | None = None, needs_grad: bool = False) -> bool:
    """Raise the error of the lowest rank that has one. Otherwise, tell whether any rank needs a gradient."""
    device = "cuda" if dist.get_backend() == "nccl" else "cpu"
    flags = torch.tensor([error is not None, needs_grad], dtype=torch.int32, device=device)
    dist.all_reduce(flags)
    failed, wanted = flags.tolist()
    if not failed:
        return bool(wanted)
    errors: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(errors, error)
    raise known_to_all(next(each for each in errors if each is not None)) from None


def known_to_all(error: InputError) -> InputError:
    """Mark an error that every rank raises at once, so that no roll call is needed to tell of it."""
    vars(error)["known_to_all"] = True
    return error


def is_known_to_all(error: BaseException) -> bool:
    return hasattr(error, "known_to_all")


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor, anchor: Tensor | None) -> Tensor:
        total = tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total)
        return total

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return _Sum.apply(gradient, None), None
