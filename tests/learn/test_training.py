import shutil

import jax
import numpy as np
import pytest

import isacjax as ij
from isacjax.cli.main import main
from isacjax.learn import training
from tests import oracle
from tests.learn import SAMPLES

SETTINGS = {"steps": 40, "batch_size": 4, "learning_rate": 0.01, "validation": 0.25}


def problems(count=16, **limits):
    members = [
        oracle.random_problem(seed, elements=4, antennas=2, **limits) for seed in range(count)
    ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *members)


def train(**changes):
    init = ij.learn.load_model(SAMPLES / "model-v1.npz")
    return ij.learn.train(problems(), **SETTINGS | {"init": init} | changes)


def interrupt_at(monkeypatch, step):
    update = training._update

    def interrupted(plan, weights, number, *batch):
        if number == step:
            raise KeyboardInterrupt
        return update(plan, weights, number, *batch)

    monkeypatch.setattr(training, "_update", interrupted)


def test_imitation_learns_and_a_resumed_run_ends_as_an_undisturbed_one(tmp_path, monkeypatch):
    whole = train()
    assert whole.validation_loss[-1] < whole.validation_loss[0]
    with monkeypatch.context() as patch:
        interrupt_at(patch, 17)
        with pytest.raises(KeyboardInterrupt):
            train(checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match="another run: its steps is 40, not 41"):
        train(checkpoint=tmp_path / "run.npz", steps=41)
    # A run that began again would pass step 16, or solve for its labels.
    interrupt_at(monkeypatch, 16)
    monkeypatch.setattr(training, "_label", None)
    resumed = train(checkpoint=tmp_path / "run.npz")
    np.testing.assert_equal(jax.device_get(jax.tree.leaves(resumed)), jax.tree.leaves(whole))


def test_the_stored_checkpoint_resumes(tmp_path, monkeypatch):
    shutil.copy(SAMPLES / "checkpoint-v1.npz", tmp_path / "run.npz")
    interrupt_at(monkeypatch, 16)
    resumed = train(checkpoint=tmp_path / "run.npz")
    assert resumed.steps.tolist() == list(range(4, 41, 4))
    assert resumed.validation_loss[-1] < resumed.validation_loss[0]


def test_the_loss_through_the_layer_falls():
    trained = train(loss="unsupervised", steps=20)
    assert trained.validation_loss.min() < 0.9 * trained.validation_loss[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loss": "imitaton"}, "Did you mean 'imitation'"),
        ({"steps": 0}, "steps must be"),
        ({"validation": 1}, "validation must be"),
        ({"learning_rate": -1}, "learning_rate must be"),
        ({"problems": oracle.random_problem()}, "problems must be a batch"),
        ({"problems": problems(2, phase_bits=1)}, "phase_bits"),
        ({"checkpoint": SAMPLES / "model-v1.npz"}, "holds an isacjax warm start"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        ij.learn.train(**{"problems": problems(2)} | changes)


def test_the_command_writes_a_model_and_will_not_replace_it(tmp_path, capsys):
    out = tmp_path / "model.npz"
    command = f"train --out {out} --elements 4 --antennas 2 --users 2 --draws 8 --steps 40".split()
    command += ["--batch-size=4", "--learning-rate=0.01", f"--init={SAMPLES / 'model-v1.npz'}"]
    assert main(command) == 0
    assert ij.learn.load_model(out).users == 2
    assert [path.name for path in tmp_path.iterdir()] == ["model.npz"]
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err
