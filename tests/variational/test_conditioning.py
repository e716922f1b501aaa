import numpy as np
import pytest
import torch
from laws import all_masks, draws_p_value, ensemble_law, given, seeded
from oracles import gram, rbf

import torchdpp as td
from torchdpp.variational.conditioning import sample_conditional

PLACES = np.array([[0.0], [0.4], [1.0], [1.7], [3.0], [3.0]])
QUALITY = np.array([1.2, 1.0, 0.8, 1.5, 0.7, 0.9])
MODEL = td.VariationalDPP(rbf(1.0), td.CountingMeasure(PLACES, log_quality=np.log(QUALITY), ids=list("abcdef")))


@pytest.mark.parametrize("most_dense", [2048, 0])
def test_the_law_by_either_route(most_dense, monkeypatch):
    monkeypatch.setattr("torchdpp.finite.matrix_free.items.MOST_EXACT", most_dense)
    draws = sample_conditional(MODEL, 2000, include=["b"], exclude=[5], generator=seeded(0))
    masks, subsets = np.zeros((2000, 6), dtype=bool), np.asarray(all_masks(6)).astype(bool)
    for mask, draw in zip(masks, draws, strict=True):
        mask[draw.numpy()] = True
    law = ensemble_law(gram(PLACES, PLACES, 1.0) * QUALITY * QUALITY[:, None])
    assert draws_p_value(masks, given(law, subsets[:, 1] & ~subsets[:, 5])) > 1e-3
    assert sample_conditional(MODEL, include=[3, 0], exclude=[1, 2, 4, 5])[0].tolist() == [0, 3]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"include": ["a"], "exclude": [0]}, "'a' is in both"),
        ({"include": ["e", "f"]}, "'e', 'f', which the model never has together"),
        ({"size": 2, "expected_size": 2}, "choose one"),
    ],
)
def test_what_cannot_be_drawn_is_refused(options, cause):
    with pytest.raises(td.InputError, match=cause):
        sample_conditional(MODEL, **options)


def test_a_distribution_is_told_how_to_condition():
    with pytest.raises(td.InputError, match=r"not LEnsemble; a distribution over subsets has condition"):
        td.sample_conditional(td.LEnsemble(torch.eye(3)), include=[0])
