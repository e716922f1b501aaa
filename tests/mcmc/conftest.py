import math

import numpy as np
import pytest
from oracles import matern, rbf, scaled
from torch.distributions import AffineTransform, ExpTransform, LogNormal, Normal, TransformedDistribution, Uniform

import torchdpp as td


@pytest.fixture
def toy():
    """Section 5.1 of Bardenet and Titsias: a model, a pattern of 13 points, and their priors."""
    points = [-3.6, -2.75, -2.3, -1.5, -1.1, -0.45, 0.05, 0.7, 1.15, 1.8, 2.2, 2.95, 3.5]
    wide = TransformedDistribution(Uniform(-10.0, 10.0), [AffineTransform(-math.log(2) / 2, -1.0), ExpTransform()])
    model = td.VariationalDPP(rbf(math.sqrt(0.5)), td.GaussianMeasure(0, math.sqrt(2), mass=1000))
    return model, [points], {"mass": Uniform(200.0, 2000.0), "scale": wide, "lengthscale": wide}


@pytest.fixture
def finite():
    """48 items of unequal quality, three subsets, and priors."""
    rng = np.random.default_rng(0)
    measure = td.CountingMeasure(rng.random((48, 2)), log_quality=0.3 * rng.standard_normal(48))
    subsets = [rng.choice(48, size, replace=False).tolist() for size in (7, 0, 9)]
    model = td.VariationalDPP(scaled(matern(0.3), 1.0), measure, inducing=8)
    return model, subsets, {"outputscale": LogNormal(0.0, 1.0), "lengthscale": Normal(0.3, 0.2)}
