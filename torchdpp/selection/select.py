"""``td.select``: the greedy choice of items that are good and unlike each other."""

import math
from collections.abc import Set
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchdpp.aliases import ArrayLike, MatrixLike
from torchdpp.errors import InputError
from torchdpp.numerics.devices import device_entry, to_device
from torchdpp.numerics.inputs import flag, whole_number
from torchdpp.numerics.memory import require_memory
from torchdpp.selection import inputs
from torchdpp.selection.features import CosineItems, Rows, feature_noise
from torchdpp.selection.lists import NO_ITEM, Lists, marked
from torchdpp.selection.plain import plain_selection
from torchdpp.selection.relevance import ranking, score_weight, standardize
from torchdpp.selection.result import Selection, warn_of_fill
from torchdpp.selection.sparse import SparseItems, stays_sparse

if TYPE_CHECKING:
    from gpytorch.kernels import Kernel


class Items(Protocol):
    """M sets of N items, under some similarity."""

    def similarities(self, members: Tensor, queries: Tensor) -> Tensor:
        """How like its query (B, D) each item of each list is, from −1 to 1: (B, N)."""

    def greedy(self, lists: Lists, k: int, window: int | None) -> tuple[Tensor, Tensor]:
        """Picks and their keys, (B, k) each."""


@device_entry
def select(
    features: MatrixLike,
    k: int,
    log_quality: ArrayLike | None = None,
    kernel: "Kernel | None" = None,
    mask: ArrayLike | None = None,
    given: ArrayLike | Set[int] | None = None,
    *,
    query: ArrayLike | None = None,
    scores: ArrayLike | None = None,
    diversity: float | None = None,
    signed: bool = False,
    window: int | None = None,
    pad: bool = False,
) -> Selection:
    """Pick k distinct items that are relevant and unlike each other.

    The items are picked one at a time. Each pick is the item that adds most to log det L over the picks, where

        Lᵢⱼ = exp(log_qualityᵢ) · similarity(i, j) · exp(log_qualityⱼ).

    No N × N matrix is formed, and nothing is random: ties go to the lower index. The batch shapes (...) of all
    arguments broadcast. Give at most one of `query`, `scores` and `log_quality`; with none, only diversity counts.

    Past the rank of L, which under the cosine is at most D, no item adds anything. Further picks only fill the list,
    and their gains are −inf. If most picks are of that kind, the call warns: `td.coreset` is made for such a k.

    Args:
        features: A row for each item, (..., N, D), as a tensor, an array, a list, a data frame or a column of
            vectors. Under the cosine the rows may be complex, and a sparse matrix of SciPy's or PyTorch's stays sparse.
        k: How many items to pick from each list.
        log_quality: Each item's log-quality, (..., N), used as it is. It is never exponentiated, so it may have any
            size. −inf puts an item last.
        kernel: The similarity: a positive semidefinite GPyTorch kernel, whose value for two rows depends on those
            two alone. By default the similarity is the cosine.
        mask: True for real items, (..., N). The others are padding: they are never picked, and may hold NaN. By
            default all items are real.
        given: Items already chosen, as indices (..., G), oldest first, or as a boolean mask (..., N). The result
            holds k further items, unlike these. With a `window`, the order counts, so a mask or a set is refused.
        query: What is searched for, (..., D). An item's score is its cosine with the query, or with a `kernel` their
            correlation under that kernel.
        scores: Each item's relevance, (..., N), in any units. Higher is better, and −inf puts an item last.
        diversity: How much diversity counts against `query` or `scores`: from 0, the plain ranking, to 1, where the
            scores count for nothing. By default 0.5. The log-quality is (1 − diversity) / (2 · diversity) times the
            list's standardized scores.
        signed: Take (1 + cosine) / 2 as the similarity, under which opposite rows are as unlike as can be. Under the
            cosine itself they are duplicates. It does not apply with a `kernel`.
        window: Compare each pick with only this many of the latest picks, `given` ones included. It suits long lists
            that are seen a part at a time. By default all picks count.
        pad: If a list has fewer than k items to pick from, end it with the index −1 instead of raising an error.
            Then `given` may hold −1 too.

    Returns:
        A `Selection` with the `indices` in the order picked, and their `gains`: (..., k) each, with no gradient.
        At `diversity=0` there is no L, and the gains are the picks' scores.

    Raises:
        InputError: If a list has too few items, a real row is not finite, a score is NaN or +inf, a shape does not
            fit, two kinds of relevance are given together, `diversity` comes without `query` or `scores`, or the
            kernel proves not to be positive semidefinite.

    Examples:
        >>> td.select([[1, 0], [1, 0.1], [0, 1]], 2, query=[1, 0.2], diversity=0.8).indices
        tensor([1, 2])
    """
    if getattr(k, "ndim", 0) or isinstance(k, list):
        raise InputError("k must be the number of picks; scores come after it, as in select(features, 10, scores)")
    k, pad, signed = whole_number(k, "k", minimum=0), flag(pad, "pad"), flag(signed, "signed")
    window = None if window is None else whole_number(window, "window")
    weight = score_weight(log_quality, query, scores, diversity)
    name, values = ("log_quality", log_quality) if scores is None else ("scores", scores)
    if signed and kernel is not None:
        raise InputError("signed changes the cosine, so it does not apply with a kernel")
    sparse = None
    if type(features) is not np.ndarray:
        if kernel is None and stays_sparse(features):
            sparse = SparseItems(features, signed)
        features = inputs.feature_tensor(features) if sparse is None else sparse.outline
    is_plain = kernel is None and given is None and query is None and sparse is None and not signed
    if is_plain and weight != math.inf and (plain := plain_selection(features, k, values, mask, window, weight)):
        return plain

    features, arguments = inputs.as_features(features), {}
    if values is not None:
        arguments[name] = inputs.as_log_quality(values, features, name).detach()
    if query is not None:
        arguments["query"] = inputs.as_query(query, features)
    if mask is not None:
        arguments["mask"] = inputs.as_mask(mask, "mask", features)
    if given is not None:
        arguments["given"] = inputs.as_history(given, features, ordered=window is not None, padded=pad)
    shapes = {name: value.shape[:-1] for name, value in arguments.items()}
    batch = inputs.batch_shape({"features": features.shape[:-2], **shapes})
    dtype = torch.promote_types(features.dtype.to_real(), arguments.get(name, features.real).dtype)

    # Broadcasting and padding can ask for far more than the arguments hold.
    require_memory(math.prod(batch) * (3 * features.shape[-2] + 3 * k), f"{math.prod(batch):,} lists of {k:,} picks")
    lists, real = _lists(features, batch, arguments, name)
    _check_size(lists, k, batch, pad)
    if window is not None and window >= lists.history.shape[1] + k - 1:
        window = None
    picks = lists.members.new_full((len(real), k), NO_ITEM)
    gains = torch.full_like(picks, -torch.inf, dtype=dtype)
    if real.any():
        with torch.no_grad():
            items = _items(features.reshape(-1, *features.shape[-2:]), sparse, kernel, signed, lists, real, batch)
            if query is not None:
                queries = arguments["query"].expand(*batch, -1).reshape(len(real), -1)
                lists = lists._replace(quality=items.similarities(lists.members, queries).masked_fill(~real, -math.inf))
            if k:
                picks, gains = _pick(items, lists, k, window, weight)
    selection = Selection(picks.reshape(*batch, k), gains.to(dtype).reshape(*batch, k))
    return selection if sparse is None else to_device(selection, sparse.device)


def _lists(
    features: Tensor, batch: tuple[int, ...], arguments: dict[str, Tensor], relevance: str
) -> tuple[Lists, Tensor]:
    """The lists as they are under the cosine of ordinary rows, and their real items (B, N).

    ``relevance`` names the argument that gives their qualities.
    """
    count, items, device = math.prod(batch), features.shape[-2], features.device

    def flat(name: str, default: float, length: int, dtype: torch.dtype) -> Tensor:
        if (value := arguments.get(name)) is None:
            return torch.full((count, length), default, dtype=dtype, device=device)
        return value.to(dtype).expand(*batch, -1).reshape(count, value.shape[-1])

    quality, real = flat(relevance, 0, items, torch.float64), flat("mask", True, items, torch.bool)
    history, free = flat("given", NO_ITEM, 0, torch.long), real
    if "mask" in arguments:
        quality = quality.masked_fill(~real, -torch.inf)
    if quality.numel() and not quality.max().item() < math.inf:
        faulty = ~(quality < math.inf)
        place = inputs.first_place(faulty, batch)
        raise InputError(f"{relevance} must be finite or -inf, but has {float(quality[faulty][0])} in {place}")
    if history.shape[1]:
        chosen = marked(history, items)
        if (faulty := chosen & ~real).any():
            raise InputError(f"given holds {inputs.first_place(faulty, batch)}, which the mask marks as padding")
        free = real & ~chosen
    members = torch.arange(features.shape[:-2].numel(), device=device)
    if features.shape[:-2] != batch:
        members = members.reshape(features.shape[:-2]).expand(batch).reshape(count)
    noise = torch.full_like(quality, feature_noise(torch.finfo(features.dtype).eps))
    return Lists(members, quality, quality, free, noise, history), real


def _check_size(lists: Lists, k: int, batch: tuple[int, ...], pad: bool) -> None:
    items = lists.free.shape[1]
    if pad or (k <= items and lists.free.all()):
        return
    if k > items:
        raise InputError(f"k is {k}, but there are only {items} items; pad=True ends the list with -1, or lower k")
    sizes = lists.free.sum(dim=1)
    if (short := sizes < k).any():
        row = int(short.nonzero()[0])
        subject = f"{inputs.list_name(row, batch)} has" if batch else "there are"
        raise InputError(
            f"k is {k}, but {subject} only {int(sizes[row])} items that are neither padding nor given; "
            "lower k, or pass pad=True to end such a list with -1"
        )


def _items(
    features: Tensor,
    sparse: SparseItems | None,
    kernel: Any,
    signed: bool,
    lists: Lists,
    real: Tensor,
    batch: tuple[int, ...],
) -> Items:
    def refuse_unless_finite(values: Tensor | None) -> None:
        if values is not None and (faulty := ~values.isfinite()[lists.members] & real).any():
            value, place = values[lists.members][faulty][0].item(), inputs.first_place(faulty, batch)
            raise InputError(f"features must be finite, but have {value} in {place}")

    if sparse is not None:
        refuse_unless_finite(sparse.faults)
        return sparse
    rows = Rows.of(features)
    refuse_unless_finite(rows.faults())
    if kernel is None:
        return CosineItems(rows, signed)

    # GPyTorch is slow to import.
    from torchdpp.selection.kernel import KernelItems

    return KernelItems(kernel, features, torch.zeros_like(rows.scales).index_add_(0, lists.members, real.double()) > 0)


def _pick(items: Items, lists: Lists, k: int, window: int | None, weight: float | None) -> tuple[Tensor, Tensor]:
    """Picks and their gains. With a ``weight``, the lists' qualities are raw scores."""
    if weight == math.inf:
        return ranking(lists.quality, lists.free, k)
    if weight is not None:
        standardize(scores := np.array(lists.quality.numpy(force=True), order="C"), weight)
        quality = torch.from_numpy(scores).to(lists.quality.device)
        lists = lists._replace(weights=quality, quality=quality)
    picks, keys = items.greedy(lists, k, window)
    warn_of_fill(int(keys[picks != NO_ITEM].isneginf().sum()), int((picks != NO_ITEM).sum()))
    return picks, 2 * keys
