"""What docs/tutorials/baskets.md says of its results."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from manual.pages import ROOT, run_examples

import torchdpp as td


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::.*lightning")
@pytest.mark.filterwarnings("error::torchdpp.ConvergenceWarning")
def test_the_tutorial_says_what_happens():
    names = run_examples(ROOT / "docs/tutorials/baskets.md")
    items, needs, scores, model = (names[name] for name in ("items", "needs", "scores", "model"))
    lifts = {
        name: pd.DataFrame(pairs / np.outer(pairs.diagonal(), pairs.diagonal()), items, items)
        for name, pairs in names["pairs"].items()
    }
    for first, second, companion in needs:
        assert lifts["data"].at[first, second] == 0
        assert all(0 < lifts[name].at[first, second] < 0.9 for name in ("symmetric", "nonsymmetric", "mixture"))
        assert all(lifts[name].at[first, companion] > 2 for name in ("data", "nonsymmetric", "mixture"))
    assert lifts["data"].at["coffee", "penne"] < 0.8
    assert (lifts["symmetric"].to_numpy()[~np.eye(len(items), dtype=bool)] <= 1).all()
    together = {name: lift.at["coffee", "bread"] for name, lift in lifts.items()}
    assert min(together["data"], together["mixture"]) > 1.4 and together["nonsymmetric"] < 1.2

    gains = {name: score - scores["independent"] for name, score in scores.items()}
    assert 0 < gains["symmetric"] < 0.3 and 2.5 < math.exp(gains["nonsymmetric"]) < 3
    assert 0.02 < gains["mixture"] - gains["nonsymmetric"] < 0.2

    leads = {name: ranking.over_co_occurrence.recall for name, ranking in names["rankings"].items()}
    assert leads["symmetric"] < -10 and 7 < leads["nonsymmetric"] < 14 and 7 < leads["mixture"] < 14
    counted, ids = pd.DataFrame(names["counted"], items, items), names["orders"].ids
    for *substitutes, companion in needs:
        for item in substitutes:
            assert counted[item].drop(item).idxmax() == companion == ids[model.next_item_log_prob([item]).argmax()]

    assert names["chances"][ids.index("sauce")].item() == pytest.approx(0.7, abs=0.05)
    assert np.mean([len(draw) for draw in names["draws"]]) == pytest.approx(names["chances"].sum().item(), abs=0.2)
    assert torch.equal(td.load("shop.pt").log_prob(names["held_out"]).lower, model.log_prob(names["held_out"]).lower)

    (fit,) = json.loads(Path("shop/result.json").read_text())["fits"]
    assert fit["mean_validation_log_likelihood"]["lower"] == pytest.approx(scores["mixture"], abs=0.05)
    assert Path("shop/report.png").exists() and pd.read_csv("next/next_items.csv")["item"][0] == "sauce"
