"""Minibatches: the gradient's variance beside shuffling and stratification, and the costs at a million items.

Variances come from the closed form in K, so they carry no sampling noise. Each design's costs are measured in a
process of its own, so that the peak memory is its own.
"""

import itertools
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchdpp as td
from torchdpp.batching.projection import Projection

DESIGNS = ("projection", "fixed_size", "l_ensemble")
missed: list[str] = []


def held(name: str, value: float, most: float) -> str:
    if not value <= most:
        missed.append(f"{name}: {value:.3g}, above {most:g}")
    return f"{value:.3f} (≤ {most:g})"


def gradients(features: np.ndarray, labels: np.ndarray, fitted: bool) -> np.ndarray:
    """Each item's gradient in softmax regression: at zero weights, or at the optimum under a weight decay of 0.01."""
    targets = np.eye(labels.max() + 1)[labels]
    predicted = 1 / targets.shape[1]
    if fitted:
        predicted = LogisticRegression(C=100 / len(labels), max_iter=500).fit(features, labels).predict_proba(features)
    inputs = np.c_[features, np.ones(len(features))]
    return ((predicted - targets)[:, :, None] * inputs[:, None]).reshape(len(features), -1)


def relative_variance(vectors: np.ndarray, values: np.ndarray) -> float:
    """Of the weighted sum under the projection onto ``vectors``, over that of a shuffled batch's mean."""
    (items, size), kernel = vectors.shape, vectors @ vectors.T
    weighted = values / (items * kernel.diagonal()[:, None])
    gram = weighted @ weighted.T
    variance = kernel.diagonal() @ gram.diagonal() - (kernel**2 * gram).sum()
    return variance / (values.var(axis=0).sum() / size * (items - size) / (items - 1))


def by_medians(features: np.ndarray, members: np.ndarray, cells: int) -> np.ndarray:
    if cells < 2:
        return members
    members = members[features[members, features[members].var(axis=0).argmax()].argsort()]
    left = len(members) * (cells // 2) // cells
    halves = (members[:left], cells // 2), (members[left:], cells - cells // 2)
    return np.concatenate([by_medians(features, *half) for half in halves])


def stratified(features: np.ndarray, labels: np.ndarray, size: int) -> np.ndarray:
    """One item from each of k equal strata: by class, then by median splits of the widest column."""
    classes = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    order = [by_medians(features, members, round(size * len(members) / len(labels))) for members in classes]
    return Projection(np.concatenate(order), size, "auto").vectors()


def variances() -> None:
    digits, cancer = load_digits(), load_breast_cancer()
    standardized = (cancer.data - cancer.data.mean(axis=0)) / cancer.data.std(axis=0)
    print("Variance of the gradient relative to shuffled batches")
    print(f"{'data':14} {'weights':8} {'stratified':>10} {'no labels':>10}  default")
    for name, features, labels, size, most in [
        ("digits", digits.data / 16, digits.target, 64, 0.2),
        ("breast cancer", standardized, cancer.target, 32, 0.75),
    ]:
        designs = [stratified(features, labels, size)]
        designs += [td.DPPBatchSampler(features, size, given)._law.vectors() for given in (None, labels)]
        for fitted in (False, True):
            values = gradients(features, labels, fitted)
            plain, unlabeled, default = (relative_variance(vectors, values) for vectors in designs)
            shown = held(name, default, 1.05 if fitted else most)
            print(f"{name:14} {'fitted' if fitted else 'zero':8} {plain:10.3f} {unlabeled:10.3f}  {shown}")


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def per_batch(batches: td.DPPBatchSampler | DataLoader, count: int = 150) -> float:
    """From the start of an epoch, so that whatever an epoch costs to begin is counted."""
    return seconds(lambda: sum(1 for _ in itertools.islice(batches, count)), repeats=5) / count


def costs(design: str) -> tuple[float, float, float, float]:
    """The set-up's seconds, the peak memory in GB, and a batch's seconds at 10,000 and 1,000,000 items."""
    features = torch.randn(1_000_000, 64, generator=torch.Generator().manual_seed(0))
    small = td.DPPBatchSampler(features[:10_000], 64, design=design)
    next(iter(small))
    start = time.perf_counter()
    large = td.DPPBatchSampler(features, 64, design=design)
    next(iter(large))
    set_up = time.perf_counter() - start
    times = per_batch(small), per_batch(large)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return set_up, peak / 1e9, *times


def training_step() -> float:
    """Two convolutions and a linear layer, on 64 images of 3 × 32 × 32."""
    blocks = [(nn.Conv2d(a, b, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)) for a, b in ((3, 32), (32, 64))]
    network = nn.Sequential(*itertools.chain(*blocks), nn.Flatten(), nn.Linear(64 * 8 * 8, 10))
    optimizer = torch.optim.SGD(network.parameters(), lr=0.01)
    images, labels = torch.randn(64, 3, 32, 32), torch.randint(10, (64,))

    def step() -> None:
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(images), labels).backward()
        optimizer.step()

    return seconds(step, repeats=10)


def at_scale() -> None:
    results = {}
    for design in DESIGNS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            results[design] = pool.submit(costs, design).result()
    features = torch.randn(1_000_000, 64)
    factorization, step = seconds(lambda: torch.linalg.qr(features), repeats=2), training_step()
    print(f"\nN = 1,000,000, 64 float32 features, batches of 64. One QR: {factorization:.2f} s")
    for design, (set_up, peak, small, large) in results.items():
        print(
            f"{design:11} set-up {set_up:5.1f} s, in QRs {held(f'{design} set-up', set_up / factorization, 30)};",
            f"peak GB {held(f'{design} memory', peak, 4)}; batch {large * 1e6:4.0f} µs,",
            f"over that at N = 10,000 {held(f'{design} batch', large / small, 2)},",
            f"over a training step {held(f'{design} draw', large / step, 0.05)}",
        )
    dataset = TensorDataset(torch.randn(10_000, 3, 32, 32), torch.randint(10, (10_000,)))
    print(f"\nFetching 64 images with no workers, over a training step of {step * 1e3:.1f} ms")
    print(f"{'shuffled':11} {per_batch(DataLoader(dataset, 64, shuffle=True)) / step:.3f}")
    for design in DESIGNS:
        loader = td.DPPDataLoader(dataset, td.DPPBatchSampler(features[:10_000], 64, design=design))
        print(f"{design:11} {held(f'{design} fetch', per_batch(loader) / step, 0.05)}")


def main() -> None:
    torch.manual_seed(0)
    variances()
    at_scale()
    if missed:
        sys.exit("Missed: " + "; ".join(missed))


if __name__ == "__main__":
    main()
