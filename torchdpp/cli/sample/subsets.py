"""What ``torchdpp sample`` asks of a saved model of subsets: draws, given some items, and a basket's next item."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchdpp.cli.config.ensembles import notes_on_tolerance, wanted_size
from torchdpp.cli.outputs import print_notes
from torchdpp.cli.tables import inert, write_rows
from torchdpp.data.tables.cells import listed, near_miss, positions, shown
from torchdpp.errors import InputError
from torchdpp.finite.samplers import METHODS
from torchdpp.measures.counting import CountingMeasure
from torchdpp.numerics.inputs import one_of, whole_number
from torchdpp.plots.subsets import item_names
from torchdpp.point_process.subsets import SubsetModel
from torchdpp.variational.conditioning import conditional_draws

_MOST_PRINTED = 20


def subset_draws(
    model: SubsetModel, settings: dict[str, Any], count: int, tolerance: float, generator: torch.Generator
) -> list[Tensor]:
    """Draws that hold ``include`` and lack ``exclude``."""
    (include, exclude), (size, mean) = _apart(model.measure, settings, "include"), wanted_size(settings)
    method: Any = one_of(settings["method"], "method", METHODS)
    draws, reached = conditional_draws(model, count, include, exclude, size, mean, tolerance, method, generator)
    print_notes(notes_on_tolerance(reached, mean))
    return draws


@torch.no_grad()
def rank_next(model: SubsetModel, settings: dict[str, Any], path: Path) -> str:
    """Write the likeliest items to complete the basket, and return the lines to print."""
    basket, exclude = _apart(model.measure, settings, "basket")
    top = None if settings.get("top") is None else whole_number(settings["top"], "top")
    scores = model.next_item_log_prob(basket)
    scores[exclude] = -torch.inf
    if not (possible := int(scores.isfinite().sum())):
        raise InputError("exclude leaves no item that could follow this basket")
    order = scores.argsort(descending=True, stable=True)[:possible][:top]
    names, chances = item_names(model.measure), scores.softmax(dim=0)[order].tolist()
    ranked = list(enumerate(zip(order.tolist(), chances, strict=True), start=1))
    rows = ([place, item, inert(names[item]), chance] for place, (item, chance) in ranked)
    write_rows(path, ["rank", "index", "item", "probability"], rows)
    after = listed([names[item] for item in basket]) if basket else "an empty basket"
    lines = [
        f"  {place:4}  {chance:<9.4g}  {_printable(names[item])}" for place, (item, chance) in ranked[:_MOST_PRINTED]
    ]
    return "\n".join([f"The next item after {after}:", "  rank  chance     item", *lines])


def _printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


def _apart(measure: CountingMeasure, settings: dict[str, Any], key: str) -> tuple[list[int], list[int]]:
    """The items under a key, and those to exclude."""
    inside, outside = (_items(measure, settings.get(name), name) for name in (key, "exclude"))
    if both := set(inside) & set(outside):
        raise InputError(f"item {shown(item_names(measure)[min(both)])} is in both {key} and exclude")
    return inside, outside


def _items(measure: CountingMeasure, value: Any, key: str) -> list[int]:
    if value is None or value == []:
        return []
    if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
        # YAML has already made 7 of 007.
        raise InputError(f"{key} must be a list of ids as text; in a config file, put each in quotation marks")
    names = item_names(measure)
    found: list[int] = positions(value, names).tolist()
    if -1 in found:
        unknown = value[found.index(-1)]
        hint = f"; its items have no ids, and go by index from 0 to {len(names) - 1}" if measure.ids is None else ""
        raise InputError(f"{key} holds {shown(unknown)}, which the model lacks{hint or near_miss(unknown, names)}")
    if len(set(found)) < len(found):
        twice = next(text for at, text in enumerate(value) if found[at] in found[:at])
        raise InputError(f"{key} holds {shown(twice)} twice")
    return found
