"""Runs pages of the manual, writes what they print into their output blocks, and keeps the pictures that they draw."""

import argparse
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=Path, metavar="PAGE", help="such as docs/tutorials/baskets.md")
    pages = parser.parse_args().pages
    sys.path.insert(0, str(ROOT / "tests"))
    from manual.pages import run_apart

    for page in pages:
        run = run_apart(page.resolve())
        page.write_text(run.text, encoding="utf-8")
        for path, picture in run.pictures.items():
            path.write_bytes(picture)
        print(f"{page}: wrote", ", ".join(["its output", *(path.name for path in run.pictures)]))


if __name__ == "__main__":
    main()
