"""The timing study of Launay, Galerne and Desolneux (section 5.1): from the matrix K to the first draw.

The paper names its four kernels without defining them, so the definitions here are ours.
"""

import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import hydra
import pandas as pd
import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from sklearn.datasets import load_sample_image
from studies import markdown, new_folder, publish
from torch import Tensor
from tqdm import tqdm

import torchdpp as td

PATCH_SIDE = 7
# More than one block of the sequential sampler, so that warming up takes the same paths as the timed runs.
WARM_UP_ITEMS = 300
# The paper's Table 1. Its two steps of the sequential sampler have no counterpart in ours.
PAPER_SHARES = {
    ("spectral", "4%"): ("91.49%", "8.15%"),
    ("spectral", "20"): ("98.82%", "0.783%"),
    ("thinning", "4%"): ("5.10%", "94.86%"),
    ("thinning", "20"): ("18.40%", "81.55%"),
}
STEPS = {"spectral": ("eigendecomposition", "draw"), "thinning": ("probabilities q", "draw")}


def orthonormal(items: int, columns: int, generator: torch.Generator) -> Tensor:
    return torch.linalg.qr(torch.randn(items, columns, dtype=torch.float64, generator=generator)).Q


def random_kernel(items: int, generator: torch.Generator) -> Tensor:
    """L with random eigenvectors, whose K has eigenvalues uniform from 0 to 1 before it is rescaled."""
    vectors, values = orthonormal(items, items, generator), torch.rand(items, dtype=torch.float64, generator=generator)
    return (vectors * (values / (1 - values))) @ vectors.T


def ginibre_kernel(items: int, generator: torch.Generator) -> Tensor:
    """L(z, w) = exp(z w̄ − |z|²/2 − |w|²/2) / π, on a square of the complex integers."""
    side, index = math.ceil(math.sqrt(items)), torch.arange(items, dtype=torch.float64)
    z = torch.complex(index % side - side // 2, index // side - side // 2)
    half = (z * z.conj()).real / 2
    return (z[:, None] * z.conj() - half[:, None] - half).exp() / math.pi


def patch_kernel(items: int, generator: torch.Generator) -> Tensor:
    """L = exp(−d² / median d²) between random colour patches of china.jpg (by danielbuechele, CC BY 2.0)."""
    image = torch.tensor(load_sample_image("china.jpg"), dtype=torch.float64)
    windows = image.unfold(0, PATCH_SIDE, 1).unfold(1, PATCH_SIDE, 1)
    rows, columns = windows.shape[:2]
    chosen = torch.randperm(rows * columns, generator=generator)[:items]
    patches = windows[chosen // columns, chosen % columns].flatten(1)
    squares = torch.cdist(patches, patches).square().fill_diagonal_(0)
    return (-squares / squares.median()).exp()


ENSEMBLES: dict[str, Callable[[int, torch.Generator], Tensor]] = {
    "random": random_kernel,
    "ginibre": ginibre_kernel,
    "patches": patch_kernel,
}
TITLES = {"random": "Random", "ginibre": "Ginibre", "patches": "Image patches", "projection": "Projection"}


def marginal_kernels(name: str, items: int, sizes: list[int], generator: torch.Generator) -> Iterator[Tensor]:
    """K at each of these expected sizes."""
    if name == "projection":
        for size in sizes:
            vectors = orthonormal(items, size, generator)
            yield vectors @ vectors.T
    else:
        ensemble = td.LEnsemble(ENSEMBLES[name](items, generator))
        for size in sizes:
            yield ensemble.with_expected_size(size).marginal_kernel()


def expected_size(setting: str, items: int) -> int:
    """The number of points that "20" or "4%" stands for."""
    return max(round(items * float(setting[:-1]) / 100), 1) if setting.endswith("%") else int(setting)


def first_draw(kernel: Tensor, method: str, generator: torch.Generator) -> dict[str, float]:
    """One run with nothing cached: its seconds, and how many of them were the draw rather than the set-up."""
    started = time.perf_counter()
    dpp = td.MarginalDPP(kernel, validate_args=False)
    candidates = float(dpp.thinning_probabilities().sum()) if method == "thinning" else math.nan
    prepared = time.perf_counter()
    (draw,) = dpp.sample_indices(1, method=method, generator=generator)
    finished = time.perf_counter()
    draw_seconds = finished - prepared
    if method == "spectral":
        # The eigendecomposition is kept, so a second draw is the sampling step alone.
        dpp.sample_indices(1, method=method, generator=generator)
        draw_seconds = time.perf_counter() - finished
    return {"seconds": finished - started, "draw_seconds": draw_seconds, "points": len(draw), "candidates": candidates}


def measure(config: DictConfig) -> pd.DataFrame:
    """A row for each run."""
    if unknown := set(config.kernels) - set(TITLES):
        raise ValueError(f"unknown kernels {sorted(unknown)}; choose from {list(TITLES)}")
    generator, settings, rows = torch.Generator().manual_seed(config.seed), [str(each) for each in config.expected], []
    # The loops are compiled on first use, for each dtype.
    for name in config.kernels:
        (kernel,) = marginal_kernels(name, WARM_UP_ITEMS, [20], generator)
        for method in config.methods:
            first_draw(kernel, method, generator)
    for name, items in tqdm([(name, items) for items in config.sizes for name in config.kernels], disable=None):
        counts = [expected_size(setting, items) for setting in settings]
        for setting, kernel in zip(settings, marginal_kernels(name, items, counts, generator), strict=True):
            for method in config.methods:
                case, spent = {"kernel": name, "items": items, "expected": setting, "method": method}, 0.0
                for repeat in range(config.repeats):
                    # A stream for each run, so that the kernels do not depend on how many runs there was time for.
                    stream = torch.Generator().manual_seed(config.seed * config.repeats + repeat)
                    rows.append(case | first_draw(kernel, method, stream))
                    spent += rows[-1]["seconds"]
                    if spent >= config.enough_seconds:
                        break
    return pd.DataFrame(rows)


def medians(runs: pd.DataFrame) -> pd.DataFrame:
    return runs.groupby(["expected", "kernel", "method", "items"], sort=False).median().reset_index()


def points_label(setting: str) -> str:
    return f"{setting} of N" if setting.endswith("%") else setting


def time_table(cases: pd.DataFrame) -> str:
    largest, rows = cases["items"].max(), []
    for (setting, name), group in cases[cases["items"] == largest].groupby(["expected", "kernel"], sort=False):
        seconds = group.set_index("method")["seconds"]
        row = {"Kernel": TITLES[name], "Expected points": points_label(setting)}
        row |= {method.capitalize(): f"{value:#.3g}" for method, value in seconds.items()}
        if "thinning" in seconds:
            if "spectral" in seconds:
                row["Spectral / thinning"] = f"{seconds['spectral'] / seconds['thinning']:.1f}"
            row["Expected candidates"] = f"{group['candidates'].max():.0f}"
        rows.append(row)
    return markdown(f"Seconds from K to the first draw, at N = {largest:,}:", rows)


def share_table(cases: pd.DataFrame) -> str | None:
    """The paper's Table 1: each step's share of the time on the Ginibre kernel, averaged over N."""
    cases, rows = cases[(cases["kernel"] == "ginibre") & cases["method"].isin(list(STEPS))], []
    for method, group in cases.groupby("method", sort=False):
        drawing = 100 * (group["draw_seconds"] / group["seconds"]).groupby(group["expected"], sort=False).mean()
        for position, step in enumerate(STEPS[method]):
            row = {"Sampler": method.capitalize(), "Step": step}
            for setting, share in drawing.items():
                row[f"{points_label(setting)}: here"] = f"{share if position else 100 - share:.1f}%"
                if paper := PAPER_SHARES.get((method, setting)):
                    row[f"{points_label(setting)}: paper"] = paper[position]
            rows.append(row)
    if not rows:
        return None
    span = f"{cases['items'].min():,} to {cases['items'].max():,}"
    return markdown(f"Shares of the time on the Ginibre kernel by expected points, averaged over N = {span}:", rows)


def draw_figure(cases: pd.DataFrame, path: Path) -> None:
    settings, names = cases["expected"].unique(), cases["kernel"].unique()
    figure = Figure(figsize=(1 + 2.5 * len(names), 0.6 + 2.5 * len(settings)), layout="constrained")
    grid = figure.subplots(len(settings), len(names), sharex=True, sharey=True, squeeze=False)
    for setting, row in zip(settings, grid, strict=True):
        for name, axes in zip(names, row, strict=True):
            panel = cases[(cases["expected"] == setting) & (cases["kernel"] == name)].sort_values("items")
            for (method, line), marker in zip(panel.groupby("method"), "os^vD", strict=False):
                axes.loglog(line["items"], line["seconds"], marker=marker, markersize=4, label=method)
            axes.set_title(f"{TITLES[name]}, E|Y| = {points_label(setting)}", fontsize=10)
            axes.set_xticks(ticks := cases["items"].unique(), [str(tick) for tick in ticks], fontsize=8, rotation=45)
            axes.set_xticks([], minor=True)
            axes.grid(alpha=0.3)
    figure.supxlabel("Items N", fontsize=10)
    figure.supylabel("Seconds from K to the first draw", fontsize=10)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=90)


@hydra.main(config_path="conf", config_name="sampler_timing", version_base="1.3")
def main(config: DictConfig) -> None:
    folder = new_folder(config, "sampler-timing")
    runs = measure(config)
    runs.to_csv(folder / "runs.csv", index=False)
    cases = medians(runs)
    draw_figure(cases, folder / "study-timing.png")
    publish(folder, [table for table in (time_table(cases), share_table(cases)) if table])


if __name__ == "__main__":
    main()
