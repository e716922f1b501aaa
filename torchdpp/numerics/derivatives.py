"""Refusing derivatives that would be wrong."""

from typing import Any

import torch
from torch import Tensor


def first_order_only(value: Tensor) -> Tensor:
    """The value itself. A second derivative through it raises an error."""
    result: Tensor = _FirstOrder.apply(value)
    return result


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        # Tied to the input, so that the refusal is met. once_differentiable would be passed over in silence.
        return _Refusal.apply(gradient, *ctx.saved_tensors)


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, value: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        raise NotImplementedError(
            "a fixed size, a set expected size and the law of the size have first derivatives only"
        )
