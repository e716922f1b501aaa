"""What the prose of docs/tutorials/layer.md says of its results."""

import pytest
import torch
from manual.pages import ROOT, run_examples


@pytest.mark.slow
def test_the_layer_tutorial():
    names = run_examples(ROOT / "docs/tutorials/layer.md")
    digits, mask, results = names["digits"][names["items"]], names["mask"], names["results"]

    def kinds(subsets):
        return [sorted(row[subset].tolist()) for row, subset in zip(digits, subsets, strict=True)]

    truth = [sorted({digit for digit in row if digit < 6}) for row in kinds(mask)]
    assert kinds(names["chosen"]) == truth
    assert not torch.isin(names["items"], names["train_items"]).any()
    right = sum(found == wanted for found, wanted in zip(kinds(names["picks"]), truth, strict=True)) / len(truth)
    assert right == pytest.approx(results["DPP, greedy"]) and right > 0.75
    assert results["Scores above even odds"] < results["Best scores, told the length"] < 0.5
    assert 0.5 < results["DPP, a random draw"] < right
    repeats = [sum(len(set(row)) < len(row) for row in kinds(names[name])) for name in ("top_scores", "picks")]
    assert repeats[0] > 0.4 * len(truth) and repeats[1] < 0.1 * len(truth)

    labels, quality, similarity = names["digits"][names["order"]], names["outputs"][:, 0], names["similarity"]
    assert (quality[labels < 6] > 0).float().mean() > 0.95 and (quality[labels >= 6] < 0).float().mean() > 0.6
    blocks = torch.tensor([[similarity[labels == i][:, labels == j].median() for j in range(6)] for i in range(6)])
    assert blocks.diagonal().min() > 0.98 and blocks.argmax(dim=1).tolist() == list(range(6))
    assert blocks.triu(1).max() > 0.5

    by_scores, by_layer = (names["share_right"](names[name], names["test_all"]) for name in ("by_scores", "by_layer"))
    assert by_scores > 0.5 and abs(by_scores - by_layer) < 0.2
    assert names["penalty"](names["features"], mask) > 2 * names["penalty"](names["features"], names["picks"])
