"""Processor seconds for the first draw from a model, set-up included, and for each of ten in one call."""

import time

import gpytorch
import torch

import torchdpp as td


def model(
    lengthscale: float, measure: td.UniformMeasure | td.GaussianMeasure, matern: bool = False
) -> td.VariationalDPP:
    kernel = (gpytorch.kernels.MaternKernel() if matern else gpytorch.kernels.RBFKernel()).double()
    kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    return td.VariationalDPP(kernel, measure)


def main() -> None:
    torch.set_num_threads(1)
    square = [(0, 1), (0, 1)]
    cases = {
        "Gaussian 0.045, mass 400": model(0.045, td.UniformMeasure(square, 400)),
        "Gaussian 0.014, mass 4,500": model(0.014, td.UniformMeasure(square, 4500)),
        "Gaussian 0.002, mass 62": model(0.002, td.UniformMeasure(square, 62)),
        "Gaussian 0.1, normal measure of mass 6,000": model(0.1, td.GaussianMeasure([0, 0], 1, 6000)),
        "Matérn 0.05, mass 400": model(0.05, td.UniformMeasure(square, 400), matern=True),
    }
    for name, dpp in cases.items():
        # The first call also loads the compiled loops.
        dpp.sample_points(generator=torch.Generator().manual_seed(1))
        seconds = []
        for count in (1, 10):
            start = time.process_time()
            draws = dpp.sample_points(count, generator=torch.Generator().manual_seed(0))
            seconds.append((time.process_time() - start) / count)
        print(f"{name}: {sum(map(len, draws)) / 10:.0f} points, {seconds[0]:.2g} s, {seconds[1]:.2g} s")


if __name__ == "__main__":
    main()
