"""The picture at the head of the performance page. It is drawn from the page's own tables, so the two cannot differ."""

import re
from pathlib import Path

from matplotlib.figure import Figure

from .page import read_part

# A label, and the group and the start of the rows that it stands for. Rows on other threads get a bar of their own.
HEADLINES = [
    ("A first draw from 5,000 items", "samplers", "L of 5,000 items, draws of 20: first |"),
    ("A later draw from them", "samplers", "L of 5,000 items, draws of 20: later"),
    ("A later draw from 100,000 rows of features", "samplers", "100,000 × 128 features, draws of 64: later"),
    (
        "A first draw of 20 from a kernel on 100,000 items",
        "kernel_draws",
        "100,000 items: a first draw of about 20 | scale g",
    ),
    ("Re-ranking 10,000 items by scores", "selection", "20 topics: 10,000"),
    ("Re-ranking 10,000 items with no scores", "selection", "Equal qualities: 10,000"),
    ("Picking under a kernel, at its worst", "selection", "Gaussian kernel, a sphere"),
    ("A coreset of 6,000 from 60,000", "coresets", "6,000 of 60,000 × 50 | pivoted"),
    ("Simulating a pattern of 1,000 points", "spatial", "Simulating 1 × 1,000"),
    ("Fitting a pattern", "spatial", "Fitting the caveolae"),
    ("A fit and its test of 199 simulations", "simulation", "A fit and 199 simulations, the caveolae"),
    ("The likelihood's bounds and their gradient", "bounds", "Value and gradient"),
    ("The layer in float32", "layer", "`log_prob` and gradient, 32 sets of 197 × 384 | float32 |"),
    ("The layer in float64, its default", "layer", "`log_prob` and gradient, 32 sets of 197 × 384 | float64"),
    ("Fetching a diverse minibatch", "minibatches", "Fetching 64 images | `projection`"),
    ("A step of exact MCMC", "chains", "The same | retrospective"),
]


def bars(text: str) -> list[tuple[str, str, float]]:
    """The label, the peer with the threads, and the times faster of each headline row whose peer was run."""
    found = []
    for label, group, start in HEADLINES:
        for row in re.findall(rf"^\| {re.escape(start)}.*", read_part(text, group), re.MULTILINE):
            _, _, threads, _, peer, ratio, *_ = (cell.strip() for cell in row.strip("|").split("|"))
            if ratio:
                words = f"{peer.rpartition(':')[0].replace('`', '')}; {threads} thread{'s' * (threads != '1')}"
                found.append((label, words, float(ratio.split()[0].replace(",", ""))))
    return found


def draw_summary(page: Path) -> None:
    if not (found := bars(page.read_text("utf-8"))):
        return
    labels, peers, ratios = zip(*found, strict=True)
    figure = Figure(figsize=(9, 0.34 * len(found) + 0.8), layout="constrained")
    axis, rows = figure.subplots(), range(len(found))
    colors = ["tab:blue" if ratio >= 1 else "tab:red" for ratio in ratios]
    axis.barh(rows, [ratio - 1 for ratio in ratios], left=1, color=colors, height=0.65)
    for row, peer, ratio in zip(rows, peers, ratios, strict=True):
        words = f"{ratio:,g}×  ({peer})"
        axis.annotate(words, (max(ratio, 1), row), (4, 0), textcoords="offset points", va="center", fontsize=9)
    axis.axvline(1, color="black", linewidth=0.8)
    axis.set(xscale="log", xlim=(min(0.1, *ratios), 1000 * max(ratios)), ylim=(len(found) - 0.4, -0.6))
    axis.set_xlabel("Times faster than the peer; red is slower")
    axis.set_xticks(ticks := [0.1, 1, 10, 100, 1000], [f"{tick:,g}" for tick in ticks])
    axis.set_yticks(rows, labels, fontsize=9)
    axis.minorticks_off()
    axis.spines[["top", "right"]].set_visible(False)
    (page.parent / "images").mkdir(exist_ok=True)
    figure.savefig(page.parent / "images" / "performance.png")
