"""A layer that turns embeddings and scores into a distribution over subsets."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchdpp.aliases import ArrayLike
from torchdpp.finite.distributions import LEnsemble
from torchdpp.nn.direct import Items
from torchdpp.nn.ensemble import LayerEnsemble, check_items
from torchdpp.nn.kernel_values import unchecked_kernel_matrix
from torchdpp.nn.similarity import SetModule, Sets, as_sets, beside, for_each_set, kernel_matrix, packed
from torchdpp.selection.inputs import as_log_quality


class DPPLayer(SetModule):
    """A layer that turns a network's embeddings and scores into a distribution over subsets of each set.

    Call it as `layer(features, log_quality=None, mask=None)`, with embeddings (..., N, D), scores (..., N), and a mask
    (..., N) that is true for real items. It returns an `LEnsemble` with the batch shape (...), whose matrix is
    Lᵢⱼ = exp(log_qualityᵢ) · similarity(i, j) · exp(log_qualityⱼ). Train on its `log_prob`, and predict by `greedy()`.

    Args:
        kernel: The similarity, any GPyTorch kernel. Its parameters become the layer's. By default the similarity is the
            cosine, under which no subset has more than D items.
        dtype: The precision of `log_prob`, `mean`, `variance` and `expected_size`. By default it is float64, or float32
            on a device that has no float64. With the checks on, float32 is within 1e-3 of float64, plus 1e-5 of a
            log-probability's size.
        validate_args: Whether to check values, which makes a GPU wait for the host. By default they are checked on the
            CPU, and on a GPU unless the checks of `torch.distributions` are off. Unchecked, bad input gives NaN,
            and so does a set that rounding overwhelms.

    Raises:
        InputError: The kernel is not one of GPyTorch's, or the dtype is neither float32 nor float64.

    Examples:
        >>> outputs = torch.nn.Linear(32, 17)(torch.randn(4, 10, 32))  # 4 sets of 10 items
        >>> dpp = td.nn.DPPLayer()(outputs[..., 1:], log_quality=outputs[..., 0])
        >>> chosen = (torch.arange(10) < 3).expand(4, 10)  # the subsets to learn from
        >>> (-dpp.log_prob(chosen).mean()).backward()
        >>> dpp.greedy(3).indices.shape
        torch.Size([4, 3])
    """

    def __init__(
        self, kernel: Kernel | None = None, *, dtype: torch.dtype | None = None, validate_args: bool | None = None
    ) -> None:
        super().__init__(kernel, dtype, validate_args)

    def forward(
        self, features: ArrayLike, log_quality: ArrayLike | None = None, mask: ArrayLike | None = None
    ) -> LEnsemble:
        """Make a distribution over the subsets of each set. The batch shapes of the arguments broadcast.

        Args:
            features: An embedding for each item, (..., N, D).
            log_quality: A score for each item, (..., N), at most 300; by default 0. Alone and under the cosine, an item
                has odds of exp(2 · log_quality) of being drawn. An item with −inf is never drawn.
            mask: True or 1 for real items, and false or 0 for padding, (..., N). By default all items are real. The
                padding is never drawn, and may hold anything, NaN too.

        Returns:
            An `LEnsemble` over 0/1 masks (..., N), with gradients to the features, the scores and the kernel.

        Raises:
            InputError: The shapes do not match. With the checks on, also if a real item's features are not finite, its
                score is NaN or too large, or the kernel is not positive semidefinite.

        Examples:
            >>> features = torch.tensor([[1.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
            >>> td.nn.DPPLayer()(features, mask=[True, True, True, False]).mean  # two duplicates share their chance
            tensor([0.3333, 0.3333, 0.5000, 0.0000])
        """
        features, single, check = self._plan(features, log_quality, mask)
        sets = as_sets(features, mask, single, check)
        similarity = None
        if self.kernel is not None:
            similarity = (kernel_matrix if check else unchecked_kernel_matrix)(self.kernel, sets)
        items = Items(sets, _log_quality(log_quality, sets), similarity)
        if check:
            check_items(items)
        return LayerEnsemble._of(items, features.device, check, self.validate_args)


def _log_quality(log_quality: ArrayLike | None, sets: Sets) -> Tensor:
    """With −inf at the padding."""
    if log_quality is None:
        return sets.mask.to(sets.features.dtype).log()
    given = as_log_quality(packed(beside(sets.features, log_quality, "log_quality")), sets.features)
    return torch.where(
        sets.mask, for_each_set(given, "log_quality", sets.mask.shape).to(sets.features.dtype), -torch.inf
    )
