"""docs/tutorials/reranking.md runs with its real model, and what its prose says is so."""

import re

import brute_force
import numpy as np
import pytest
from huggingface_hub import hf_hub_download
from huggingface_hub.errors import HfHubHTTPError, LocalEntryNotFoundError
from manual.pages import ROOT, run_examples


def require_the_model():
    """Only a hub that cannot be reached is a reason to skip. A refusal, or a model that is gone, fails."""
    try:
        hf_hub_download("sentence-transformers/all-MiniLM-L6-v2", "model.safetensors")
    except LocalEntryNotFoundError as error:
        if not isinstance(error.__cause__, HfHubHTTPError):
            pytest.skip(f"the model is not cached, and the Hugging Face hub cannot be reached: {error}")
        raise


@pytest.mark.slow
def test_the_tutorial():
    require_the_model()
    page = run_examples(ROOT / "docs/tutorials/reranking.md")
    top, diverse = ({re.sub(r"\dd$", "", page["names"][i]) for i in page[picks]} for picks in ("top", "diverse"))
    assert top == {"CircularPad", "ZeroPad"}
    assert {"pad", "ReflectionPad"} < diverse and sum(name.endswith("Pad") for name in diverse) == 4
    assert len(diverse) == 6 and sum("pad" not in name.lower() for name in diverse) == 1
    closest = [
        (rows @ rows.T).triu(1).max() for rows in (page["embeddings"][page[name]] for name in ("top", "diverse"))
    ]
    assert closest[0] > 0.999 and closest[1] < 0.95

    # The picks are those of determinants taken one by one. Equal texts tie, so rows are compared.
    rows, query = page["embeddings"].double().numpy(), page["query"].double().numpy()
    scores = rows @ query
    weighted = rows * np.exp(2 * (scores - scores.mean()) / scores.std())[:, None]
    expected = brute_force.greedy(weighted @ weighted.T, 6)[0]
    np.testing.assert_allclose(rows[page["diverse"]], rows[expected], atol=1e-5)
    assert scores[expected[0]] == pytest.approx(scores.max())

    ours, mmr = (page["curves"][name].numpy() for name in ("td.select", "MMR"))
    np.testing.assert_allclose(ours[0], mmr[0], atol=1e-4)
    assert ours[0, 0] - ours[2, 0] > 0.08 and ours[0, 1] - ours[2, 1] < 0.02 and ours[0, 1] - ours[-1, 1] > 0.1
    assert np.abs(np.interp(ours[:, 0], *mmr[mmr[:, 0].argsort()].T) - ours[:, 1]).max() < 0.02

    mean = {method: values.mean() for method, values in page["coverage"].items()}
    worst = {method: values[0] for method, values in page["coverage"].items()}
    assert mean["greedy"] < mean["random"] < mean["pivoted"] < mean["strata"] < mean["random"] + 0.05
    assert worst.pop("greedy") > max(worst.values()) + 0.08
