"""How ``method="auto"`` does: its time for a dense L beside that of each method, set-up included.

Run it after changing a sampler, and adjust the costs in ``torchdpp/finite/samplers.py`` if it picks badly.
"""

import itertools
import time

import torch

import torchdpp as td

METHODS = ("auto", "thinning", "spectral", "rejection")


def kernel(items: int, size: int, decay: float) -> torch.Tensor:
    """Eigenvalues that fall by a factor of e over ``decay`` times the expected size. A fast fall is hard to thin."""
    vectors = torch.linalg.qr(torch.randn(items, items, dtype=torch.float64)).Q
    values = torch.exp(-torch.arange(items) / (decay * size)).double()
    return td.LEnsemble((vectors * values) @ vectors.T).with_expected_size(size).likelihood_kernel()


def seconds(matrix: torch.Tensor, draws: int, method: str) -> float:
    start = time.perf_counter()
    td.LEnsemble(matrix, validate_args=False).sample_indices(draws, method=method)
    return time.perf_counter() - start


def main() -> None:
    torch.manual_seed(0)
    for method in METHODS:
        seconds(torch.eye(3, dtype=torch.float64), 1, method)
    print("items size decay draws", *(f"{method:>10}" for method in METHODS), " auto / best")
    worst = 0.0
    for (items, size), decay in itertools.product([(100, 10), (400, 10), (400, 80), (1500, 20), (1500, 150)], (2, 0.2)):
        matrix = kernel(items, size, decay)
        for draws in (16, 300):
            times = [min(seconds(matrix, draws, method) for _ in range(2)) for method in METHODS]
            worst = max(worst, ratio := times[0] / min(times[1:]))
            print(f"{items:5} {size:4} {decay:5} {draws:5}", *(f"{took:10.4f}" for took in times), f"{ratio:8.2f}")
    print(f"worst: {worst:.2f}")


if __name__ == "__main__":
    main()
