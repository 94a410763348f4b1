"""The examples in the manual run, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from ttgpu._cli.arguments import parser

ROOT = Path(__file__).parents[1]
pages = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pages
def test_the_examples_run(page, tmp_path):
    """Python blocks run as one script. Then `console` commands run on the files that it wrote."""
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    subprocess.run([sys.executable, "example.py"], cwd=tmp_path, check=True)
    for command in re.findall(r"^\$ (ttgpu .*)", "".join(blocks(page, "console")), re.MULTILINE):
        subprocess.run([sys.executable, "-m", *shlex.split(command)], cwd=tmp_path, check=True)
    for command in re.findall(r"^ttgpu (.*)", "".join(blocks(page, "sh")), re.MULTILINE):
        parser().parse_args(shlex.split(command, comments=True))


@pages
def test_the_links_resolve(page):
    for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
