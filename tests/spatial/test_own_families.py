"""Families that a user defines by a spectral density, against the built-in ones that they restate."""

import math

import numpy as np
import pytest
import torch
from scipy import special

import torchdpp as td
from torchdpp.numerics.special import log_scaled_bessel_k, scaled_bessel_j
from torchdpp.spatial import BesselDPP, GaussianDPP, GeneralizedGammaDPP, MaternDPP, StationaryDPP


def family(function, names=()):
    return type("Own", (StationaryDPP,), {"spectral_shape": staticmethod(function), "shape_names": names})


def written(function):
    return type("Own", (StationaryDPP,), {"spectral_density": function})


RESTATED = [
    (family(lambda x, dim, nu: 7 * (1 + (2 * math.pi * x) ** 2) ** -(nu + dim / 2), ("nu",)), MaternDPP, {"nu": 0.5}),
    (family(lambda x, dim: (2 * (math.pi * x) ** 2 < dim).double()), BesselDPP, {}),
    (
        family(lambda x, dim, nu, gamma: x ** (gamma * nu - 1) * (-(x**nu)).exp(), ("nu", "gamma")),
        GeneralizedGammaDPP,
        {"nu": 2.0, "gamma": 3.0},
    ),
    (
        written(lambda m, w: m.intensity * (math.pi**0.5 * m.alpha) ** m.dim * (-((math.pi * m.alpha * w) ** 2)).exp()),
        GaussianDPP,
        {},
    ),
]


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("own", "known", "shape"), RESTATED, ids=["heavy tail", "jump", "ring", "with its constant"])
def test_all_follows_from_the_spectral_density(own, known, shape, dim):
    results = []
    for kind in (own, known):
        values = {"intensity": 1.0, "alpha": 0.1, **shape}
        leaves = {name: torch.tensor(value, dtype=torch.float64, requires_grad=True) for name, value in values.items()}
        model, r = kind(dim=dim, **leaves), [0, 1e-4, 0.02, 0.1, 0.5, 30]
        parts = [model.kernel(r), model.spectral_density(r), model.k_function(r[:-1])]
        total = torch.cat([*parts, torch.stack([model.alpha_max, model.range(), model.repulsiveness()])])
        results.append((total, torch.autograd.grad(total.sum(), list(leaves.values())), model.band_limit))
    (values, gradients, band), (expected, expected_gradients, expected_band) = results
    torch.testing.assert_close(values, expected, rtol=1e-9, atol=1e-10)
    torch.testing.assert_close(gradients, expected_gradients, rtol=1e-6, atol=1e-8)
    assert band == (expected_band and pytest.approx(expected_band, rel=1e-12))
    with pytest.raises(td.InputError, match=f"at most {known.alpha_limit(1, dim, **shape).item():.10g}"[:-2]):
        own(1, 100, dim=dim, **shape)


def test_a_kink_at_a_round_number_is_felt_far_out():
    model, r = family(lambda x, dim: (1 - x).clamp(min=0))(1, 1, dim=1), np.array([0.3, 20.5, 300.5])
    np.testing.assert_allclose(model.kernel(r).detach(), np.sinc(r) ** 2, atol=1e-11, rtol=0)


@pytest.mark.parametrize(
    ("own", "message"),
    [
        (StationaryDPP, "needs a spectral density"),
        (family(lambda x, dim: 1 / (1 + x**2)), "does not converge"),
        (family(lambda x, dim: torch.ones_like(x)), "does not converge"),
        (family(lambda x, dim: (-x).exp() / x**0.5), "unbounded"),
        (family(lambda x, dim: (-x).exp() * x.cos()), "negative at 1.5"),
        (family(lambda x, dim: 0 * x), "nowhere"),
        (family(lambda x, dim: (1 - x**2).sqrt()), "not a number at 1"),
        (family(lambda x, dim: (-(x**2)).exp() * x / x), "at zero"),
        (family(lambda x, dim: (x < 1).float()), "float64 tensor"),
        (
            written(lambda m, w: m.intensity * m.alpha**2 * (-((m.alpha * w) ** 2)).exp()),
            "3.141593 times the intensity",
        ),
        (written(lambda m, w: m.intensity * (-math.pi * w**2).exp()), "must have the form"),
    ],
)
def test_what_is_no_spectral_density_is_refused(own, message):
    with pytest.raises(td.InputError, match=message):
        own(1, 0.1)


def test_closed_forms_are_not_inherited_by_another_density():
    with pytest.raises(TypeError, match="must extend StationaryDPP"):
        type("Own", (GaussianDPP,), {"spectral_shape": staticmethod(lambda x, dim: (-x).exp())})


def test_a_shape_written_as_a_method_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match="@staticmethod"):
        type("Own", (StationaryDPP,), {"spectral_shape": lambda self, x, dim: (-x).exp()})


@pytest.mark.parametrize("order", [0.01, 0.5, 1, 1.5, 2.5, 3.3, 19.9, 20, 45, 199, 201, 260])
def test_scaled_bessel_functions_match_scipy_where_it_does_not_overflow(order):
    x = np.geomspace(0.01, 8, 40) * (order + 1) if order < 100 else np.linspace(0.15, 2, 40) * order
    given = torch.tensor(order, dtype=torch.float64), torch.from_numpy(x)
    logs = order * np.log(x / 2) - math.lgamma(order)
    expected = logs + np.log(2 * special.kve(order, x)) - x
    np.testing.assert_allclose(log_scaled_bessel_k(*given), expected, atol=1e-11, rtol=0)
    np.testing.assert_allclose(
        scaled_bessel_j(*given), order * np.exp(-logs) * special.jv(order, x), atol=1e-12, rtol=0
    )
