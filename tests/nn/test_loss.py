import copy
import math

import gpytorch
import numpy as np
import pytest
import torch
from laws import random_features
from oracles import gram, matern, rbf

import torchdpp as td

KERNELS = {"cosine": lambda: None, "gaussian": lambda: rbf(1.5), "matern": lambda: matern(1.5, nu=0.5)}
MASK = torch.tensor([[1, 1, 1, 1, 1], [0, 1, 1, 0, 1], [0, 0, 0, 1, 0], [0, 0, 0, 0, 0]]).bool()


def padded(width):
    return torch.tensor(random_features(20, width)).reshape(4, 5, width).masked_fill(~MASK[..., None], torch.nan)


def formula(name, rows, ridge):
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    similarity = unit @ unit.T if name == "cosine" else gram(rows, rows, 1.5, {"matern": 0.5}.get(name))
    return -np.linalg.slogdet((similarity + ridge * np.eye(len(rows))) / (1 + ridge))[1] / max(len(rows), 1)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(("width", "ridge"), [(2, 0.01), (8, 1.0)])
def test_values_and_gradients_are_the_formulas_on_the_real_items(name, width, ridge):
    features = padded(width)
    expected = np.array([formula(name, rows[real].numpy(), ridge) for rows, real in zip(features, MASK, strict=True)])
    for reduction, value in (("none", expected), ("sum", expected.sum()), ("mean", expected[:3].mean())):
        loss = td.nn.DiversityLoss(KERNELS[name](), ridge=ridge, reduction=reduction)
        np.testing.assert_allclose(loss(features, MASK).detach(), value, atol=1e-12)
    assert torch.autograd.gradcheck(lambda rows: loss(rows, MASK), features.requires_grad_(), fast_mode=True)
    loss(features, MASK).backward()
    assert not features.grad[~MASK].any()


def test_it_falls_from_duplicates_to_zero_at_orthogonal_items():
    angles = torch.linspace(0, math.pi / 2, 20)
    pairs = torch.stack([torch.tensor([3.0, 0]).expand(20, 2), torch.stack([angles.cos(), angles.sin()], dim=1)], dim=1)
    losses = td.nn.DiversityLoss(reduction="none")(pairs)
    assert (losses.diff() < 0).all()
    assert losses[0].item() == pytest.approx(-math.log(1 - 1.01**-2) / 2)
    assert losses[-1].item() == pytest.approx(0, abs=1e-7)
    # Shrinking an item to nothing is no way out.
    assert td.nn.DiversityLoss()([[1, 0], [0, 0]]) > losses[0]


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_duplicates_and_zero_rows_stay_finite(name, dtype):
    features = torch.tensor([[0.3, 0.7], [0.3, 0.7], [0, 0], [0, 0], [1, -2]], dtype=dtype, requires_grad=True)
    loss = td.nn.DiversityLoss(KERNELS[name]())(features)
    loss.backward()
    assert loss.dtype == torch.promote_types(dtype, torch.float32)
    assert 0 < loss < math.log(101)
    assert 0 < features.grad.abs().max() < 100


@pytest.mark.parametrize("name", KERNELS)
def test_descent_pushes_near_duplicates_apart(name):
    features = (1 + 1e-4 * torch.tensor(random_features(3, 4))).float().requires_grad_()
    loss, optimizer = td.nn.DiversityLoss(KERNELS[name]()), torch.optim.SGD([features], lr=0.5)
    for _ in range(30):
        optimizer.zero_grad()
        loss(features).backward()
        optimizer.step()
    assert torch.pdist(features).min() > 1


def test_shapes_and_sets_of_nothing():
    features, loss = padded(3).requires_grad_(), td.nn.DiversityLoss(reduction="none")
    flat = loss(features, MASK)
    torch.testing.assert_close(loss(features.unflatten(0, (2, 2)), MASK.unflatten(0, (2, 2))), flat.reshape(2, 2))
    torch.testing.assert_close(loss(features[0].tolist()), flat[0])
    for rows in (slice(3, 4), slice(0, 0)):
        value = td.nn.DiversityLoss()(features[rows], MASK[rows])
        assert value == 0
        assert not torch.autograd.grad(value, features)[0].any()


def test_copies_state_and_dtypes():
    loss, loaded = td.nn.DiversityLoss(rbf(1.5)), td.nn.DiversityLoss(rbf(0.1))
    loaded.load_state_dict(loss.state_dict())
    for twin in (loaded, copy.deepcopy(loss), copy.deepcopy(loss).to(torch.float32)):
        torch.testing.assert_close(twin(padded(3), MASK), loss(padded(3), MASK), atol=1e-6, rtol=0)


def test_bad_input_is_refused():
    for options, message in (({"ridge": 0}, "positive"), ({"ridge": 1e-20}, "at least"), ({"reduction": "max"}, "sum")):
        with pytest.raises(td.InputError, match=message):
            td.nn.DiversityLoss(**options)
    with pytest.raises(td.InputError, match="outside the padding must be finite"):
        td.nn.DiversityLoss()(padded(3))
    with pytest.raises(td.InputError, match="not positive semidefinite"):
        td.nn.DiversityLoss(gpytorch.kernels.CosineKernel())(random_features(12, 3))


@pytest.mark.parametrize("batch", [(), (5,), (2, 3)])
def test_a_large_batch_is_taken_in_parts_to_the_same_effect(batch, monkeypatch):
    features = torch.randn(*batch, 7, 4, generator=torch.Generator().manual_seed(0)).double().requires_grad_()

    def value_and_gradient():
        losses = td.nn.DiversityLoss(reduction="none")(features, mask=features[..., 0] > -1)
        return losses, torch.autograd.grad(losses.square().sum(), features)

    expected = value_and_gradient()
    for entries in (10, 60):
        monkeypatch.setattr("torchdpp.nn.loss._ENTRIES_AT_ONCE", entries)
        torch.testing.assert_close(value_and_gradient(), expected)
