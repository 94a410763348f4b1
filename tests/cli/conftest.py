from types import SimpleNamespace

import pytest

from ttgpu._cli.main import main


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command in a folder of its own."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = main(list(map(str, arguments)))
        return SimpleNamespace(code=code, **capsys.readouterr()._asdict())

    return run
