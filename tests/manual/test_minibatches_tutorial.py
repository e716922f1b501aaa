"""docs/tutorials/minibatches.md runs, and what its prose says is so."""

import pytest
import torch
from manual.pages import ROOT, run_examples
from torch.nn.functional import cross_entropy


@pytest.mark.slow
def test_the_tutorial():
    names = run_examples(ROOT / "docs/tutorials/minibatches.md")
    inputs, labels, curves = names["inputs"], names["labels"], names["curves"]
    assert len(names["digits"]) == 1797 and labels.bincount()[:5].min() > 3 * labels.bincount()[5:].max()

    # The mix of digits is steady, and an epoch holds each image once.
    shuffled, diverse = (list(names[kind](0)) for kind in ("shuffled", "diverse"))
    spreads = [torch.stack([y.bincount(minlength=10) for _, y in each]).float().var(0) for each in (shuffled, diverse)]
    assert spreads[1].sum() < 0.2 * spreads[0].sum()
    assert sorted(torch.cat([x for x, _ in diverse]).tolist()) == sorted(inputs.tolist())

    # The page's estimate for shuffling, against the closed form for draws without replacement.
    model = names["network"](0)
    each = torch.stack([names["gradient"](model, x[None], y[None]) for x, y in zip(inputs, labels, strict=True)])
    exact = each.var(0).sum() / 32 * (1 - 32 / len(labels))
    assert names["variance"](model, names["shuffled"](1)) == pytest.approx(exact.item(), rel=0.1)

    (_, stratified, dpp), trained = names["ratios"]["New network"], names["ratios"]["Trained network"]
    assert 1 / 5.5 < dpp < 1 / 3.7 and dpp < stratified < dpp + 0.08 and (trained[1:] > 0.65).all()
    assert dpp < names["without_labels"] < 0.45
    losses = cross_entropy(names["trained"](inputs), labels, reduction="none").sort(descending=True).values
    assert losses[: len(losses) // 10].sum() > 0.6 * losses.sum()

    ends = {name: curve[-5:].mean() for name, curve in curves.items()}
    plain = [ends[name] for name in ("Shuffled", "Stratified", "DPP")]
    assert max(plain) - min(plain) < 1.5 and abs(ends["DPP, fixed_size"] - ends["Class-balanced"]) < 1.5
    assert ends["DPP, fixed_size"] - ends["DPP"] > max(plain) - min(plain)
    assert (curves["Class-balanced"][:4] > curves["DPP, fixed_size"][:4]).all()
    assert names["same"] == [True] * 17
