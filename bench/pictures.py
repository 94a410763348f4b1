"""Draws the manual's pictures again, by running its examples."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page: Path, language: str) -> list[str]:
    pattern = rf"^```{language}\n(.*?)^```"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def pictures(page: Path) -> list[Path]:
    """Those that the page shows, and its examples draw."""
    shown = re.findall(r"!\[.*?\]\((.*?)\)", page.read_text(encoding="utf-8"))
    code = "".join(blocks(page, "python"))
    return [page.parent / name for name in shown if f'"{Path(name).name}"' in code]


def main() -> None:
    for page in filter(pictures, PAGES):
        with tempfile.TemporaryDirectory() as folder:
            script = "\n".join(blocks(page, "python"))
            subprocess.run([sys.executable, "-c", script], cwd=folder, check=True)
            for picture in pictures(page):
                shutil.copy(Path(folder, picture.name), picture)


if __name__ == "__main__":
    main()
