"""Nonsymmetric DPPs as plain descriptions. Their numbers are in the model's ``state_dict``."""

import json
from pathlib import Path
from typing import Any

from torchdpp.baskets.nonsymmetric import NonsymmetricDPP
from torchdpp.storage.entries import Given


def describe_nonsymmetric(model: NonsymmetricDPP) -> dict[str, Any]:
    ids = None if model.measure.ids is None else model.measure.ids.as_json
    ranks = [model.embeddings.shape[1], model.skew_embeddings.shape[1] // 2]
    settings = {"ids": ids, "ranks": ranks, "never_empty": model.never_empty}
    return {"settings": settings} | ({"penalty": model.penalty} if model.penalty else {})


def build_nonsymmetric(entry: dict[str, Any], given: Given, file: Path) -> NonsymmetricDPP:
    given.require_needed(entry, file)
    settings, state = entry["settings"], entry["state_dict"]
    items = len(state["log_quality"]) if settings["ids"] is None else json.loads(settings["ids"])
    model = NonsymmetricDPP(items, *settings["ranks"], penalty=0, never_empty=settings["never_empty"])
    model.load_state_dict(state)
    return model
