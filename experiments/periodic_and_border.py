"""The periodic method of simulation against the border one (Lavancier, Møller and Rubak, section 5.3, Figure 4b)."""

import math
import time
from pathlib import Path

import hydra
import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from studies import markdown, new_folder, publish
from torch import Tensor

import torchdpp as td

SQUARE = [(0, 1), (0, 1)]
COLORS = {"periodic": "tab:orange", "border": "tab:blue"}


def count_variances(model: td.spatial.StationaryDPP) -> dict[str, float]:
    """The count's variance ρ − ∬ C², on the torus and in the square. The range must be well under 1."""
    r = (torch.arange(4000, dtype=torch.float64) + 0.5) / 4000
    # The share of the square that a shift by r leaves in it, averaged over directions.
    overlap = 1 - (4 * r - r**2) / math.pi
    within = (model.kernel(r) ** 2 * overlap * 2 * math.pi * r).mean()
    return {"periodic": float(model.intensity * (1 - model.repulsiveness())), "border": float(model.intensity - within)}


def simulate(
    model: td.spatial.StationaryDPP, method: str, r: Tensor, count: int, generator: torch.Generator
) -> pd.DataFrame:
    """A row for each pattern: its size, the mean processor time of a draw, and L(r) − r at each distance."""
    # The first call also loads the compiled loops.
    model.sample_points(1, SQUARE, method, generator)
    start = time.process_time()
    patterns = model.sample_points(count, SQUARE, method, generator)
    seconds = (time.process_time() - start) / count
    curves = torch.stack([td.spatial.l_function(pattern, SQUARE, r) - r for pattern in patterns])
    runs = pd.DataFrame({"method": method, "points": map(len, patterns), "seconds": seconds})
    return runs.join(pd.DataFrame(curves.numpy(), columns=[f"L-r at {value:.6g}" for value in r]))


def curves(runs: pd.DataFrame, name: str, method: str) -> np.ndarray:
    """L(r) − r for each pattern that has an estimate, which takes two points."""
    return runs[(runs["model"] == name) & (runs["method"] == method)].filter(like="L-r").dropna().to_numpy()


def theory(model: td.spatial.StationaryDPP, r: Tensor) -> np.ndarray:
    return ((model.k_function(r) / math.pi).sqrt() - r).numpy()


def count_table(runs: pd.DataFrame, models: dict[str, td.spatial.StationaryDPP]) -> str:
    rows = []
    for (name, method), group in runs.groupby(["model", "method"], sort=False):
        points = group["points"]
        rows.append(
            {
                "Model": name,
                "Method": method,
                "Mean count": f"{points.mean():.2f} ± {points.sem():.2f}",
                "Variance": f"{points.var():.1f} ± {points.var() * math.sqrt(2 / (len(points) - 1)):.1f}",
                "In theory": f"{count_variances(models[name])[method]:.1f}",
                "ms a pattern": f"{1e3 * group['seconds'].mean():.1f}",
            }
        )
    return markdown("Counts, with standard errors:", rows)


def curve_table(runs: pd.DataFrame, models: dict[str, td.spatial.StationaryDPP], r: Tensor) -> str:
    rows = []
    for name, model in models.items():
        periodic, border = (curves(runs, name, method) for method in COLORS)
        difference = np.abs(periodic.mean(axis=0) - border.mean(axis=0))
        error = np.sqrt(sum(each.var(axis=0, ddof=1) / len(each) for each in (periodic, border)))
        periodic_band, border_band = (np.quantile(each, [0.025, 0.975], axis=0) for each in (periodic, border))
        rows.append(
            {
                "Model": name,
                "Depth of the theory's dip": f"{-theory(model, r).min():.4f}",
                "Between the means": f"{difference.max():.5f}",
                "In standard errors": f"{(difference[error > 0] / error[error > 0]).max(initial=0):.1f}",
                "Between the quantiles": f"{np.abs(periodic_band - border_band).max():.5f}",
            }
        )
    return markdown("The largest differences over r between the methods' L(r) − r:", rows)


def draw_figure(runs: pd.DataFrame, models: dict[str, td.spatial.StationaryDPP], r: Tensor, path: Path) -> None:
    figure = Figure(figsize=(1 + 4 * len(models), 3.6), layout="constrained")
    (panels,) = figure.subplots(1, len(models), sharey=True, squeeze=False)
    for axes, (name, model) in zip(panels, models.items(), strict=True):
        for (method, color), width in zip(COLORS.items(), (3, 1.2), strict=True):
            values = curves(runs, name, method)
            axes.plot(r, values.mean(axis=0), color=color, linewidth=width, label=method)
            axes.plot(r, np.quantile(values, [0.025, 0.975], axis=0).T, color=color, linewidth=0.8)
        axes.plot(r, theory(model, r), "k--", linewidth=1, label="theory")
        axes.set(title=f"{name}, α = {model.alpha.item():.3g}", xlabel="r")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("L(r) − r: mean, 2.5% and 97.5%")
    panels[0].legend(frameon=False, loc="lower right")
    figure.savefig(path, dpi=90)


@hydra.main(config_path="conf", config_name="periodic_and_border", version_base="1.3")
def main(config: DictConfig) -> None:
    if config.replicates < 2:
        raise ValueError(f"replicates must be at least 2, not {config.replicates}")
    models = {
        name: getattr(td.spatial, name)(config.intensity, **values).requires_grad_(False)
        for name, values in config.models.items()
    }
    folder, generator = new_folder(config, "periodic-and-border"), torch.Generator().manual_seed(config.seed)
    r = torch.linspace(0, config.largest_distance, config.distances + 1, dtype=torch.float64)[1:]
    runs = pd.concat(
        simulate(model, method, r, config.replicates, generator).assign(model=name)
        for name, model in models.items()
        for method in COLORS
    )
    runs.to_csv(folder / "runs.csv", index=False)
    draw_figure(runs, models, r, folder / "study-border.png")
    publish(folder, [count_table(runs, models), curve_table(runs, models, r)])


if __name__ == "__main__":
    main()
