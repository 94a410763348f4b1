"""`help()` on each public name gives its arguments, and an example that runs."""

import doctest
import inspect
import re

import pytest

import ttgpu
from ttgpu import gallery

PUBLIC = {name: getattr(ttgpu, name) for name in ttgpu.__all__ if name != "gallery"}
PUBLIC |= {
    name: function
    for name, function in inspect.getmembers(gallery, inspect.isfunction)
    if function.__module__ == gallery.__name__ and not name.startswith("_")
}
WITHOUT_ARGUMENTS = ("ConvergenceWarning", "DeviceFallbackWarning", "Status")


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TTGPU_REQUIRE_GPU", raising=False)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in WITHOUT_ARGUMENTS])
def test_every_argument_is_described(name):
    words = set(re.findall(r"\w+", PUBLIC[name].__doc__.partition("Examples")[0]))
    assert {a for a in inspect.signature(PUBLIC[name]).parameters if a[0] != "_"} <= words
