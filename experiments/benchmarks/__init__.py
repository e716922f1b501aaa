"""torchdpp beside its peers. ``python -m experiments.benchmarks`` runs them all and writes docs/performance.md."""

from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
# Each is a module whose ``run`` yields records, and a part of the page.
GROUPS = (
    "samplers",
    "small",
    "kernel_draws",
    "selection",
    "coresets",
    "spatial",
    "simulation",
    "large_patterns",
    "bounds",
    "fourier",
    "catalogue",
    "second_order",
    "chains",
    "minibatches",
    "layer",
    "baskets",
    "fits",
    "growth",
    "growth_in_windows",
    "growth_of_items",
)
