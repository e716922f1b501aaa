import math

import pandas as pd
import pytest
import torch

import torchdpp as td
from torchdpp.errors import InputError
from torchdpp.spatial import conditional

WINDOW = [(2, 3), (-1, 0.5)]


def uniform(count, seed, window=WINDOW):
    lower, upper = torch.tensor(window, dtype=torch.float64).T
    generator = torch.Generator().manual_seed(seed)
    return lower + (upper - lower) * torch.rand(count, len(window), dtype=torch.float64, generator=generator)


@pytest.mark.parametrize("count", [0, 1, 3])
def test_palm_kernel_is_a_ratio_of_determinants(count):
    model, given, x, y = td.spatial.MaternDPP(2, 0.25, nu=0.5), uniform(count, 0), uniform(3, 1), uniform(2, 2)

    def determinant(rows, columns):
        return (2 * (-(rows[:, None] - columns).norm(dim=-1) / 0.25).exp()).det()

    expected = [[determinant(torch.cat([u[None], given]), torch.cat([v[None], given])) for v in y] for u in x]
    torch.testing.assert_close(model.palm_kernel(given, x, y), torch.tensor(expected) / determinant(given, given))


def test_palm_intensity_is_the_intensity_times_the_pair_correlation():
    model, x = td.spatial.GaussianDPP(2, 0.3), uniform(5, 0)
    correlation = model.pair_correlation((x - x[0]).norm(dim=1))
    torch.testing.assert_close(model.palm_kernel(x[0].tolist(), x).diagonal(), 2 * correlation)
    thin = model.thinned(lambda points: points[:, 0] - 2)
    torch.testing.assert_close(thin.palm_kernel(x[0], x).diagonal(), thin.intensity(x) * correlation)
    with pytest.raises(InputError, match="intensity is zero"):
        thin.palm_kernel([2, 0], x)
    with pytest.raises(InputError, match="rows 0 and 1 of given"):
        model.palm_kernel(x[[0, 0]], x)


@pytest.mark.parametrize("window", [[(2, 4)], WINDOW, [(0, 1), (0, 1), (5, 6.5)]])
@pytest.mark.parametrize(("share", "count"), [(0.7, 0), (0.7, 6), (0.999, 6)])
def test_papangelou_is_a_ratio_of_determinants(window, share, count, monkeypatch):
    monkeypatch.setattr(conditional, "_PAIRS", 12)
    dim, box = len(window), td.BoxWindow(window)
    model = td.spatial.GaussianDPP(5, share * td.spatial.GaussianDPP.alpha_limit(5, dim), dim=dim)
    points, locations, alpha = uniform(count, 0, window), uniform(4, 1, window), model.alpha.item()
    axes = [torch.arange(-most, most + 1).double() / side for side in box.sides for most in [int(2 * side / alpha)]]
    frequencies = torch.cartesian_prod(*axes).reshape(-1, dim)
    values = share**dim * (-((math.pi * alpha * frequencies.norm(dim=1)) ** 2)).exp()

    def determinant(x):
        return ((2 * math.pi * (x[:, None] - x) @ frequencies.T).cos() @ (values / (1 - values)) / box.volume).det()

    expected = torch.stack([determinant(torch.cat([points, u[None]])) for u in locations]) / determinant(points)
    torch.testing.assert_close(model.papangelou(locations, points, window), expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    "make", [lambda: td.spatial.GaussianDPP(5, "max"), lambda: td.spatial.MaternDPP(5, "max", nu=0.5)]
)
def test_papangelou_on_the_limit_is_the_ratio_of_likelihoods(make):
    model, points, locations = make(), uniform(6, 0), uniform(3, 1)
    logs = model.log_prob([points, *(torch.cat([points, u[None]]) for u in locations)], WINDOW, tolerance=1e-6)
    values = model.papangelou(locations, points, WINDOW)
    torch.testing.assert_close(values, (logs[1:] - logs[0]).exp(), rtol=1e-5, atol=0)
    assert (model.papangelou(locations, points[:3], WINDOW) > values).all()
    assert model.papangelou(points, points, WINDOW).tolist() == [0] * 6
    assert model.papangelou([], points, WINDOW).shape == (0,)


def test_gradients_of_both():
    def both(intensity, alpha):
        model, points, locations = td.spatial.GaussianDPP(intensity, alpha), uniform(4, 0), uniform(2, 1)
        return model.papangelou(locations, points, WINDOW), model.palm_kernel(points, locations)

    values = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (5, 0.2)]
    assert torch.autograd.gradcheck(both, values)


def test_patterns_that_cannot_occur_or_grow():
    sinc, line = td.spatial.BesselDPP(5, "max", sigma=0, dim=1), [(0, 1)]
    assert sinc.papangelou([0.05, 0.2], [0.1, 0.3, 0.5, 0.7, 0.9], line).tolist() == [0, 0]
    with pytest.raises(InputError, match="at most 5 points"):
        sinc.papangelou(0.05, [0.1, 0.2, 0.3, 0.5, 0.7, 0.9], line)
    with pytest.raises(InputError, match="at least 5 points"):
        sinc.papangelou(0.05, [0.1, 0.3], line)
    model = td.spatial.GaussianDPP(5, 0.1, dim=1)
    with pytest.raises(InputError, match="rows 0 and 1 of points"):
        model.papangelou(0.5, [0.1, 0.1], line)
    with pytest.raises(InputError, match="too close"):
        model.papangelou(0.5, [0, 1], line)
    with pytest.raises(InputError, match="locations must lie in the window"):
        model.papangelou(1.5, [0.1], line)


def test_conditioning_takes_the_frames_that_a_fit_takes():
    model, square = td.spatial.GaussianDPP(5, 0.1), [(0, 1), (0, 1)]
    points, places = [[0.2, 0.3], [0.7, 0.6]], [[0.25, 0.3]]
    frame = pd.DataFrame(points, columns=["x", "y"]).assign(species="oak")
    assert model.papangelou(places, frame, square).equal(model.papangelou(places, points, square))
    assert model.palm_kernel(frame, places).equal(model.palm_kernel(points, places))
