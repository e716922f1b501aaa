"""The parts of a Markdown page that the benchmarks write: those between a pair of comments."""

import re
from pathlib import Path

_END = "<!-- end -->"


def _start(name: str) -> str:
    return f"<!-- benchmark: {name} -->"


def read_part(text: str, name: str) -> str:
    return text.partition(_start(name))[2].partition(_END)[0]


def write_part(page: Path, name: str, text: str) -> None:
    start, end = _start(name), _END
    pattern = f"{re.escape(start)}.*?{end}"
    whole, count = re.subn(pattern, lambda _: f"{start}\n{text}\n{end}", page.read_text("utf-8"), flags=re.DOTALL)
    if count != 1:
        raise ValueError(f"{page} must have one part between {start} and {end}")
    page.write_text(whole, "utf-8")
