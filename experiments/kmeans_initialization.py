"""The k-means study of Launay, Galerne and Desolneux (section 5.2): starting centroids drawn from a DPP.

The paper sets a DPP beside independent points, both of a random number. Starts of an exact size are added here.
"""

from collections.abc import Iterator
from pathlib import Path

import hydra
import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from sklearn.cluster import KMeans, kmeans_plusplus
from sklearn.datasets import make_blobs
from studies import markdown, new_folder, publish
from tqdm import tqdm

import torchdpp as td

INDEPENDENT, UNIFORM, PLUS_PLUS = "Independent", "Uniform, exact size", "k-means++"
PAPER_GAIN = 0.245
KERNEL_TOLERANCE = 1e-10


def clustered_points(config: DictConfig, seed: int) -> np.ndarray:
    return make_blobs(
        config.points, centers=config.clusters, cluster_std=config.spread, center_box=(0, 1), random_state=seed
    )[0]


def gaussian_features(points: np.ndarray, lengthscale: float) -> np.ndarray:
    """F with F Fᵀ within KERNEL_TOLERANCE of the Gaussian kernel in every entry, by pivoted Cholesky.

    Setting the expected size takes the spectrum of L, and this saves an N × N eigendecomposition.
    """
    rows, residual, rank = np.empty((64, len(points))), np.ones(len(points)), 0
    while residual[pivot := residual.argmax()] > KERNEL_TOLERANCE:
        if rank == len(rows):
            rows = np.concatenate([rows, np.empty_like(rows)])
        column = np.exp(-np.square(points - points[pivot]).sum(axis=1) / (2 * lengthscale**2))
        rows[rank] = (column - rows[:rank, pivot] @ rows[:rank]) / np.sqrt(residual[pivot])
        residual -= np.square(rows[rank])
        rank += 1
    return np.ascontiguousarray(rows[:rank].T)


def starts(points: np.ndarray, config: DictConfig, seed: int) -> Iterator[tuple[str, list[np.ndarray]]]:
    """Each kind of start, and its draws as indices of points."""
    rng, generator = np.random.default_rng(seed), torch.Generator().manual_seed(seed)
    items, size, count = len(points), config.clusters, config.starts
    yield INDEPENDENT, [np.flatnonzero(rng.random(items) < size / items) for _ in range(count)]
    ensembles = {
        lengthscale: td.LEnsemble.from_features(torch.from_numpy(gaussian_features(points, lengthscale)))
        for lengthscale in config.lengthscales
    }
    for lengthscale, ensemble in ensembles.items():
        draws = ensemble.with_expected_size(size).sample_indices(count, method="thinning", generator=generator)
        yield f"DPP, ℓ = {lengthscale}", [draw.numpy() for draw in draws]
    yield UNIFORM, [rng.choice(items, size, replace=False) for _ in range(count)]
    for lengthscale, ensemble in ensembles.items():
        draws = ensemble.with_size(size).sample_indices(count, generator=generator)
        yield f"k-DPP, ℓ = {lengthscale}", [draw.numpy() for draw in draws]
    yield PLUS_PLUS, [kmeans_plusplus(points, size, random_state=int(rng.integers(2**32)))[1] for _ in range(count)]


def lloyd(points: np.ndarray, start: np.ndarray) -> KMeans:
    return KMeans(len(start), init=points[start], n_init=1, tol=0).fit(points)


def measure(config: DictConfig) -> pd.DataFrame:
    """A row for each run of k-means. An empty start, which only a few clusters make likely, is left out."""
    rows = []
    for seed in tqdm(range(config.seed, config.seed + config.data_sets), disable=None):
        points = clustered_points(config, seed)
        for kind, draws in starts(points, config, seed):
            for draw in filter(len, draws):
                distortion = lloyd(points, draw).inertia_ / len(points)
                rows.append({"data_set": seed, "start": kind, "centroids": len(draw), "distortion": distortion})
    return pd.DataFrame(rows)


def data_set_means(runs: pd.DataFrame) -> pd.DataFrame:
    """Mean distortions, data sets by kinds of start. Runs on one data set are not independent; these rows are."""
    return runs.pivot_table("distortion", "data_set", "start", sort=False)


def with_error(values: pd.Series, digits: int) -> str:
    return f"{values.mean():.{digits}f} ± {values.sem():.{digits}f}"


def result_table(runs: pd.DataFrame) -> str:
    means, baseline, rows = data_set_means(runs), runs[runs["start"] == INDEPENDENT], []
    for kind, group in runs.groupby("start", sort=False):
        row = {
            "Start": kind,
            "Centroids (s.d.)": f"{group['centroids'].mean():.1f} ({group['centroids'].std():.1f})",
            "Distortion × 1,000": with_error(1000 * means[kind], 2),
        }
        if kind != INDEPENDENT:
            pairs = group.merge(baseline, on="data_set", suffixes=("", "_baseline"))
            reached = pairs["distortion"] <= (1 - PAPER_GAIN) * pairs["distortion_baseline"]
            row["Below independent, %"] = with_error(100 * (1 - means[kind] / means[INDEPENDENT]), 1)
            row[f"Single pairs that gain {PAPER_GAIN:.1%} or more"] = f"{reached.mean():.0%}"
        rows.append(row)
    return markdown(f"Means ± standard errors over {len(means)} data sets:", rows)


def draw_figure(runs: pd.DataFrame, config: DictConfig, path: Path) -> None:
    """The first independent start and the first DPP start on the first data set, and all the means."""
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    *maps, bars = figure.subplots(1, 3)
    points = clustered_points(config, config.seed)
    for axes, (kind, draws) in zip(maps, starts(points, config, config.seed), strict=False):
        fitted = lloyd(points, start := next(filter(len, draws)))
        axes.scatter(*points.T, s=2, color="0.75", linewidths=0)
        axes.scatter(*points[start].T, s=22, color="C3", label="start")
        axes.scatter(*fitted.cluster_centers_.T, s=45, color="k", marker="+", linewidths=1, label="final centroid")
        axes.set(xticks=[], yticks=[], aspect="equal")
        axes.set_title(f"{kind}: {len(start)} points, distortion {fitted.inertia_ / len(points):.4f}", fontsize=10)
    figure.legend(*maps[0].get_legend_handles_labels(), loc="outside lower left", ncols=2, frameon=False)
    means = 1000 * data_set_means(runs)
    bars.barh(means.columns, means.mean(), xerr=means.sem(), color=["C0" if "DPP" in kind else "0.6" for kind in means])
    bars.invert_yaxis()
    bars.set_title("Mean distortion × 1,000, ± standard error", fontsize=10)
    figure.savefig(path, dpi=90)


@hydra.main(config_path="conf", config_name="kmeans_initialization", version_base="1.3")
def main(config: DictConfig) -> None:
    folder = new_folder(config, "kmeans-initialization")
    runs = measure(config)
    runs.to_csv(folder / "runs.csv", index=False)
    draw_figure(runs, config, folder / "study-kmeans.png")
    publish(folder, [result_table(runs)])


if __name__ == "__main__":
    main()
