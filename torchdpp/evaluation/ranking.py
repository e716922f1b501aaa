"""How well a model names the item that a basket lacks, beside two rules that only count."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchdpp.aliases import Baskets
from torchdpp.errors import InputError
from torchdpp.evaluation.pairs import incidence
from torchdpp.measures.counting import as_counting
from torchdpp.measures.subsets import CheckedSubsets
from torchdpp.numerics.devices import cpu_default
from torchdpp.numerics.inputs import whole_number
from torchdpp.numerics.memory import affordable_floats
from torchdpp.point_process.subsets import SubsetModel

_CHUNK_FLOATS = 2**22
# By default there are as many cases as make this many scores, but no fewer than would say something.
_MOST_SCORES, _FEWEST_CASES = 100_000_000, 200


class RankingScores(NamedTuple):
    """How well one rule names a basket's missing item. Both scores are means over baskets, in percent.

    Attributes:
        mean_percentile_rank: The share of the candidates that rank no higher than the missing item. Guessing gives
            about 50, and always ranking the missing item first gives 100.
        mean_percentile_rank_error: Its standard error, which is NaN for a single basket.
        recall: How often the missing item is among the `top` candidates.
        recall_error: Its standard error, which is NaN for a single basket.

    Examples:
        >>> train, held_out = 9 * [[0, 1], [2, 3]], [[0, 1], [2, 3]]
        >>> ranking = td.evaluation.next_item_ranking(td.NonsymmetricDPP(4), train, held_out, top=1)
        >>> ranking.co_occurrence
        RankingScores(mean_percentile_rank=100.0, mean_percentile_rank_error=0.0, recall=100.0, recall_error=0.0)
    """

    mean_percentile_rank: float
    mean_percentile_rank_error: float
    recall: float
    recall_error: float


class Ranking(NamedTuple):
    """How well a model and two counting rules name the missing item, all on the same cases.

    A case is one held-out basket with one of its items left out.

    Attributes:
        model: The scores of ranking by the model's next-item probabilities.
        popularity: The scores of ranking by the number of training baskets that have the candidate.
        co_occurrence: The scores of ranking by co-occurrence. For each item in the basket, take the share of its
            training baskets that have the candidate too, and add up those shares.
        over_popularity: The model's scores minus those of popularity. The standard errors are those of the
            differences, basket by basket, so they tell you which rule is better.
        over_co_occurrence: The model's scores minus those of co-occurrence, with errors of the same kind.
        top: The number of candidates that recall counts.
        baskets: The number of held-out baskets that were used.
        cases: The number of cases that were ranked.
        all_cases: The number of cases that there are. If it is above `cases`, a fixed random sample was ranked.

    Examples:
        >>> train, held_out = 9 * [[0, 1], [2, 3]], [[0, 1], [2, 3]]
        >>> ranking = td.evaluation.next_item_ranking(td.NonsymmetricDPP(4), train, held_out, top=1)
        >>> ranking.baskets, ranking.cases, round(ranking.popularity.recall)
        (2, 4, 33)
    """

    model: RankingScores
    popularity: RankingScores
    co_occurrence: RankingScores
    over_popularity: RankingScores
    over_co_occurrence: RankingScores
    top: int
    baskets: int
    cases: int
    all_cases: int


@cpu_default
@torch.no_grad()
def next_item_ranking(
    model: SubsetModel, train: Baskets, held_out: Baskets, *, top: int = 10, max_cases: int | None = None
) -> Ranking:
    """Measure how well a model names the item that a basket lacks, beside two rules that only count.

    Each item of each held-out basket is left out in turn. That is one case. The missing item is then ranked among all
    items that the rest of the basket lacks. Only baskets of two or more items take part, and each counts once, with
    the mean over its cases. Tied candidates get what a random order would give them on average. Where the model lets
    no item follow, all candidates are tied.

    Args:
        model: A model of subsets, such as the `model` of a fit.
        train: The baskets that popularity and co-occurrence count. Each is a list of ids or indices.
        held_out: Baskets that had no part in the fit, nor in choosing its epoch or its penalty.
        top: Recall counts how often the missing item is among this many candidates.
        max_cases: The most cases to rank. If there are more, a fixed random sample is taken from as many baskets as
            possible. By default, 100 million divided by the number of items, and at least 200.

    Returns:
        The mean percentile rank and the recall of the model and of the two rules, with standard errors.

    Raises:
        InputError: The model is not one of subsets, a basket has an unknown item or one item twice, there is no
            training basket, or no held-out basket has two items.

    Examples:
        >>> train, held_out = td.evaluation.holdout(100 * [[0, 1], [2], [3]])
        >>> model = td.fit(td.NonsymmetricDPP(4, 1, 2, never_empty=True), train).model
        >>> ranking = td.evaluation.next_item_ranking(model, train, held_out, top=1)
        >>> round(ranking.model.recall), round(ranking.popularity.recall)
        (100, 33)
    """
    if not isinstance(model, SubsetModel):
        raise InputError(f"model must be a model of subsets, such as a fit's .model, not a {type(model).__name__}")
    measure, top = as_counting(model.measure, "ranking the next item"), whole_number(top, "top")
    count = measure.count
    limit = max(_MOST_SCORES // count, _FEWEST_CASES) if max_cases is None else whole_number(max_cases, "max_cases")
    known = incidence(measure.check(train, "training basket"), count)
    later = incidence(measure.check(held_out, "held-out basket"), count)
    if not known.shape[0]:
        raise InputError("there must be at least one training basket")
    sizes = np.diff(later.indptr)
    if not (sizes > 1).any():
        raise InputError("no held-out basket has two items, so none can have one left out")
    owners, missing = _cases(later, limit)
    counts, by_item = known.sum(axis=0), known.T.tocsr()

    def co_occurrence(rests: csr_array) -> np.ndarray:
        used = np.unique(rests.indices)
        shares = rests[:, used].multiply(1 / np.maximum(counts[used], 1)).tocsr()
        scores: np.ndarray = (shares @ (by_item[used] @ known)).toarray()
        return scores

    step = max(int(min(_CHUNK_FLOATS, affordable_floats() / 16)) // count, 1)
    parts = []
    for start in range(0, len(owners), step):
        which, targets = owners[start : start + step], missing[start : start + step]
        rests = later[which]
        rests.data[rests.indices == np.repeat(targets, sizes[which])] = 0
        rests.eliminate_zeros()
        scores = _model_scores(model, rests), np.tile(counts, (len(which), 1)), co_occurrence(rests)
        parts.append(np.stack([_places(each, rests, targets, top) for each in scores], axis=1))
    _, firsts, cases = np.unique(owners, return_index=True, return_counts=True)
    own, popular, together = (np.add.reduceat(np.concatenate(parts), firsts) / cases[:, None, None]).swapaxes(0, 1)
    means = [_summary(values) for values in (own, popular, together, own - popular, own - together)]
    return Ranking._make([*means, top, len(firsts), len(owners), int(sizes[sizes > 1].sum())])


def _cases(baskets: csr_array, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """Each case's basket, in order, and the item that it leaves out."""
    sizes = np.diff(baskets.indptr)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    chosen = np.flatnonzero(sizes[owners] > 1)
    if len(chosen) > limit:
        # Every basket gives a first case before any gives a second, so that large ones are not favored.
        random = np.random.default_rng(0)
        turns = np.lexsort((random.random(len(owners)), owners)).argsort() - baskets.indptr[owners]
        chosen = np.sort(chosen[np.lexsort((random.random(len(chosen)), turns[chosen]))[:limit]])
    return owners[chosen], baskets.indices[chosen]


def _model_scores(model: SubsetModel, rests: csr_array) -> np.ndarray:
    baskets = CheckedSubsets(torch.from_numpy(rests.indices).long(), np.diff(rests.indptr).tolist(), rests.shape[1])
    scores: Tensor = model.next_item_log_probs(baskets, strict=False)
    if scores.isnan().any():
        raise InputError("the model's next-item probabilities are NaN; are its parameters finite?")
    return scores.cpu().numpy()


def _places(scores: np.ndarray, rests: csr_array, targets: np.ndarray, top: int) -> np.ndarray:
    """(cases, 2): the target's percentile, and its chance of being in the top, if ties fall at random."""
    # NaN is neither above nor equal to anything, even a target that the model rules out.
    scores[rests.nonzero()] = np.nan
    own = scores[np.arange(len(targets)), targets][:, None]
    above, tied = np.count_nonzero(scores > own, axis=1), np.count_nonzero(scores == own, axis=1)
    candidates = scores.shape[1] - np.diff(rests.indptr)
    return 100 * np.stack([1 - (above + (tied - 1) / 2) / candidates, ((top - above) / tied).clip(0, 1)], axis=1)


def _summary(values: np.ndarray) -> RankingScores:
    errors = values.std(axis=0, ddof=1) / len(values) ** 0.5 if len(values) > 1 else np.full(2, np.nan)
    return RankingScores(*np.stack([values.mean(axis=0), errors], axis=1).ravel().tolist())
