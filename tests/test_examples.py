import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

EXAMPLES = sorted(Path(__file__).parents[1].glob("examples/*.py"))


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.name)
def test_an_example_runs_at_a_small_size(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script))["main"](quick=True)
    plt.close("all")
    printed = capsys.readouterr().out
    assert printed or list(tmp_path.glob("*.png"))
    assert "nan" not in printed.split()
    if script.stem == "place_the_surface":
        gains = [float(gain) for gain in re.findall(r"gain (\S+) dBm", printed)]
        assert gains[-1] > gains[0] + 0.5
