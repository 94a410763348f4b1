"""The examples in the manual run, and its links lead somewhere."""

import inspect
import re
import runpy
import shlex
import subprocess
import sys

import pytest

from bench.pictures import PAGES, blocks, pictures
from tests.backends import needs
from ttgpu._cli.arguments import parser
from ttgpu._cli.main import main
from ttgpu._driver import methods
from ttgpu._driver.run import solved

pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pages
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_examples_run(page, tmp_path, monkeypatch):
    """Python blocks run as one script. Then `console` commands run on the files that it wrote."""
    script = "\n".join(blocks(page, "python"))
    if "import torch" in script:
        needs("torch")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(methods, "METHODS", methods.METHODS)  # The map of the code replaces them.
    (tmp_path / "example.py").write_text(script, encoding="utf-8")
    if "__main__" in script:  # It starts processes.
        subprocess.run([sys.executable, "example.py"], check=True)
    else:
        runpy.run_path("example.py")
    if pictures(page):
        sys.modules["matplotlib.pyplot"].close("all")
    assert all((tmp_path / picture.name).exists() for picture in pictures(page))
    for command in re.findall(r"^\$ ttgpu (.*)", "".join(blocks(page, "console")), re.MULTILINE):
        assert main(shlex.split(command)) == 0
    for command in re.findall(r"^ttgpu (.*)", "".join(blocks(page, "sh")), re.MULTILINE):
        parser().parse_args(shlex.split(command, comments=True))


@pages
def test_the_links_resolve(page):
    links = re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    for name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_map_of_the_code_shows_the_real_way_of_a_solve():
    [page] = (page for page in PAGES if page.name == "code.md")
    assert blocks(page, "py") == [inspect.getsource(solved)]
