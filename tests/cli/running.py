"""Running a command in the current folder, and reading what it wrote."""

import csv
import json
from pathlib import Path

from torchdpp.cli.main import main


def fits(*overrides, folder="out"):
    """The entries of result.json."""
    assert main(["fit", f"output_dir={folder}", *overrides]) == 0
    return json.loads(Path(folder, "result.json").read_text(encoding="utf-8"))["fits"]


def fit(*overrides, folder="out"):
    (entry,) = fits(*overrides, folder=folder)
    return entry


def sample(*overrides, file="samples.csv"):
    """The rows of a table, by the names of its columns."""
    assert main(["sample", "output_dir=draws", "overwrite=true", *overrides]) == 0
    with Path("draws", file).open(encoding="utf-8", newline="") as text:
        return list(csv.DictReader(text))
