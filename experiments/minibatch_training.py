"""Training a classifier of digits on shuffled, stratified and DPP batches: gradient variance, accuracy and time."""

import copy
import itertools
import shutil
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import hydra
import numpy as np
import pandas as pd
import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from studies import markdown, new_folder, publish
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, one_hot
from torch.utils.data import BatchSampler, DataLoader, TensorDataset, WeightedRandomSampler
from tqdm import tqdm

import torchdpp as td
from torchdpp.training.lightning import contained

DATA = {"digits": "Digits", "imbalanced": "Imbalanced digits"}
BATCHES = {
    "shuffled": "Shuffled",
    "stratified": "Stratified",
    "projection": "DPP, default",
    "fixed_size": "k-DPP",
    "l_ensemble": "L-ensemble, thinning",
    "fixed_size_unweighted": "k-DPP, no weights",
    "balanced": "Class-balanced",
}
COLORS = dict(zip(BATCHES, ("k", "0.6", "C0", "C1", "C2", "C3", "C4"), strict=True))
# Their gradients aim at another loss, so their variances do not compare.
REBALANCING = ("fixed_size_unweighted", "balanced")
DIGITS, FIRST_RARE = 10, 5


class Images(NamedTuple):
    pixels: Tensor
    digits: Tensor


def split(data: str, config: DictConfig, seed: int) -> tuple[Images, Images]:
    """Training images in whole batches, and test images, of which none is cut."""
    pixels, digits = map(torch.from_numpy, load_digits(return_X_y=True))
    training, test = train_test_split(np.arange(len(digits)), test_size=0.3, stratify=digits, random_state=seed)
    shares = class_shares(data, config)
    kept = np.zeros(len(training), dtype=bool)
    for digit, share in enumerate(shares.tolist()):
        own = np.flatnonzero(digits[training] == digit)
        kept[own[: round(share * len(own))]] = True
    training = training[kept][: kept.sum() // config.batch_size * config.batch_size]
    return Images(pixels[training].float() / 16, digits[training]), Images(pixels[test].float() / 16, digits[test])


def class_shares(data: str, config: DictConfig) -> Tensor:
    """The share of each digit's images that is kept for training."""
    return torch.where(torch.arange(DIGITS) < FIRST_RARE, 1.0, config.rare_share if data == "imbalanced" else 1.0)


class Dealt:
    """Each epoch deals every item once, stratum by stratum, round the batches. One stratum is a plain shuffle."""

    def __init__(self, strata: Tensor, batch_size: int, seed: int) -> None:
        self.strata, self.batch_size, self.rng = strata.numpy(), batch_size, np.random.default_rng(seed)

    def __len__(self) -> int:
        return len(self.strata) // self.batch_size

    def __iter__(self) -> Iterator[list[int]]:
        order = np.lexsort((self.rng.random(len(self.strata)), self.rng.permutation(DIGITS)[self.strata]))
        yield from self.rng.permutation(order.reshape(self.batch_size, -1).T).tolist()


def batches_of(kind: str, images: Images, batch_size: int, seed: int) -> tuple[Iterable[list[int]], Tensor]:
    """A batch sampler, and each item's weight in the loss of a batch."""
    equal = torch.full((len(images.digits),), 1 / batch_size)
    if kind in ("shuffled", "stratified"):
        return Dealt(images.digits * (kind == "stratified"), batch_size, seed), equal
    if kind == "balanced":
        odds, generator = 1 / images.digits.bincount()[images.digits], torch.Generator().manual_seed(seed)
        return BatchSampler(WeightedRandomSampler(odds, len(odds), generator=generator), batch_size, False), equal
    design, method = kind.removesuffix("_unweighted"), "thinning" if kind == "l_ensemble" else "auto"
    sampler = td.DPPBatchSampler(images.pixels, batch_size, images.digits, design=design, method=method, seed=seed)
    return sampler, equal if kind in ("projection", *REBALANCING) else sampler.weights.float()


def clocks() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


class Classifier(pl.LightningModule):
    """A network of one hidden layer. It keeps a copy of itself after each epoch, to be scored off the clock."""

    def __init__(self, config: DictConfig) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(64, config.hidden), nn.ReLU(), nn.Linear(config.hidden, DIGITS))
        self.learning_rate = config.learning_rate
        self.history: list[tuple[nn.Sequential, np.ndarray]] = []

    def training_step(self, batch: list[Tensor]) -> Tensor:
        pixels, digits, weights = batch
        return weights @ cross_entropy(self.network(pixels), digits, reduction="none")

    def on_train_epoch_end(self) -> None:
        self.history.append((copy.deepcopy(self.network), clocks()))

    on_train_start = on_train_epoch_end

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), self.learning_rate)


@torch.no_grad()
def item_gradients(network: nn.Sequential, images: Images) -> Tensor:
    """The gradient of each image's loss, (N, parameters)."""
    hidden = network[:2](images.pixels)
    outer = network[2](hidden).softmax(dim=1) - one_hot(images.digits, DIGITS)
    inner = outer @ network[2].weight * (hidden > 0)
    parts = inner[:, :, None] * images.pixels[:, None], inner, outer[:, :, None] * hidden[:, None], outer
    return torch.cat([part.flatten(1) for part in parts], dim=1)


def relative_variance(gradients: Tensor, draws: list[list[int]], weights: Tensor, batch_size: int) -> float:
    """The batches' mean squared error in the gradient, over the exact one of shuffled batches."""
    mean, items = gradients.mean(dim=0), len(gradients)
    errors = torch.stack([weights[draw] @ gradients[draw] - mean for draw in map(torch.tensor, draws)])
    shuffled = (gradients - mean).square().sum() / items * (items - batch_size) / (batch_size * (items - 1))
    return (errors.square().sum(dim=1).mean() / shuffled).item()


@torch.no_grad()
def scores(network: nn.Sequential, training: Images, test: Images, shares: Tensor) -> dict[str, float]:
    """Accuracy weighs the digits as the training set does, and balanced accuracy weighs them alike."""
    right = (network(test.pixels).argmax(dim=1) == test.digits).float()
    recall = test.digits.bincount(right) / test.digits.bincount()
    return {
        "loss": cross_entropy(network(training.pixels), training.digits).item(),
        "accuracy": np.average(right, weights=shares[test.digits]).item(),
        "balanced": recall.mean().item(),
    }


def train(kind: str, images: Images, config: DictConfig, seed: int, epochs: int) -> tuple[list, list, Tensor]:
    """Each epoch's network with the seconds so far, the sampler's set-up included; further batches; the weights."""
    torch.manual_seed(seed)
    model, start = Classifier(config), clocks()
    sampler, weights = batches_of(kind, images, config.batch_size, seed)
    set_up, dataset = clocks() - start, TensorDataset(*images, weights)
    is_dpp = isinstance(sampler, td.DPPBatchSampler)
    loader = td.DPPDataLoader(dataset, sampler) if is_dpp else DataLoader(dataset, batch_sampler=sampler)
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    with contained():
        pl.Trainer(accelerator="cpu", max_epochs=epochs, **quiet).fit(model, loader)
    history = [(network, set_up + now - model.history[0][1]) for network, now in model.history]
    draws = itertools.islice(itertools.chain.from_iterable(itertools.repeat(sampler)), config.variance_batches)
    return history, list(draws), weights


def measure(config: DictConfig) -> pd.DataFrame:
    """A row for each epoch of each run. Runs of one seed share the split and the first weights."""
    rows = []
    for kind in config.batches:
        # Keeps imports and compilation out of the times.
        train(kind, split(config.data[-1], config, config.seed)[0], config, config.seed, epochs=1)
    for seed, data in tqdm(
        [*itertools.product(range(config.seed, config.seed + config.seeds), config.data)], disable=None
    ):
        training, test = split(data, config, seed)
        for kind in config.batches:
            history, draws, weights = train(kind, training, config, seed, config.epochs)
            for epoch, (network, (wall, cpu)) in enumerate(history):
                row = {"data": data, "batches": kind, "seed": seed, "epoch": epoch, "variance": np.nan}
                if epoch % config.variance_every == 0 and kind not in REBALANCING:
                    gradients = item_gradients(network, training)
                    row["variance"] = relative_variance(gradients, draws, weights, config.batch_size)
                row |= scores(network, training, test, class_shares(data, config))
                rows.append(row | {"wall_seconds": wall, "cpu_seconds": cpu})
    return pd.DataFrame(rows)


def with_error(values: pd.Series, digits: int) -> str:
    return "" if values.isna().all() else f"{values.mean():.{digits}f} ± {values.sem():.{digits}f}"


def result_table(runs: pd.DataFrame, data: str) -> str:
    rows, runs = [], runs[runs["data"] == data]
    epochs, measured = runs["epoch"].max(), runs.dropna()["epoch"].max()
    for kind, group in runs.groupby("batches", sort=False):
        last = group[group["epoch"] == epochs]
        rows.append(
            {
                "Batches": BATCHES[kind],
                "Variance at the start": with_error(group[group["epoch"] == 0]["variance"], 2),
                "Variance at the end": with_error(group[group["epoch"] == measured]["variance"], 2),
                "Training loss": with_error(last["loss"], 3),
                "Accuracy, %": with_error(100 * last["accuracy"], 1),
                "Balanced, %": with_error(100 * last["balanced"], 1),
                "Wall s": f"{last['wall_seconds'].median():.2f}",
                "CPU s": f"{last['cpu_seconds'].median():.2f}",
            }
        )
    title = f"{DATA[data]}, after {epochs} epochs. Means ± standard errors over {runs['seed'].nunique()} seeds"
    return markdown(f"{title}; times are medians:", rows)


def draw_figure(runs: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(12, 2.7 * runs["data"].nunique() + 0.4), layout="constrained")
    grid = figure.subplots(runs["data"].nunique(), 4, squeeze=False)
    curves = {"variance": "Gradient variance / shuffled", "accuracy": "Accuracy", "balanced": "Balanced accuracy"}
    for (*panels, times), (data, own) in zip(grid, runs.groupby("data", sort=False), strict=True):
        for at, (kind, group) in enumerate(own.groupby("batches", sort=False)):
            for axes, key in zip(panels, curves, strict=True):
                # Before the first epoch, accuracy is chance and would flatten the curves.
                shown = group if key == "variance" else group[group["epoch"] > 0]
                curve = shown.groupby("epoch")[key].agg(["mean", "sem"]).dropna(subset="mean")
                axes.plot(curve["mean"], color=COLORS[kind], label=BATCHES[kind], linewidth=1.2)
                low, high = curve["mean"] - curve["sem"], curve["mean"] + curve["sem"]
                axes.fill_between(curve.index, low, high, color=COLORS[kind], alpha=0.15, linewidth=0)
            last = group[group["epoch"] == group["epoch"].max()]
            times.barh(at, last["wall_seconds"].median(), color=COLORS[kind], alpha=0.6)
            times.plot(last["cpu_seconds"].median(), at, "kd", markersize=5)
        for axes, title in zip(panels, curves.values(), strict=True):
            axes.set_title(title, fontsize=10)
            axes.set_xlabel("epoch")
            axes.locator_params("x", integer=True, nbins=5)
        panels[0].set(ylabel=DATA[data], ylim=(0, None))
        times.set(yticks=[], xlabel="seconds")
        times.set_title("Wall time (bars) and CPU time (♦)", fontsize=10)
        times.invert_yaxis()
    figure.legend(*grid[0, 1].get_legend_handles_labels(), loc="outside lower center", ncols=7, frameon=False)
    figure.savefig(path, dpi=80)


@hydra.main(config_path="conf", config_name="minibatch_training", version_base="1.3")
def main(config: DictConfig) -> None:
    folder = new_folder(config, "minibatch-training")
    runs = measure(config)
    runs.to_csv(folder / "runs.csv", index=False)
    draw_figure(runs, folder / "study-minibatches.png")
    if config.figure is not None:
        shutil.copyfile(folder / "study-minibatches.png", config.figure)
    publish(folder, [result_table(runs, data) for data in config.data])


if __name__ == "__main__":
    main()
