"""Builds the manual as a site in build/site, with Zensical. It fails on any warning or dead link."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

from api_reference import ROOT, api_pages

HERE, BUILD = Path(__file__).parent, ROOT / "build"


def main() -> int:
    source = BUILD / "docs"
    shutil.rmtree(source, ignore_errors=True)
    shutil.copytree(ROOT / "docs", source)
    shutil.copy(HERE / "site.css", source)
    (source / "api").mkdir()
    reference = {f"api/{name}": text for name, text in api_pages().items()}
    home = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    for name, text in {"index.md": home, **reference}.items():
        (source / name).write_text(text, encoding="utf-8")
    config = BUILD / "mkdocs.yml"
    config.write_text(f"{(HERE / 'site.yml').read_text('utf-8')}  - API: {json.dumps(list(reference))}\n", "utf-8")
    command = [sys.executable, "-m", "zensical", "build", "--clean", "--strict", "--config-file", str(config)]
    built = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    print(built.stdout, end="")
    # Strict mode knows only links. What the plugins say of docstrings is just printed, after their name.
    if built.returncode or re.search(r"^\w*(griffe|mkdocs)\w*:", built.stdout, re.MULTILINE):
        return 1
    print("To read it, with search: python -m http.server --directory build/site")
    return 0


if __name__ == "__main__":
    sys.exit(main())
