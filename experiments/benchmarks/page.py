"""The parts of a Markdown page that the benchmarks write: those between a pair of comments."""

import re
from pathlib import Path


def write_part(page: Path, name: str, text: str) -> None:
    start, end = f"<!-- benchmark: {name} -->", "<!-- end -->"
    pattern = f"{re.escape(start)}.*?{end}"
    whole, count = re.subn(pattern, lambda _: f"{start}\n{text}\n{end}", page.read_text("utf-8"), flags=re.DOTALL)
    if count != 1:
        raise ValueError(f"{page} must have one part between {start} and {end}")
    page.write_text(whole, "utf-8")
