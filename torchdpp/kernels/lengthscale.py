"""A lengthscale at the features' own scale, where there are no subsets to learn one from."""

import torch
from torch import Tensor

from torchdpp.aliases import ArrayLike
from torchdpp.errors import InputError
from torchdpp.numerics.devices import device_entry
from torchdpp.numerics.inputs import as_real, flag, positive_number
from torchdpp.sampling.randomness import torch_generator

_MOST_ROWS = 2000


@device_entry
@torch.no_grad()
def default_lengthscale(features: ArrayLike, size: float | None = None, anisotropic: bool = False) -> Tensor:
    """Choose a kernel's lengthscale from the features alone, when there are no subsets to learn one from.

    The result is the distance within which one pair of items in `size` lies. That is about the room that each item of
    a draw has to itself. It is measured on up to 2,000 items, the same at every call, without pairs of equal items.

    Args:
        features: A row for each item, of shape (N, d) or (N,).
        size: How many items a subset is to have. With None, or at most 2, the result is the median distance.
        anisotropic: Whether to give each feature a lengthscale in its own units. Distances are then measured in each
            feature's standard deviations.

    Returns:
        A float64 tensor: one number, or d numbers if `anisotropic`. It is 1 if no two items differ.

    Raises:
        InputError: The features are empty, not finite or of another shape, or `size` is not positive.

    Examples:
        >>> td.default_lengthscale(torch.arange(100.0), size=10)
        tensor(6., dtype=torch.float64)
    """
    rows = as_real(features, "features")
    if rows.ndim not in (1, 2) or not rows.numel():
        raise InputError(f"features must have a row for each item, (N, d), not the shape {tuple(rows.shape)}")
    parts = 2 if size is None else max(positive_number(size, "size"), 2)
    order = torch.randperm(len(rows), generator=torch_generator(0), device="cpu")
    some = rows.reshape(len(rows), -1)[order[:_MOST_ROWS]]
    spread = some.std(dim=0, correction=0) if flag(anisotropic, "anisotropic") else some.new_ones(())
    spread = torch.where(spread > 0, spread, 1.0)
    distances = torch.pdist(some / spread)
    distances = distances[distances > 0]
    return spread * (distances.quantile(1 / parts) if len(distances) else 1.0)
