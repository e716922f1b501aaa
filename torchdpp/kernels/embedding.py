"""A kernel on what a network makes of the features."""

from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchdpp.errors import InputError


class EmbeddingKernel(Kernel):
    """A kernel that compares items by what a network makes of their features.

    Its value is `base_kernel(network(x), network(y))`, and the network's weights are among its parameters. A model
    runs the network as in `eval()` mode. With dropout or batch statistics, an item's embedding would differ from one
    call to the next, and no bound would hold.

    Args:
        network: A module that maps features (n, d) to embeddings (n, e).
        base_kernel: Any GPyTorch kernel on e coordinates.

    Raises:
        InputError: `network` is not a module, or `base_kernel` is not a GPyTorch kernel.

    Examples:
        >>> from gpytorch.kernels import RBFKernel
        >>> kernel = td.EmbeddingKernel(torch.nn.Linear(20, 2), RBFKernel())
        >>> kernel(torch.randn(5, 20)).shape
        torch.Size([5, 5])
    """

    def __init__(self, network: nn.Module, base_kernel: Kernel) -> None:
        super().__init__()
        if not isinstance(network, nn.Module) or isinstance(network, Kernel):
            raise InputError(f"network must be a torch.nn.Module from rows to rows, not {type(network).__name__}")
        if not isinstance(base_kernel, Kernel):
            raise InputError(f"base_kernel must be a gpytorch.kernels.Kernel, not {type(base_kernel).__name__}")
        self.network, self.base_kernel = network, base_kernel

    def embed(self, features: Tensor) -> Tensor:
        """Apply the network to features.

        Args:
            features: A row for each item, of shape (..., n, d), in the network's dtype. Once the kernel is part of a
                model, that is float64.

        Returns:
            The embeddings, of shape (..., n, e).

        Raises:
            InputError: The network cannot take d features, or does not give one row for each item.

        Examples:
            >>> from gpytorch.kernels import RBFKernel
            >>> td.EmbeddingKernel(torch.nn.Linear(20, 2), RBFKernel()).embed(torch.randn(5, 20)).shape
            torch.Size([5, 2])
        """
        embeddings = apply_to_rows(self.network, features.flatten(end_dim=-2), "the embedding network")
        return embeddings.unflatten(0, features.shape[:-1])

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        left = self.embed(x1)
        return self.base_kernel(left, left if x2 is x1 else self.embed(x2), diag=diag, **params)


def apply_to_rows(network: nn.Module, rows: Tensor, name: str) -> Tensor:
    """The network's output as (n, e), for rows (n, d)."""
    try:
        output = network(rows)
    except RuntimeError as error:
        if "shape" not in str(error) and "size" not in str(error):
            raise
        raise InputError(f"{name} cannot take rows of {rows.shape[1]} features: {error}") from error
    if not isinstance(output, Tensor) or output.ndim not in (1, 2) or len(output) != len(rows):
        gave = f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
        raise InputError(f"{name} must give a row for each of {len(rows)} rows, but gave {gave}")
    return output if output.ndim == 2 else output[:, None]
