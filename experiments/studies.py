"""What the studies share: a folder for each run, and Markdown tables."""

from datetime import datetime
from pathlib import Path

import pandas as pd
from omegaconf import DictConfig, OmegaConf


def new_folder(config: DictConfig, study: str) -> Path:
    """A folder that did not exist before, holding the run's settings."""
    folder = Path(config.output_root) / f"{study}-{datetime.now():%Y-%m-%d_%H-%M-%S_%f}"
    folder.mkdir(parents=True)
    OmegaConf.save(config, folder / "config.yaml", resolve=True)
    return folder


def markdown(title: str, rows: list[dict[str, str]]) -> str:
    """A titled table, with the rows' keys as its header."""
    table = pd.DataFrame(rows).fillna("")
    lines = [f"| {' | '.join(cells)} |" for cells in [table.columns, *table.to_numpy()]]
    return "\n".join([title, "", lines[0], "|---" * len(table.columns) + "|", *lines[1:]])


def publish(folder: Path, tables: list[str]) -> None:
    text = "\n\n".join(tables) + "\n"
    (folder / "tables.md").write_text(text, encoding="utf-8")
    print(f"{text}\nWrote {folder}")
