"""Learning to pick subsets of digit images: a DPPLayer beside a network of equal size that scores items alone.

Only the digits 0 to 5 are wanted. One task takes one image of each, at random; the other takes them all, so that
there is no repulsion to learn. The models see the pixels and the chosen subsets, never the digits.
"""

import copy
import math
import time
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
from studies import markdown, new_folder, publish
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, one_hot
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset
from tqdm import tqdm

import torchdpp as td
from torchdpp.training.lightning import contained

TASKS = {"one_of_each": "One of each", "all_of_them": "All of them"}
INDEPENDENT, DPP = "Independent", "DPPLayer"
PIXELS, DIGITS, WANTED = 64, 10, 6
COLUMNS = {
    "nll": ("Negative log-likelihood", 1, 2),
    "right_picks": ("Right picks, %", 100, 1),
    "right_draws": ("Wholly right draws, %", 100, 1),
    "cpu_seconds": ("Training, CPU s", 1, 1),
}


class Sets(NamedTuple):
    """Padded sets of images (S, N, 64), with each image's digit, whether it is real, and whether it was chosen."""

    images: Tensor
    digits: Tensor
    mask: Tensor
    chosen: Tensor

    def counts(self, subsets: Tensor) -> Tensor:
        """How often each digit occurs in each subset, (S, 10)."""
        return (one_hot(self.digits, DIGITS) * subsets[..., None]).sum(dim=1)


def make_sets(images: Tensor, digits: Tensor, count: int, task: str, config: DictConfig) -> Sets:
    fewest, most = config.set_sizes
    items = torch.rand(count, len(images)).topk(most).indices
    mask = torch.arange(most) < torch.randint(fewest, most + 1, (count, 1))
    chosen = mask & (digits[items] < WANTED)
    if task == "one_of_each":
        lots = torch.rand(count, most) * mask
        beaten = (digits[items][:, :, None] == digits[items][:, None, :]) & (lots[:, :, None] < lots[:, None, :])
        chosen &= ~beaten.any(dim=-1)
    return Sets(images[items], digits[items], mask, chosen)


def splits(task: str, config: DictConfig) -> list[Sets]:
    """Sets for training, validation and the test, which share no image."""
    pixels, digits = map(torch.from_numpy, load_digits(return_X_y=True))
    parts = torch.randperm(len(digits)).tensor_split([1197, 1497])
    counts = config.training_sets, config.held_out_sets, config.held_out_sets
    return [
        make_sets(pixels[part].float() / 16, digits[part], count, task, config)
        for part, count in zip(parts, counts, strict=True)
    ]


def entropy(sets: Sets, task: str) -> float:
    """The negative log-likelihood under the rule that made the sets, which no model can beat on average."""
    rivals = sets.counts(sets.mask)[:, :WANTED].clamp_min(1)
    return rivals.log().sum(dim=1).mean().item() if task == "one_of_each" else 0.0


class Picker(pl.LightningModule):
    """A network of one hidden layer, trained by maximum likelihood. It ends at its best epoch by validation."""

    def __init__(self, hidden: int, outputs: int, config: DictConfig) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(PIXELS, hidden), nn.ReLU(), nn.Linear(hidden, outputs))
        self.learning_rate, self.best_loss, self.best_state = config.learning_rate, math.inf, self.state_dict()

    def log_prob(self, sets: Sets) -> Tensor:
        raise NotImplementedError

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return -self.log_prob(Sets(*batch)).mean()

    def validation_step(self, batch: list[Tensor]) -> None:
        if (loss := self.training_step(batch).item()) < self.best_loss:
            self.best_loss, self.best_state = loss, copy.deepcopy(self.state_dict())

    def on_fit_end(self) -> None:
        self.load_state_dict(self.best_state)

    def configure_optimizers(self) -> dict:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)
        return {
            "optimizer": optimizer,
            "lr_scheduler": torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_epochs),
        }


class DPPPicker(Picker):
    def __init__(self, config: DictConfig) -> None:
        super().__init__(config.hidden, 1 + config.embedding, config)
        self.layer = td.nn.DPPLayer()

    def forward(self, sets: Sets) -> td.LEnsemble:
        outputs = self.network(sets.images)
        return self.layer(outputs[..., 1:], log_quality=outputs[..., 0], mask=sets.mask)

    def log_prob(self, sets: Sets) -> Tensor:
        return self(sets).log_prob(sets.chosen)

    def draw(self, sets: Sets) -> Tensor:
        return self(sets).sample().bool()

    def ranking(self, sets: Sets, length: int) -> Tensor:
        return self(sets).greedy(length, pad=True).indices


class IndependentPicker(Picker):
    def __init__(self, config: DictConfig) -> None:
        parameters = (PIXELS + 1) * config.hidden + (config.hidden + 1) * (1 + config.embedding)
        super().__init__(math.ceil((parameters - 1) / (PIXELS + 2)), 1, config)

    def forward(self, sets: Sets) -> Tensor:
        return self.network(sets.images)[..., 0]

    def log_prob(self, sets: Sets) -> Tensor:
        losses = binary_cross_entropy_with_logits(self(sets), sets.chosen.float(), reduction="none")
        return -(losses * sets.mask).sum(dim=-1)

    def draw(self, sets: Sets) -> Tensor:
        return self(sets).sigmoid().bernoulli().bool() & sets.mask

    def ranking(self, sets: Sets, length: int) -> Tensor:
        return self(sets).masked_fill(~sets.mask, -torch.inf).topk(length).indices


def train(model: Picker, training: Sets, validation: Sets, config: DictConfig) -> None:
    batches = BatchSampler(RandomSampler(training.mask), config.batch_size, drop_last=False)
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    with contained():
        pl.Trainer(accelerator="cpu", max_epochs=config.epochs, num_sanity_val_steps=0, **quiet).fit(
            model,
            DataLoader(TensorDataset(*training), sampler=batches, batch_size=None),
            DataLoader([list(validation)], batch_size=None),
        )


@torch.no_grad()
def scores(model: DPPPicker | IndependentPicker, sets: Sets) -> dict[str, float]:
    """Subsets are compared by their digits, since any image of a digit serves as well as the chosen one."""
    wanted, sizes = sets.counts(sets.chosen), sets.chosen.sum(dim=1, keepdim=True)
    ranking = model.ranking(sets, int(sizes.max()))
    picks = (one_hot(ranking.clamp_min(0), sets.mask.shape[1]) * (torch.arange(sizes.max()) < sizes)[..., None]).sum(1)
    return {
        "nll": -model.log_prob(sets).mean().item(),
        "right_picks": (sets.counts(picks).minimum(wanted).sum() / sizes.sum()).item(),
        "right_draws": (sets.counts(model.draw(sets)) == wanted).all(dim=1).double().mean().item(),
    }


def measure(config: DictConfig) -> pd.DataFrame:
    """A row for each trained model. A seed sets the split of the images, the sets and the first weights."""
    rows = []
    for seed in tqdm(range(config.seed, config.seed + config.seeds), disable=None):
        for task in config.tasks:
            torch.manual_seed(seed)
            training, validation, test = splits(task, config)
            for name, model in ((INDEPENDENT, IndependentPicker(config)), (DPP, DPPPicker(config))):
                start = time.process_time()
                train(model, training, validation, config)
                row = {"task": TASKS[task], "model": name, "seed": seed, "cpu_seconds": time.process_time() - start}
                row |= {"parameters": sum(map(torch.numel, model.parameters())), "entropy": entropy(test, task)}
                rows.append(row | scores(model, test))
    return pd.DataFrame(rows)


def result_table(runs: pd.DataFrame) -> str:
    rows = []
    for (task, model), group in runs.groupby(["task", "model"], sort=False):
        row = {"Task": task, "Model": model, "Parameters": f"{group['parameters'].iloc[0]:,}"}
        for key, (title, scale, digits) in COLUMNS.items():
            row[title] = f"{scale * group[key].mean():.{digits}f} ± {scale * group[key].std():.{digits}f}"
        rows.append(row)
    floors = ", ".join(f"{value:.2f} ({task})" for task, value in runs.groupby("task")["entropy"].mean().items())
    return markdown(f"Means ± standard deviations over seeds. The rules' own entropies are {floors}:", rows)


def draw_figure(runs: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(10, 2.9), layout="constrained")
    tasks = list(runs["task"].unique())
    for axes, (key, (title, scale, _)) in zip(figure.subplots(1, 3), COLUMNS.items(), strict=False):
        for model, shift, color in ((INDEPENDENT, -0.2, "0.65"), (DPP, 0.2, "C0")):
            own = runs[runs["model"] == model]
            means = own.groupby("task")[key].mean()[tasks]
            axes.bar(np.arange(len(tasks)) + shift, scale * means, width=0.38, color=color, label=model)
            axes.plot(own["task"].map(tasks.index) + shift, scale * own[key], "k.", markersize=3)
        axes.set_xticks(range(len(tasks)), tasks)
        axes.set_title(f"{title} ({'lower' if key == 'nll' else 'higher'} is better)", fontsize=10)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=90)


@hydra.main(config_path="conf", config_name="subset_layer", version_base="1.3")
def main(config: DictConfig) -> None:
    folder = new_folder(config, "subset-layer")
    runs = measure(config)
    runs.to_csv(folder / "runs.csv", index=False)
    draw_figure(runs, folder / "study-layer.png")
    publish(folder, [result_table(runs)])


if __name__ == "__main__":
    main()
