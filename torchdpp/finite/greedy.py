"""Greedy selection from each form of a finite DPP. All of them maximize det L, so one law gives one answer."""

import torch
from torch import Tensor

from torchdpp.finite.forms import Form, inverse_root
from torchdpp.numerics.inputs import check_finite
from torchdpp.numerics.linalg import widened
from torchdpp.selection.features import Rows, feature_noise, greedy_from_features
from torchdpp.selection.lists import NO_ITEM, Lists
from torchdpp.selection.spans import GramSpan
from torchdpp.selection.stepwise import stepwise_greedy

_FIRST_TRY = 16


@torch.no_grad()
def greedy_selection(form: Form, counts: Tensor | int | None, included: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """The ``included`` items (..., N), then picks among the ``free`` ones, and the gains: (..., k) each.

    A row has ``counts`` items in all, or without those as many as raise its probability.
    """
    shape, certain = form.batch_shape, included.sum(dim=-1)
    # An item that is not free in some row has no weight there, so it can only be among that row's last picks.
    candidates = free.reshape(-1, form.items).any(dim=0)
    if counts is None:
        picks, gains, rising = _rising_picks(form, candidates)
        counts = certain + rising.reshape(shape)
    else:
        counts = torch.as_tensor(counts, device=free.device)
        picks, gains = _greedy_picks(form, min(_largest(counts - certain), int(candidates.sum())), candidates)
    picks, gains = (part.reshape(*shape, part.shape[-1]) for part in (picks, gains))
    # Each item's turn: the included ones, the picks, the free ones that were left out, and last the others.
    items, last = torch.arange(form.items, device=free.device).expand(*shape, -1), 2 * form.items
    turns = (items + form.items).scatter(-1, picks, items[..., : picks.shape[-1]])
    turns = torch.where(included, items - form.items, turns.masked_fill(~free, last))
    turns, order = turns.topk(_largest(counts), largest=False)
    gains = gains.new_full(items.shape, -torch.inf).scatter(-1, picks, gains).masked_fill(included, 0).gather(-1, order)
    beyond = (turns == last) | (torch.arange(order.shape[-1], device=free.device) >= counts[..., None])
    return torch.where(beyond, NO_ITEM, order), torch.where(beyond, -torch.inf, gains)


def is_gain(gains: Tensor, eps: float) -> Tensor:
    """Whether picks raise the probability. A tie, as for an item with odds of 1, is not left to rounding."""
    return gains > 8 * min(eps, 1e-6) + 1e-12


def _largest(counts: Tensor) -> int:
    return int(counts.max()) if counts.numel() else 0


def _rising_picks(form: Form, free: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Picks and gains (B, k), and how many of each row raise its probability. Gains only fall, so those come first."""
    # Below the fewest items that a draw can have, the probability is zero.
    least = form.spectrum().least.reshape(-1, 1) if form.is_marginal else 0
    most, k = int(free.sum()), _FIRST_TRY
    while True:
        picks, gains = _greedy_picks(form, k := min(k, most), free)
        rises = is_gain(gains, form.eps) | (torch.arange(k, device=free.device) < least)
        rising = rises.long().cumprod(dim=-1).sum(dim=-1)
        if k == most or _largest(rising) < k:
            return picks, gains, rising
        k *= 2


def _greedy_picks(form: Form, k: int, free: Tensor) -> tuple[Tensor, Tensor]:
    """k of the ``free`` items (N,) and their gains, for each of the form's B kernels: (B, k) each."""
    count = form.batch_shape.numel()
    if not count or not k:
        return free.new_empty(count, k, dtype=torch.long), free.new_empty(count, k, dtype=torch.float64)
    # Even without validation: NaN would pass for an item without weight.
    check_finite(form.matrix, "the kernel")
    matrix = form.matrix.detach().resolve_conj().resolve_neg().reshape(count, *form.matrix.shape[-2:])
    picks, keys = form.greedy_picks(matrix, k, free)
    return picks, 2 * keys


def _lists(weights: Tensor, noise: Tensor, free: Tensor) -> Lists:
    """One list for each row of weights. An item that conditioning has left only rounding of gets no weight."""
    members, lost = torch.arange(len(weights), device=free.device), ~(noise < 1)
    weights, noise = weights.masked_fill(lost, -torch.inf), noise.masked_fill(lost, 1)
    return Lists(members, weights, weights, free.expand_as(weights), noise, members.new_empty(len(members), 0))


def _measured(features: Tensor) -> tuple[Rows, Tensor]:
    rows = Rows.of(features)
    return rows, -rows.scales.log() if rows.log_lengths is None else rows.log_lengths


def picks_from_features(
    features: Tensor, eps: float, reference: Tensor | None, k: int, free: Tensor
) -> tuple[Tensor, Tensor]:
    rows, weights = _measured(features.to(torch.promote_types(features.dtype, torch.float32)))
    noise = torch.full_like(weights, feature_noise(eps))
    if reference is not None:
        noise *= (reference.reshape(weights.shape).log() - 2 * weights).exp()
    return greedy_from_features(rows, _lists(weights, noise, free), k)


def picks_from_matrix(matrix: Tensor, diagonal: Tensor, noise: Tensor, k: int, free: Tensor) -> tuple[Tensor, Tensor]:
    all_scales = inverse_root(diagonal) * (noise < 1)

    def span(lists: Lists, items: Tensor) -> GramSpan:
        scales = all_scales[lists.members[:, None], items]

        def columns(picks: Tensor) -> Tensor:
            # Rows lie together in memory, and columns are their conjugates.
            rows = matrix[lists.members[:, None, None], items.gather(1, picks)[..., None], items[:, None, :]]
            return widened(rows).mH * scales[..., None] * scales.gather(1, picks)[:, None, :]

        return GramSpan(columns, lists.noise, k, checked=False)

    return stepwise_greedy(span, _lists(0.5 * diagonal.log(), noise, free), k, None, 2 * k + 16)


def picks_from_spectrum(values: Tensor, vectors: Tensor, noise: Tensor, k: int, free: Tensor) -> tuple[Tensor, Tensor]:
    """From one K. An eigenvalue of 1 is an infinite one of L, and the picks are their limit as it grows.

    So the first picks are those of the projection on these eigenvectors, and the others are conditioned on them.
    """

    def pick(features: Tensor, count: int, free: Tensor, before: Tensor) -> tuple[Tensor, Tensor]:
        rows, weights = _measured(features[None])
        # What cancellation has left of an item is known only as well as the whole.
        shares = noise * (before / features.abs().square().sum(dim=-1))
        return greedy_from_features(rows, _lists(weights, shares[None], free), count)

    between = (values > 0) & (values < 1)
    certain, rest = vectors[:, values == 1], vectors[:, between] * (values / (1 - values))[between].sqrt()
    size, whole = certain.shape[1], rest.abs().square().sum(dim=-1)
    if not size and between.any():
        return pick(rest, k, free, whole)
    rows, weights = _measured((vectors * values.sqrt())[None])
    lists = _lists(weights, noise[None], free)
    picks, keys = lists.history, weights[:, :0]
    if size:
        picks, keys = pick(certain, min(k, size), free, certain.abs().square().sum(dim=-1))
    if k > size and between.any():
        coefficients = torch.linalg.solve(certain[picks[0]], certain, left=False)
        before = whole + coefficients.abs().square() @ whole[picks[0]]
        more, more_keys = pick(rest - coefficients @ rest[picks[0]], k - size, lists.after(picks).free[0], before)
        gaining = more_keys.isfinite()
        picks, keys = torch.cat([picks, more[gaining][None]], dim=1), torch.cat([keys, more_keys[gaining][None]], dim=1)
    if picks.shape[1] < k:
        # Without an L, closeness is judged by K.
        more, more_keys = rows.stepwise(lists.after(picks), k - picks.shape[1], None, spent=True)
        picks, keys = torch.cat([picks, more], dim=1), torch.cat([keys, more_keys], dim=1)
    return picks, keys
