import shlex

import pytest

from isacjax.cli.main import main
from tests import oracle
from tests.io import writers


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    writers.npz("case.npz", oracle.random_links() | writers.LIMITS)

    def run(command):
        try:
            code = main(shlex.split(command))
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run
