"""Pictures of items that have names: the report on a fit, and draws."""

from collections.abc import Sequence
from itertools import chain
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchdpp.evaluation.baselines import scores_to_beat
from torchdpp.evaluation.pairs import Pair, independent_share, strongest_pairs
from torchdpp.evaluation.ranking import Ranking, next_item_ranking
from torchdpp.measures.counting import CountingMeasure, as_counting
from torchdpp.plots.text import plain, shortened
from torchdpp.variational.model import VariationalDPP, kernel_function

if TYPE_CHECKING:
    # Importing it loads Lightning, which drawing samples has no need of.
    from torchdpp.training.result import FitResult

_MOST_NAMED = 20
_MOST_PAIRS = 10
_MOST_BARS = 40
_MOST_LIFT = 4.0
_LIFT = "times as often together as if independent"
_OBSERVED, _MODEL = "0.75", "tab:blue"


@torch.no_grad()
def plot_subset_fit(result: "FitResult", title: str, ranking: Ranking | None = None) -> Figure:
    """The report on any model of subsets. The ranking of its validation baskets is computed, unless it is given."""
    model: Any = result.model
    baskets, held_out, measure = result.realizations, result.validation_realizations, as_counting(model.measure)
    ids = item_names(measure)
    if ranking is None and any(len(basket) > 1 for basket in held_out):
        ranking = next_item_ranking(model, [*baskets, *result.tuning_realizations], held_out)
    figure = Figure(figsize=(13, 13), dpi=110, layout="constrained")
    headline = f"{len(baskets):,} baskets of {len(ids):,} items: {title}"
    figure.suptitle(headline + ("" if result.converged else ", NOT CONVERGED"), fontweight="bold", **plain())
    above, middle, below = figure.subfigures(3, squeeze=False, height_ratios=(1, 1.4, 1)).flat
    curves, sizes, *ranks = above.subplots(1, 3 if ranking else 2)
    items, lifts = middle.subplots(1, 2)
    _draw_curves(curves, result)
    if ranking:
        _draw_ranking(ranks[0], ranking)
    top, pairs = _draw_frequent(items, baskets, ids, "baskets"), strongest_pairs(baskets, _MOST_PAIRS)
    named = list(dict.fromkeys([*top.tolist(), *(item for pair in chain(*pairs) for item in pair[:2])]))
    both, size_law, is_drawn = model.overview(torch.tensor(named, device=measure.features.device))

    edges = _draw_sizes(sizes, baskets, "baskets")
    if size_law is not None:
        shares, _ = np.histogram(np.arange(len(size_law)), edges, weights=size_law)
        label = "the model's draws" if is_drawn else "model"
        sizes.plot((edges[1:] + edges[:-1]) / 2, shares, "o-", color=_MODEL, markersize=4, label=label)
    else:
        expected = model.expected_size()
        span = float(expected.lower), min(float(expected.upper), edges[-1])
        sizes.axvspan(*span, color=_MODEL, alpha=0.5, linewidth=2, label="the model's mean")
    sizes.legend(frameon=False)

    lift = None
    if both is None:
        _draw_similarity(lifts, model, top, ids)
    else:
        chances = both.diagonal()
        items.plot(chances[: len(top)].numpy(), range(len(top)), "o", color=_MODEL, label="model")
        share = independent_share(model.inclusion_probabilities().cpu().numpy(), True) if model.never_empty else 1.0
        lift = (both / chances / chances[:, None] / share).fill_diagonal_(torch.nan).numpy()
        _draw_lifts(lifts, lift[: len(top), : len(top)], _names(ids, top))
    items.legend(frameon=False, loc="lower right")
    for axes, verb, some in zip(below.subplots(1, 2), ("attract", "repel"), pairs, strict=True):
        own = None if lift is None else [lift[named.index(pair.first), named.index(pair.second)] for pair in some]
        _draw_pairs(axes, verb, some, own, ids)
    if result.notes:
        figure.supxlabel("\n".join(fill(note, 170) for note in result.notes), fontsize="medium", **plain())
    return figure


def draw_named_subsets(ids: Sequence[str], draws: Sequence[Tensor]) -> Figure:
    """The items drawn most often, and the sizes of the draws."""
    figure = Figure(figsize=(11, 5), dpi=110, layout="constrained")
    items, sizes = figure.subplots(1, 2)
    _draw_frequent(items, draws, ids, "draws")
    _draw_sizes(sizes, draws, "draws")
    return figure


def item_names(measure: CountingMeasure) -> Sequence[str]:
    """The ids, or for a model that has none, the indices as text."""
    return list(map(str, range(measure.count))) if measure.ids is None else measure.ids


def _draw_curves(axes: Axes, result: "FitResult") -> None:
    fitted, tuning, held_out = result.realizations, result.tuning_realizations, result.validation_realizations
    never_empty = result.model.never_empty
    baselines = scores_to_beat(fitted, tuning, held_out, as_counting(result.model.measure).count, never_empty)
    parts = [("", len(fitted), "training", _MODEL), ("validation_", len(held_out), "held out", "tab:orange")]
    ends: list[float] = []
    for (prefix, count, name, color), baseline in zip(parts, baselines, strict=True):
        rows = [row for row in result.history if row[f"{prefix}lower"] is not None]
        if not rows or not count:
            continue
        epoch = [row["epoch"] for row in rows]
        lower, upper = (np.array([row[prefix + end] for row in rows]) / count for end in ("lower", "upper"))
        axes.fill_between(epoch, lower, upper, color=color, alpha=0.2, linewidth=0)
        axes.plot(epoch, lower, color=color, marker="." if len(epoch) < 40 else "", label=name)
        ends += [value for value in (lower.max(), lower[-1], upper[-1]) if np.isfinite(value)]
        if baseline is not None:
            label = f"independent{', never empty' if never_empty else ' items'}, {name}"
            axes.axhline(baseline, color=color, linestyle="--", linewidth=1, label=label)
            ends.append(baseline)
    if result.best_epoch is not None:
        axes.axvline(result.best_epoch, color="0.4", linestyle=":", label="best on the tuning baskets")
    # The start may lie so far below that the comparison could not be seen.
    if ends and (spread := max(ends) - min(ends)) > 0:
        axes.set_ylim(max(axes.get_ylim()[0], min(ends) - 2 * spread), max(ends) + 0.15 * spread)
    axes.set(title="Mean log-likelihood of a basket", xlabel="epoch")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.legend(framealpha=0.9, edgecolor="none", fontsize="small")


def _draw_sizes(axes: Axes, subsets: Sequence[Tensor], noun: str) -> np.ndarray:
    sizes = np.array([len(subset) for subset in subsets])
    width = -(-(sizes.max() + 2) // _MOST_BARS)
    edges = np.arange(0, sizes.max() + width + 2, width) - 0.5
    axes.hist(
        sizes,
        edges.tolist(),
        weights=np.full(len(sizes), 1 / len(sizes)),
        color=_OBSERVED,
        label="observed",
        rwidth=0.9,
    )
    axes.set(title=f"Sizes of the {noun}", xlabel="items", ylabel=f"share of {noun}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return edges


def _draw_frequent(axes: Axes, subsets: Sequence[Tensor], ids: Sequence[str], noun: str) -> Tensor:
    counts = torch.cat(list(subsets)).cpu().bincount(minlength=len(ids))
    top = counts.argsort(descending=True, stable=True)[: min(_MOST_NAMED, int((counts > 0).sum()))]
    axes.barh(range(len(top)), (counts[top] / len(subsets)).numpy(), color=_OBSERVED, label="observed")
    axes.set_yticks(range(len(top)), _names(ids, top), **plain())
    axes.set(title="The most frequent items", xlabel=f"share of {noun}", ylim=(max(len(top), 1) - 0.4, -0.6))
    return top


def _draw_ranking(axes: Axes, ranking: Ranking) -> None:
    rules = ("model", _MODEL), ("popularity", _OBSERVED), ("co-occurrence", "0.45")
    for at, ((name, color), scores) in enumerate(zip(rules, ranking[:3], strict=True)):
        errors = np.nan_to_num(scores[1::2])
        bars = axes.bar(np.arange(2) + 0.28 * (at - 1), scores[::2], 0.26, yerr=errors, color=color, label=name)
        axes.bar_label(bars, fmt="%.1f", fontsize="small")
    axes.set_xticks(range(2), ["mean percentile rank", f"recall at {ranking.top}"])
    sample = f"\n(a sample of {ranking.cases:,} cases)" * (ranking.cases < ranking.all_cases)
    axes.set(title=f"Naming a held-out basket's missing item{sample}", ylabel="percent ± standard error", ylim=(0, 122))
    axes.set_yticks(range(0, 101, 20))
    axes.legend(frameon=False, ncols=3, loc="upper center", fontsize="small", columnspacing=0.8, handlelength=1)


def _draw_pairs(axes: Axes, verb: str, pairs: list[Pair], lifts: list[float] | None, ids: Sequence[str]) -> None:
    axes.set_title(f"The pairs that {verb} most in the training baskets")
    if not pairs:
        axes.text(0.5, 0.5, "none", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    observed = np.array([pair.observed / pair.expected for pair in pairs])
    axes.barh(range(len(pairs)), observed - 1, left=1, color=_OBSERVED, label="observed")
    if lifts is not None:
        axes.plot(lifts, range(len(pairs)), "o", color=_MODEL, label="model", clip_on=False)
    axes.axvline(1, color="black", linewidth=0.8)
    names = [f"{shortened(ids[i], 16)} + {shortened(ids[j], 16)} ({count:,})" for i, j, count, _ in pairs]
    axes.set_yticks(range(len(pairs)), names, **plain())
    axes.set(xlabel=_LIFT, ylabel="items (baskets with both)", ylim=(_MOST_PAIRS + 0.7, -0.6))
    axes.set_xlim(left=0)
    axes.legend(frameon=False, ncols=2, loc="lower center", borderpad=0)


def _draw_lifts(axes: Axes, lifts: np.ndarray, names: list[str]) -> None:
    logs = np.log2(lifts.clip(1 / _MOST_LIFT, _MOST_LIFT))
    reach = max(np.abs(np.nan_to_num(logs)).max(), 0.2)
    bar = _draw_table(
        axes, logs, names, "How far the model has them attract or repel", _LIFT, "RdBu_r", (-reach, reach)
    )
    ticks = np.linspace(-reach, reach, 5)
    bar.set_ticks(ticks.tolist(), labels=[f"{2**tick:.3g}" for tick in ticks])
    if reach >= np.log2(_MOST_LIFT):
        bar.set_label(f"{_LIFT}, cut at {_MOST_LIFT:g}-fold")


def _draw_similarity(axes: Axes, model: VariationalDPP, top: Tensor, ids: Sequence[str]) -> None:
    """Without the marginal kernel, L's similarities stand in."""
    kernel = kernel_function(model)
    offsets = model.measure.locate(top) - kernel.origin
    gram = kernel(offsets, offsets).cpu()
    roots = gram.diagonal().sqrt()
    squares = (gram / roots / roots[:, None]).square().fill_diagonal_(torch.nan).numpy()
    label, span = "squared similarity: 1 is never together", (0, max(np.nan_to_num(squares).max(), 0.05))
    _draw_table(axes, squares, _names(ids, top), "How far they repel each other", label, "Blues", span)


def _draw_table(
    axes: Axes, values: np.ndarray, names: list[str], title: str, label: str, colors: str, span: tuple[float, float]
) -> Colorbar:
    image = axes.imshow(values, cmap=colors, vmin=span[0], vmax=span[1])
    axes.set_xticks(range(len(names)), names, rotation=90, **plain())
    axes.set_yticks(range(len(names)), names, **plain())
    axes.set_title(title)
    return axes.figure.colorbar(image, ax=axes, shrink=0.8, label=label)


def _names(ids: Sequence[str], items: Tensor) -> list[str]:
    return [shortened(ids[item], 20) for item in items.tolist()]
