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


def write(name, header, rows):
    Path(name).write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]), encoding="utf-8")


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
