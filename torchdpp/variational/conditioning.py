"""Draws from a model of subsets, given that some items are in and others out, on catalogs of any size."""

from typing import Any, cast

import torch
from torch import Tensor

from torchdpp.aliases import Basket
from torchdpp.errors import InputError
from torchdpp.finite.distributions import FixedSizeDPP, LEnsemble
from torchdpp.finite.samplers import Method
from torchdpp.measures.counting import CountingMeasure, as_counting
from torchdpp.numerics.devices import device_entry
from torchdpp.numerics.inputs import whole_number
from torchdpp.numerics.linalg import log_det_bounds
from torchdpp.point_process.subsets import Conditional, SubsetModel
from torchdpp.variational.draws.subsets import kernel_ensemble
from torchdpp.variational.model import VariationalDPP, kernel_function

# Draws for each one that is wanted, before a size is found too rare.
_MOST_TRIES = 2000


@device_entry
def sample_conditional(
    model: SubsetModel,
    n: int = 1,
    *,
    include: Basket = (),
    exclude: Basket = (),
    size: int | None = None,
    expected_size: float | None = None,
    tolerance: float = 1e-6,
    method: Method = "auto",
    generator: torch.Generator | None = None,
) -> list[Tensor]:
    """Draw subsets from a model of items, given that some items are in and others are out.

    On a large catalog, prefer this to `model.ensemble().condition(...)`. That call approximates the model first, and
    a rare condition magnifies its error. This one conditions first, so the tolerance holds for the conditional law.

    Args:
        model: A `VariationalDPP` on items, `LowRankDPP`, `NonsymmetricDPP` or `MixtureDPP`. The last two take no
            `expected_size` or `method`, and they meet `size` by drawing until a subset has that size.
        n: How many independent subsets to draw.
        include: The indices or ids of items that every subset must hold.
        exclude: The indices or ids of items that no subset may hold.
        size: The size of every subset, counting `include`. None leaves the size random.
        expected_size: In place of `size`, rescale the kernel so that this is the mean size. On many items, the mean
            is met to about 1%.
        tolerance: The largest total variation distance between the law of a subset and the conditional law.
        method: The sampler, as for `LEnsemble.sample_indices`.
        generator: The source of randomness. None means PyTorch's global one.

    Returns:
        A list of `n` tensors of sorted item indices, each of shape (k,).

    Raises:
        InputError: The model is not one of items, an item is unknown or is in both lists, or no subset meets the
            conditions.

    Examples:
        >>> model = td.LowRankDPP(["tea", "coffee", "milk"], rank=3)
        >>> td.sample_conditional(model, 2, include=["tea"], exclude=["coffee"], size=2)
        [tensor([0, 2]), tensor([0, 2])]
    """
    if not isinstance(model, SubsetModel):
        raise InputError(
            f"model must be a model of subsets, such as a LowRankDPP, not {type(model).__name__}; "
            "a distribution over subsets has condition(include, exclude)"
        )
    return conditional_draws(model, n, include, exclude, size, expected_size, tolerance, method, generator)[0]


def conditional_draws(
    model: SubsetModel,
    n: int,
    include: Basket,
    exclude: Basket,
    size: int | None,
    expected_size: float | None,
    tolerance: float,
    method: Method,
    generator: torch.Generator | None,
) -> tuple[list[Tensor], float]:
    """The draws of `sample_conditional`, and the total variation that a kernel's approximation adds to them."""
    count = whole_number(n, "n", minimum=0)
    if model._has_solver:
        dpp = conditional_dpp(cast(VariationalDPP, model), include, exclude, size, expected_size, tolerance)
        return dpp.sample_indices(count, method=method, generator=generator), dpp.tolerance
    if expected_size is not None or method != "auto":
        raise InputError(f"a {type(model).__name__} has one sampler and no scale; leave out expected_size and method")
    with torch.no_grad():
        law = model._possible(include, exclude)
        if size is None:
            return law.sample(count, generator), 0.0
        size, (inside, outside) = whole_number(size, "size", minimum=0), model._condition(include, exclude)
        least, most = max(len(inside), int(model.never_empty)), model.measure.count - len(outside)
        if not least <= size <= most:
            raise InputError(f"size is {size:,}, but such a basket has from {least:,} to {most:,} items")
        return _of_size(law, count, size, generator), 0.0


def _of_size(law: Conditional, count: int, size: int, generator: torch.Generator | None) -> list[Tensor]:
    kept: list[Tensor] = []
    tries = 0
    while len(kept) < count:
        if tries >= _MOST_TRIES * (len(kept) + 1):
            raise InputError(f"only {len(kept):,} of {tries:,} draws had {size:,} items; ask for a more likely size")
        # Each call sets the sampler up, so a rare size gets more draws in one.
        batch = min(max(count - len(kept), tries // (len(kept) + 1)), _MOST_TRIES)
        kept += [draw for draw in law.sample(batch, generator) if len(draw) == size]
        tries += batch
    return kept[:count]


@torch.no_grad()
def conditional_dpp(
    model: VariationalDPP, include: Any, exclude: Any, size: int | None, expected_size: float | None, tolerance: float
) -> LEnsemble | FixedSizeDPP:
    """The distribution that `sample_conditional` draws from."""
    (inside, outside), measure = model._condition(include, exclude), as_counting(model.measure)
    if size is not None and expected_size is not None:
        raise InputError("size fixes the size of every draw and expected_size their mean; choose one")
    _require_possible(model, inside)
    dpp: Any = kernel_ensemble(model.kernel, measure, tolerance)
    dpp = dpp.condition(inside.tolist(), outside.tolist()) if len(inside) + len(outside) else dpp
    dpp = dpp if expected_size is None else dpp.with_expected_size(expected_size)
    result: LEnsemble | FixedSizeDPP = dpp if size is None else dpp.with_size(whole_number(size, "size", minimum=0))
    return result


def _require_possible(model: VariationalDPP, items: Tensor) -> None:
    """Refuse items that are never in one subset together."""
    kernel, measure = kernel_function(model), as_counting(model.measure)
    if kernel.rank is not None and len(items) > kernel.rank:
        raise InputError(f"include holds {len(items):,} items, more than the model's rank of {kernel.rank:,}")
    offsets, weights = measure.nodes(items)
    if len(items) and (log_det_bounds(kernel(offsets, offsets)).lower.isinf() or not weights.all()):
        raise InputError(f"include holds {_names(measure, items)}, which the model never has together")


def _names(measure: CountingMeasure, items: Tensor) -> str:
    names = [repr(item if measure.ids is None else measure.ids[item]) for item in items[:10].tolist()]
    return ", ".join(names + ["..."] * (len(items) > 10))
