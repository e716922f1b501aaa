"""A DPP whose items can attract as well as repel, after Gartrell, Brunel, Dohmatob and Krichene (2019)."""

import copy
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdpp.aliases import Basket
from torchdpp.baskets.model import BasketModel
from torchdpp.measures.counting import CountingMeasure
from torchdpp.measures.ids import ItemIds
from torchdpp.measures.subsets import CheckedSubsets
from torchdpp.numerics.bounds import Bounds
from torchdpp.numerics.inputs import flag, whole_number
from torchdpp.numerics.linalg import EPS, identity_like
from torchdpp.numerics.memory import require_memory
from torchdpp.point_process.subsets import independent_odds, pairs_of, spread
from torchdpp.sampling.finite.nonsymmetric import sample_nonsymmetric
from torchdpp.sampling.randomness import numpy_generator, torch_generator

_CHUNK_FLOATS = 2**22
# An optimizer's step in log q, beside one in the rows, in which the likelihood is flatter.
_QUALITY_UNIT = 0.5


class NonsymmetricDPP(BasketModel):
    """A model of baskets in which items can attract as well as repel each other.

    A basket's probability is in proportion to the determinant of its rows and columns of

        L = diag(q) (I + V Vᵀ + B₁B₂ᵀ − B₂B₁ᵀ) diag(q).

    Each of the N items has a learned popularity q, a row of V and a row of B = [B₁ B₂]. Items whose rows of V point
    the same way repel, and B lets items attract. With V and B at zero the items are independent. Probabilities, draws
    and conditioning are exact, and take time in proportion to N. Learn the parameters with `td.fit`.

    Args:
        items: The number of items N, or a list of their ids as strings.
        rank: The number of columns of V. It does not limit the size of a basket.
        skew_rank: The number of columns of B₁, and of B₂. With 0, the model is symmetric and its items only repel.
        penalty: How hard a fit shrinks the model toward independent items. The fit subtracts this number times
            ‖V‖² + ‖B‖² + ‖log q − its mean‖² / 4 from the total log-likelihood. The last term keeps an item possible
            even if no basket holds it.
        never_empty: Whether to rule out the empty basket. Set it if your data cannot hold one, as with a shop's orders.
        seed: Fixes the random directions that the rows start with.

    Attributes:
        log_quality: The parameter log q, of shape (N,).
        embeddings: The parameter V, of shape (N, rank).
        skew_embeddings: The parameter B, of shape (N, 2 · skew_rank).
        measure: The items. `measure.ids` has their ids, or None.

    Raises:
        InputError: The ids are not distinct strings, a rank or the penalty is negative, or the parameters would pass
            the memory limit.

    Examples:
        >>> model = td.NonsymmetricDPP(["tea", "coffee", "milk"], never_empty=True)
        >>> model = td.fit(model, 100 * [["tea", "milk"], ["coffee"], ["coffee", "milk"]]).model
        >>> model.measure.ids[model.next_item_log_prob(["tea"]).argmax()]
        'milk'
    """

    def __init__(
        self,
        items: int | Iterable[str],
        rank: int = 10,
        skew_rank: int = 30,
        *,
        penalty: float = 2.0,
        never_empty: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        ids = None if isinstance(items, numbers.Number) else ItemIds(items)
        count = whole_number(items if ids is None else len(ids), "the number of items")
        rank, skew_rank = whole_number(rank, "rank", minimum=0), whole_number(skew_rank, "skew_rank", minimum=0)
        width = rank + 2 * skew_rank
        require_memory(4 * count * width, f"{width:,} numbers for each of {count:,} items")
        self.never_empty = flag(never_empty, "never_empty")
        self.measure = CountingMeasure(torch.zeros(count, 1, dtype=torch.float64), ids=ids)
        self.penalty, rows = penalty, _random_rows(count, width, seed)
        # About one item to a basket.
        self.log_quality = nn.Parameter(rows.new_full((count,), count).log() / -2)
        self.embeddings = nn.Parameter(rows[:, :rank].clone())
        self.skew_embeddings = nn.Parameter(rows[:, rank:].clone())

    def _parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """log q² (N,), and U (N, r) and W (r, r) with U W Uᵀ = V Vᵀ + B₁B₂ᵀ − B₂B₁ᵀ."""
        rows = torch.cat([self.embeddings, self.skew_embeddings], dim=1).double()
        half = torch.eye(self.skew_embeddings.shape[1] // 2, dtype=rows.dtype, device=rows.device)
        turn = torch.kron(rows.new_tensor([[0, 1], [-1, 0]]), half)
        return (
            2 * self.log_quality.double(),
            rows,
            torch.block_diag(rows.new_ones(self.embeddings.shape[1]).diag(), turn),
        )

    def matrix(self, items: Basket | None = None) -> Tensor:
        """The matrix L among some items. A basket's probability is in proportion to the determinant of its own matrix.

        Args:
            items: The ids or indices of k items. By default, all items.

        Returns:
            A float64 matrix (k, k), in the order of `items`, with gradients.

        Raises:
            InputError: An item is unknown or comes twice, or the matrix would pass the memory limit.

        Examples:
            >>> model, basket = td.NonsymmetricDPP(["tea", "coffee", "milk"]), ["tea", "milk"]
            >>> by_hand = model.matrix(basket).logdet() - model.log_normalizer().upper
            >>> torch.allclose(by_hand, model.log_prob([basket]).lower)
            True
        """
        log_weights, rows, core = self._parts()
        which = slice(None) if items is None else self.measure.indices(items, "items")
        rows, quality = rows[which], (log_weights[which] / 2).exp()
        require_memory(3 * len(rows) ** 2, f"the matrix of {len(rows):,} items")
        return quality[:, None] * _similarity(rows, core) * quality

    def log_normalizer(self) -> Bounds:
        """The logarithm of the sum of all baskets' determinants, which turns a determinant into a probability.

        That sum is det(I + L). If the model is `never_empty`, the sum is det(I + L) − 1.

        Returns:
            `Bounds` on one number, with gradients. They differ by rounding alone.

        Examples:
            >>> model = td.NonsymmetricDPP(3)
            >>> torch.allclose(model.log_normalizer().lower, (torch.eye(3) + model.matrix()).logdet())
            True
        """
        return _Ensemble(*self._parts(), self.never_empty).bounds()

    def _log_density(self, baskets: CheckedSubsets) -> Bounds:
        (log_weights, rows, core), (items, shapes, places) = self._parts(), baskets.by_size
        if not baskets:
            return Bounds(rows.new_zeros(0), rows.new_zeros(0))
        counts, sizes = items.new_tensor(shapes).T
        sizes = sizes.repeat_interleave(counts)
        owners, zeros = torch.repeat_interleave(sizes), rows.new_zeros(len(baskets))
        value = zeros.index_add(0, owners, log_weights[items]) + _log_minors(rows, core, items, shapes)
        # The similarity's inverse has a norm of at most 1.
        norms = zeros.index_add(0, owners, 1 + torch.linalg.vector_norm(rows.detach(), dim=1).square()[items])
        error = (4 * EPS * (sizes * norms + value.detach().abs()))[places]
        normalizer = _Ensemble(log_weights, rows, core, self.never_empty).bounds()
        value = (value.masked_fill(sizes == 0, -torch.inf) if self.never_empty else value)[places]
        return Bounds(value - error - normalizer.upper, value + error - normalizer.lower)

    def _log_completions(self, baskets: CheckedSubsets) -> Tensor:
        (log_weights, rows, core), (items, shapes, places) = self._parts(), baskets.by_size
        diagonal, scores = 1 + ((rows @ core) * rows).sum(dim=1), [rows.new_zeros(0, len(rows))]
        for (count, size), part in zip(shapes, items.split([count * size for count, size in shapes]), strict=True):
            for chunk in part.view(count, size).split(max(_CHUNK_FLOATS // (len(rows) * max(size, 1)), 1)):
                own = rows[chunk]
                similarity = _similarity(own, core)
                seen = (torch.linalg.solve(similarity, own @ core) @ rows.T) * (own @ core.T @ rows.T)
                # A Schur complement of the similarity is at least 1, but for rounding.
                left = (diagonal - seen.sum(dim=1)).clamp_min(1)
                basket = _log_det(similarity) + log_weights[chunk].sum(dim=1)
                scores.append((basket[:, None] + left.log() + log_weights).scatter(1, chunk, -torch.inf))
        return torch.cat(scores)[places]

    def _log_scale(self) -> Tensor:
        return _Ensemble(*self._parts(), self.never_empty).log_normalizer()

    def _pairs(self, items: Tensor) -> Tensor:
        return _Ensemble(*self._parts(), self.never_empty).pair_probabilities(items)

    def _given(self, include: Tensor, exclude: Tensor) -> "_Given":
        log_weights, rows, core = self._parts()
        whole, own = _Ensemble(log_weights, rows, core, self.never_empty), rows[include]
        similarity = _similarity(own, core)
        free = torch.ones_like(log_weights, dtype=torch.bool).index_fill(0, torch.cat([include, exclude]), False)
        complement = core - core @ own.T @ torch.linalg.solve(similarity, own @ core)
        rest = _Ensemble(log_weights[free], rows[free], complement, self.never_empty and not len(include))
        weight = _log_det(similarity) + log_weights[include].sum() + rest.log_normalizer()
        return _Given(weight - whole.log_normalizer(), rest, include, free)

    def log_prior(self) -> Tensor:
        first, second = self.embeddings.flatten(), self.skew_embeddings.flatten()
        return -self._penalty * (first @ first + second @ second + spread(self.log_quality) / 4)

    def step_units(self) -> dict[Tensor, Tensor]:
        # The likelihood curves in an item's parameters in proportion to how often the item occurs.
        chances = (2 * self.log_quality.detach().double()).sigmoid().clamp_min(1e-30)
        units = (1 + chances / chances.median()).rsqrt()
        rows = [part for part in (self.embeddings, self.skew_embeddings) if part.numel()]
        return {self.log_quality: _QUALITY_UNIT * units} | dict.fromkeys(rows, units[:, None])

    @torch.no_grad()
    def leave_limits(self) -> None:
        for seed, rows in enumerate((self.embeddings, self.skew_embeddings)):
            if rows.requires_grad and not rows.any():
                rows.copy_(_random_rows(len(rows), rows.shape[1], seed))

    def _own_start(self, baskets: Sequence[Tensor]) -> "NonsymmetricDPP":
        model = copy.deepcopy(self)
        if model.log_quality.requires_grad:
            model.log_quality.copy_(independent_odds(self.measure, baskets).log() / 2)
        return model

    def _only_repels(self) -> bool:
        return not self.skew_embeddings.numel()

    def extra_repr(self) -> str:
        ranks = f"rank={self.embeddings.shape[1]}, skew_rank={self.skew_embeddings.shape[1] // 2}"
        return f"{self.measure.count} items, {ranks}, penalty={self._penalty:g}, never_empty={self.never_empty}"


def _random_rows(count: int, width: int, seed: int) -> Tensor:
    """Of about length one. Rows of zero are always a local maximum under a penalty, and short ones fall into it."""
    rows = torch.randn(count, width, generator=torch_generator(seed), dtype=torch.float64)
    return rows.div_(max(width, 1) ** 0.5)


def _similarity(rows: Tensor, core: Tensor) -> Tensor:
    product = rows @ core @ rows.mT
    return product + identity_like(product)


def _log_minors(rows: Tensor, core: Tensor, items: Tensor, shapes: list[tuple[int, int]]) -> Tensor | float:
    """The log-determinant of the similarity within each basket, in their order by size."""
    if not len(core):
        return 0.0
    lengths = [count * size for count, size in shapes]
    # Among few items, looking entries up is cheaper than multiplying rows for each basket.
    if len(rows) ** 2 <= len(items) * len(core):
        whole, parts = _similarity(rows, core), map(Tensor.view, items.split(lengths), shapes)
        return torch.cat([_log_det(whole.take(part[:, :, None] * len(rows) + part[:, None])) for part in parts])
    pairs = zip(rows[items].split(lengths), shapes, strict=True)
    return torch.cat([_log_det(_similarity(own.view(*shape, len(core)), core)) for own, shape in pairs])


def _log_det(matrices: Tensor) -> Tensor:
    """Of matrices whose determinants are positive. LU's overhead is most of the time for the smallest."""
    if matrices.shape[-1] <= 1:
        return matrices.log().sum(dim=(-1, -2))
    if matrices.shape[-1] == 2:
        return (matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]).log()
    return torch.linalg.slogdet(matrices).logabsdet


class _WeightedGram(torch.autograd.Function):
    """Uᵀ diag(p) U. Autograd's own gradient would hold five arrays as large as U, and this holds two."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, weights: Tensor) -> Tensor:
        ctx.save_for_backward(rows, weights)
        return (rows.T * weights) @ rows

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        rows, weights = ctx.saved_tensors
        pulled = rows @ (gradient + gradient.T)
        of_weights = (pulled * rows).sum(dim=1) / 2
        return pulled * weights[:, None], of_weights


class _Ensemble:
    """The L-ensemble of diag(q) (I + U W Uᵀ) diag(q), given log q², U and W."""

    def __init__(self, log_weights: Tensor, rows: Tensor, core: Tensor, never_empty: bool) -> None:
        self.log_weights, self.rows, self.core, self.never_empty = log_weights, rows, core, never_empty
        self.chances = log_weights.sigmoid()
        self.product = _WeightedGram.apply(rows, self.chances) @ core
        self.log_det = -nn.functional.logsigmoid(-log_weights).sum() + _log_det(self.product + identity_like(core))

    def log_normalizer(self) -> Tensor:
        return self.log_det + self._filled().log() if self.never_empty else self.log_det

    def bounds(self) -> Bounds:
        """The log-normalizer, widened for rounding."""
        size = len(self.core) * (1 + self.product.detach().norm()) + self.log_det.detach()
        value, error = self.log_normalizer(), 4 * EPS * (size / self._filled().detach() if self.never_empty else size)
        return Bounds(value - error, value + error)

    def _filled(self) -> Tensor:
        """The probability of having an item."""
        return -torch.expm1(-self.log_det)

    def _marginal(self) -> tuple[Tensor, Tensor]:
        """F and M, with the marginal kernel diag(chances) + F M Fᵀ."""
        scales = (self.chances * (-self.log_weights).sigmoid()).sqrt()
        return scales[:, None] * self.rows, torch.linalg.solve(
            self.product + identity_like(self.core), self.core, left=False
        )

    def inclusion_probabilities(self) -> Tensor:
        rows, core = self._marginal()
        chances = self.chances + ((rows @ core) * rows).sum(dim=1)
        return (chances / self._filled() if self.never_empty else chances).clamp(0, 1)

    def pair_probabilities(self, items: Tensor) -> Tensor:
        rows, core = self._marginal()
        pairs = pairs_of(self.chances[items].diag() + rows[items] @ core @ rows[items].T)
        return pairs / self._filled() if self.never_empty else pairs

    def sample(self, count: int, generator: torch.Generator | None) -> list[Tensor]:
        parts = [part.detach().cpu().contiguous().numpy() for part in (self.chances, *self._marginal())]
        log_empty = -float(self.log_det) if self.never_empty else None
        draws = sample_nonsymmetric(parts[0], parts[1], parts[2], count, log_empty, numpy_generator(generator))
        return [torch.from_numpy(draw).to(self.rows.device) for draw in draws]


class _Given(NamedTuple):
    """Some items are in, and those that are ``free`` follow an ensemble of their own."""

    log_probability: Tensor
    rest: _Ensemble
    include: Tensor
    free: Tensor

    def inclusion_probabilities(self) -> Tensor:
        chances = self.rest.inclusion_probabilities()
        return chances.new_zeros(len(self.free)).index_fill(0, self.include, 1).masked_scatter(self.free, chances)

    def sample(self, count: int, generator: torch.Generator | None) -> list[Tensor]:
        items = self.free.nonzero()[:, 0]
        return [torch.cat([self.include, items[draw]]).sort().values for draw in self.rest.sample(count, generator)]
