"""Subsets to fit: reading them, holding some out, and the report on their model."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchdpp.cli.config.kernels import kernel_name
from torchdpp.cli.config.models import FREE_EMBEDDINGS, build_subset_model
from torchdpp.cli.config.settings import reader_options, refuse_changed
from torchdpp.cli.fit.job import Task, bounds_record, errors_record, held_out
from torchdpp.cli.text import aligned, interval_text, no_errors_rows, numbers_text, parameter_text, status_text
from torchdpp.data.baskets.reader import read_subsets
from torchdpp.data.tables.cells import shown
from torchdpp.errors import InputError
from torchdpp.evaluation import Ranking, independent_items, next_item_ranking
from torchdpp.evaluation.baselines import gain_error
from torchdpp.evaluation.pairs import strongest_pairs
from torchdpp.evaluation.splits import with_seen_items
from torchdpp.numerics.bounds import Bounds
from torchdpp.numerics.inputs import whole_number
from torchdpp.plots.subsets import plot_subset_fit
from torchdpp.plots.text import counted
from torchdpp.training.result import FitResult
from torchdpp.variational.model import inducing_shape

# Longer parameters, such as a lengthscale for each of many features, are in model.pt alone.
_MOST_NUMBERS = 32
_MOST_PAIRS = 10
_HELD_OUT = "mean_validation_log_likelihood"
_QUALITIES = {"none": "", "item": ", with a quality for each item", "features": ", with qualities from the features"}


class SubsetsJob:
    def __init__(self, settings: dict[str, Any]) -> None:
        data = settings["data"]
        if data["path"] is None:
            raise InputError("data=subsets needs data.path, a file of baskets")
        options = reader_options(data, read_subsets, "path", "holdout_every", "kind")
        self.subsets = read_subsets(data["path"], **options)
        train, later = held_out(self.subsets.realizations, data["holdout_every"], "basket", "the file")
        if max(map(len, train)) < 2:
            raise InputError(
                f"no basket to train on has two items, so there is no repulsion to fit; {data['path']} was read "
                f"with data.layout={self.subsets.layout}"
            )
        model, notes = build_subset_model(settings, self.subsets)
        self.notes = [*self.subsets.notes, *notes]
        self.kernel, self.quality = settings["kernel"], settings["measure"]["quality"]
        self.is_free = self.kernel.get("name") in FREE_EMBEDDINGS
        self.description = self._describe(self.kernel)
        self.ranking: Ranking | None = None
        self.ranking_cases = _checked_keys(settings)
        scored = self._scorable(train, later) if self.is_free or self.quality == "item" else later
        self.unscored = len(later) - len(scored)
        self.baseline = independent_items(train, scored, len(self.subsets.ids))
        if self.baseline.smoothed:
            self.notes.append("Independent items get smoothed frequencies, as plain ones rule out a held-out basket.")
        self.tasks = [Task(None, model, train, scored)]

    def _describe(self, kernel: dict[str, Any]) -> str:
        if self.is_free:
            text = f"embeddings of rank {kernel['rank']}"
            if kernel["name"] == "nonsymmetric":
                text = (
                    f"nonsymmetric {text} and skew rank {kernel['skew_rank']}{', never empty' * kernel['never_empty']}"
                )
            return text if kernel["components"] == 1 else f"a mixture of {kernel['components']}, each with {text}"
        name = str(kernel.get("base", kernel)["_target_"]).rpartition(".")[2]
        network = "a network's embedding of " if "base" in kernel else ""
        return f"{name} on {network}{counted(len(self.subsets.columns), 'feature')}{_QUALITIES[self.quality]}"

    def _scorable(self, train: list[Tensor], later: list[Tensor]) -> list[Tensor]:
        scored, unseen = with_seen_items(train, later)
        if len(unseen):
            example = shown(self.subsets.ids[int(unseen[0])])
            self.notes.append(
                f"{len(later) - len(scored):,} of the {len(later):,} held-out baskets are not scored, for either "
                f"model: they hold items that no training basket has, such as {example}. "
                "A kernel on features, without a quality for each item, can score those."
            )
        return scored

    @torch.no_grad()
    def record(self, index: int, result: FitResult) -> dict[str, Any]:
        task, model = self.tasks[index], result.model
        values, fitted, items = model.parameter_values(), result.realizations, len(self.subsets.ids)
        if any(len(basket) > 1 for basket in task.validation):
            # Among a few items, every rule has the missing one in its top 10.
            top = min(10, max(items // 3, 1))
            self.ranking = next_item_ranking(model, task.train, task.validation, top=top, max_cases=self.ranking_cases)
        on_fitted = independent_items(fitted, fitted, items)
        scores = model.log_prob(task.validation).lower if task.validation else torch.empty(0)
        return {
            "group": None,
            "kind": "subsets",
            "model": self.description,
            "kernel": self.kernel["name"] if self.is_free else kernel_name(model.kernel),
            "rank": self.kernel.get("rank"),
            "skew_rank": self.kernel.get("skew_rank") if self.is_free else None,
            "components": self.kernel.get("components") or 1,
            "never_empty": model.never_empty,
            "penalty": result.penalty,
            "penalty_scores": result.penalty_scores
            and [{"penalty": key, "mean_log_likelihood": value} for key, value in result.penalty_scores.items()],
            "best_epoch": result.best_epoch,
            "parameters": {name: value for name, value in values.items() if np.size(value) <= _MOST_NUMBERS},
            **errors_record(result),
            "log_likelihood": bounds_record(result.log_likelihood),
            "converged": result.converged,
            "message": result.message,
            "validation_log_likelihood": bounds_record(result.validation_log_likelihood),
            "mean_log_likelihood": _mean(result.log_likelihood, len(fitted)),
            "mean_validation_log_likelihood": _mean(result.validation_log_likelihood, len(task.validation)),
            "independent_items": {
                "mean_log_likelihood": on_fitted.train,
                "never_empty_mean_log_likelihood": on_fitted.never_empty,
                "mean_validation_log_likelihood": self.baseline.held_out,
                "never_empty_mean_validation_log_likelihood": self.baseline.never_empty,
                "gain_error": gain_error(scores, task.train, task.validation, items, model.never_empty),
                "smoothed": self.baseline.smoothed,
            },
            "ranking": self.ranking and _ranking_record(self.ranking),
            "pairs": self._pairs_record(fitted),
            "expected_size": bounds_record(model.expected_size()),
            "mean_size": sum(map(len, fitted)) / len(fitted),
            "baskets": len(fitted),
            "tuning_baskets": len(result.tuning_realizations),
            "validation_baskets": len(task.validation),
            "unscored_baskets": self.unscored,
            "items": items,
            "columns": self.subsets.columns,
            "layout": self.subsets.layout,
            "inducing_points": 0 if self.is_free else inducing_shape(model)[0],
            "epochs": result.history[-1]["epoch"],
            "notes": [*self.notes, *result.notes],
        }

    def _pairs_record(self, baskets: list[Tensor]) -> dict[str, list[dict[str, Any]]]:
        ids = self.subsets.ids
        return {
            kind: [
                {"items": [ids[pair.first], ids[pair.second]], "observed": pair.observed, "expected": pair.expected}
                for pair in pairs
            ]
            for kind, pairs in zip(("attract", "repel"), strongest_pairs(baskets, _MOST_PAIRS), strict=True)
        }

    def window_rows(self, index: int) -> list[tuple[str, str]]:
        return []

    def table(self, index: int, result: FitResult, entry: dict[str, Any]) -> str:
        def scores(key: str) -> str:
            name, value = _to_beat(entry, key)
            return f"{_value(entry[key])} a basket; {name} {value:.3f}"

        held = f", and {entry['validation_baskets']:,} held out" if entry["validation_baskets"] else ""
        rows = [
            ("data", f"{counted(entry['baskets'], 'basket')}{held}, of {counted(entry['items'], 'item')}"),
            ("model", self.description),
            *_tuning_rows(entry, len(self.tasks[index].train)),
            *((name, _parameter(name, entry)) for name in entry["parameters"]),
            *([] if self.is_free else no_errors_rows(entry)),
            ("log-likelihood", scores("mean_log_likelihood")),
            *([("held out", scores("mean_validation_log_likelihood"))] if held else []),
            ("gap", f"{result.log_likelihood.gap:.2g} on the total"),
            ("expected size", f"{_value(entry['expected_size'])}; observed {entry['mean_size']:.3f}"),
            ("status", status_text(entry)),
        ]
        unranked = ["No held-out basket has two items, so none can be ranked."] if held else []
        ranking = _ranking_lines(self.ranking) if self.ranking else unranked
        return "\n".join([*aligned(rows), self._verdict(entry), *ranking, *(f"Note: {n}" for n in result.notes), ""])

    def _verdict(self, entry: dict[str, Any]) -> str:
        score, (name, baseline) = entry[_HELD_OUT], _to_beat(entry, _HELD_OUT)
        if score is None:
            if self.unscored:
                return "No held-out basket could be scored, so this fit cannot be compared with independent items."
            return "Only held-out baskets can tell whether this beats independent items; set data.holdout_every=5."
        if score["lower"] > baseline:
            verdict = f"On the held-out baskets the DPP beats {name} by {score['lower'] - baseline:.3f} each."
            if (error := entry["independent_items"]["gain_error"]) is not None:
                doubt = ", so it may be chance" * (score["lower"] - baseline < 2 * error)
                verdict += f" The standard error of that is {error:.3f}{doubt}."
            if (never_empty := self.baseline.never_empty) is not None and not entry["never_empty"]:
                verdict += f"\nNo basket is empty. Without empty ones, independent items score {never_empty:.3f}."
            return verdict
        if score["upper"] > baseline:
            return "The bounds are too far apart to tell whether the DPP beats independent items."
        if entry["mean_log_likelihood"]["lower"] > _to_beat(entry, "mean_log_likelihood")[1]:
            remedy = f"a {'higher ' * bool(entry['penalty'])}penalty"
            remedy += " or early_stopping=true" * (entry["best_epoch"] is None)
            cause = f"It fits the training baskets better, so it may have too many parameters for them; try {remedy}."
        elif not entry["converged"]:
            cause = "It has not converged."
        elif entry["penalty"]:
            cause = "Try a lower penalty."
        elif self.is_free:
            cause = "Try a higher kernel.rank."
        else:
            cause = "" if self.quality == "item" else "If items differ in popularity, try measure.quality=item."
        return f"On the held-out baskets the DPP does not beat {name}. {cause}".strip()

    def figure(self, results: list[FitResult]) -> Figure:
        return plot_subset_fit(results[0], self.description, self.ranking)


def _checked_keys(settings: dict[str, Any]) -> int | None:
    """Refuse the keys that would have no effect, and return ``ranking_cases``."""
    if not settings.get("early_stopping"):
        refuse_changed(settings, "fit", ["patience"], "applies to early_stopping=true")
        if not isinstance(settings.get("penalty"), list):
            refuse_changed(settings, "fit", ["tuning_share"], "applies to early_stopping=true or a list of penalties")
    if (cases := settings.get("ranking_cases")) is None:
        return None
    if settings["data"]["holdout_every"] is None:
        raise InputError("ranking_cases applies to held-out baskets; set data.holdout_every=5")
    return whole_number(cases, "ranking_cases")


def _to_beat(entry: dict[str, Any], key: str) -> tuple[str, float]:
    """The independent items that know what the model knows, and their score."""
    scores = entry["independent_items"]
    if entry["never_empty"] and scores[f"never_empty_{key}"] is not None:
        return "never-empty independent items", scores[f"never_empty_{key}"]
    return "independent items", scores[key]


def _parameter(name: str, entry: dict[str, Any]) -> str:
    if entry["components"] == 1:
        return parameter_text(name, entry)
    weights = entry["parameters"][name]
    return numbers_text(weights, 3) if len(weights) <= 10 else f"from {min(weights):.3g} to {max(weights):.3g}"


def _tuning_rows(entry: dict[str, Any], training: int) -> list[tuple[str, str]]:
    tried, rows, chosen = entry["penalty_scores"], [], []
    if tried:
        rows.append(("penalty", f"{entry['penalty']:g}, the best of {numbers_text([row['penalty'] for row in tried])}"))
        chosen.append("the penalty")
    elif entry["penalty"]:
        rows.append(("penalty", f"{entry['penalty']:g}"))
    if entry["best_epoch"] is not None:
        chosen.append(f"epoch {entry['best_epoch']}")
    if chosen:
        text = f"{entry['tuning_baskets']:,} of the {training:,} training baskets chose {' and '.join(chosen)}"
        if not entry["tuning_baskets"]:
            text = "a part of the training baskets chose the penalty, and then all were fitted"
        rows.append(("tuning", text + "; the held-out ones had no part in that" * bool(entry["validation_baskets"])))
    return rows


def _ranking_record(ranking: Ranking) -> dict[str, Any]:
    return {key: value if isinstance(value, int) else value._asdict() for key, value in ranking._asdict().items()}


def _ranking_lines(ranking: Ranking) -> list[str]:
    def cell(value: float, error: float, sign: str) -> str:
        # Adding zero turns -0.0 into 0.0.
        return f"{round(value, 1) + 0.0:{sign}5.1f}" + (f" ± {error:.1f}" if np.isfinite(error) else "")

    names = ("this model", "popularity", "co-occurrence", "model minus popularity", "model minus co-occurrence")
    rows = [
        (name, cell(*scores[:2], sign), cell(*scores[2:], sign))
        for name, scores, sign in zip(names, ranking[:5], "   ++", strict=True)
    ]
    cases = f"each of {ranking.cases:,} items"
    if ranking.cases < ranking.all_cases:
        cases = f"a fixed random {ranking.cases:,} of {ranking.all_cases:,} items (ranking_cases sets how many)"
    return [
        f"Naming a missing item, with {cases} left out of {counted(ranking.baskets, 'held-out basket')} in turn:",
        *aligned([("percent ± standard error", "mean percentile rank", f"recall at {ranking.top}"), *rows]),
    ]


def _mean(total: Bounds | None, count: int) -> dict[str, float] | None:
    return None if total is None else bounds_record(Bounds(total.lower / count, total.upper / count))


def _value(pair: dict[str, float]) -> str:
    """One number if both ends round to it."""
    return f"{pair['lower']:.3f}" if f"{pair['lower']:.3f}" == f"{pair['upper']:.3f}" else interval_text(pair)
