"""examples/train_gpu.py: checkpoints, resuming and two processes."""

import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from helpers import ENVIRONMENT, ROOT, events, example, python

import torchcnl

SCRIPT = ROOT / "examples/train_gpu.py"
FLAGS = [
    "--batch",
    "2",
    "--steps",
    "120",
    "--draws",
    "2",
    "--checkpoint-every",
    "10",
    "--device",
    "cpu",
]
TORCHRUN = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
TORCHRUN += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]


def train(*flags):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["train_gpu.py", *map(str, flags)])
        example("train_gpu")["main"]()


def checkpoint(folder):
    return torch.load(folder / "checkpoint.pt", weights_only=True)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    train(*FLAGS, "--out", folder)
    return folder


def test_it_finds_the_noise_and_logs(unbroken):
    assert events(unbroken).Scalars("noise_std")[-1].value == pytest.approx(0.1 / 50**0.5, rel=0.15)
    state = checkpoint(unbroken)
    assert (state["format_version"], state["step"]) == (2, 120)
    log = events(unbroken)
    assert log.Scalars("rank")[-1].value == 20 and log.Scalars("loss")[0].step == 0
    assert [image.step for image in log.Images("density")] == [0, 120]
    assert [event.value for event in log.Scalars("reliable")] == [0, 1]


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT, signal.SIGTERM])
def test_a_stopped_run_resumes_to_the_same_parameters(how, unbroken, tmp_path):
    command = [sys.executable, SCRIPT, *FLAGS, "--out", tmp_path]
    with subprocess.Popen(command, env=ENVIRONMENT, stdout=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (tmp_path / "checkpoint.pt").exists():
            time.sleep(0.002)
        process.send_signal(how)
        said = process.stdout.read()
    if how != signal.SIGKILL:
        assert process.returncode == 0 and f"steps 1 to {checkpoint(tmp_path)['step']} " in said
    assert checkpoint(tmp_path)["step"] < 120
    train(*FLAGS, "--out", tmp_path)
    torch.testing.assert_close(
        checkpoint(tmp_path)["model"], checkpoint(unbroken)["model"], rtol=0, atol=0
    )


def test_other_settings_do_not_overwrite_a_run(unbroken):
    with pytest.raises(SystemExit, match="another seed"):
        train(*FLAGS, "--out", unbroken, "--seed", 1)


@pytest.mark.parametrize("loss", ["spectrum", "sampled"])
def test_a_files_rows_are_centred_and_the_values_exported(tmp_path, rng, loss):
    np.save(tmp_path / "X.npy", 1e8 + 3 * rng.normal(size=(60, 20)))
    flags = "--file", tmp_path / "X.npy", "--model", "cw", "--loss", loss, "--out", tmp_path
    train(*flags, "--steps", 50)
    model, saved = torchcnl.CW(20, 59, torch.ones(1, 20)), checkpoint(tmp_path)
    model.load_state_dict(saved["model"])
    (values,) = np.load(tmp_path / "values.npy")
    assert values.mean() == pytest.approx(9, rel=0.15) and (np.diff(values) <= 0).all()
    assert values.mean() == pytest.approx(model.b.mean().item() * saved["unit"].item(), rel=1e-4)


def test_a_run_that_began_without_centring_goes_on_so(tmp_path, rng):
    np.save(tmp_path / "X.npy", 50 + rng.normal(size=(60, 20)))
    flags = "--file", tmp_path / "X.npy", "--model", "cw", "--out", tmp_path
    train(*flags, "--steps", 1)
    del (saved := checkpoint(tmp_path))["settings"]["center"]
    torch.save(saved, tmp_path / "checkpoint.pt")
    train(*flags, "--steps", 2)
    assert checkpoint(tmp_path)["settings"]["center"] is False


def test_more_steps_continue_a_run(unbroken, tmp_path, capsys):
    train(*FLAGS, "--out", tmp_path, "--steps", 100)
    train(*FLAGS, "--out", tmp_path)
    assert "steps 101 to 120" in (out := capsys.readouterr().out) and "ranks: 20 20" in out
    torch.testing.assert_close(checkpoint(tmp_path)["model"], checkpoint(unbroken)["model"])
    with pytest.raises(SystemExit, match="can only be raised"):
        train(*FLAGS, "--out", tmp_path, "--steps", 110)


@pytest.mark.parametrize("kind", ["spn", "cw"])
def test_a_version_1_checkpoint_resumes_to_the_run_that_it_began(kind, tmp_path):
    shutil.copy(ROOT / f"tests/data/v1/{kind}-step20.pt", tmp_path / "checkpoint.pt")
    flags = f"--model {kind} --shape 20 10 --rank 3 --steps 40 --device cpu"
    train(*flags.split(), "--out", tmp_path)
    expected = torch.load(ROOT / f"tests/data/v1/{kind}-step40.pt", weights_only=True)
    torch.testing.assert_close(checkpoint(tmp_path)["model"], expected["model"], atol=2e-4, rtol=0)


@pytest.mark.parametrize("kind", ["spn", "cw"])
def test_a_version_2_checkpoint_resumes_from_its_step_and_parameters(kind, tmp_path, capsys):
    shutil.copy(ROOT / f"tests/data/v2/{kind}-step20.pt", tmp_path / "checkpoint.pt")
    flags = [*f"--model {kind} --shape 40 20 --rank 3 --device cpu --out".split(), tmp_path]
    before = checkpoint(tmp_path)["model"]
    train(*flags, "--steps", 21)
    assert "steps 21 to 21" in capsys.readouterr().out
    torch.testing.assert_close(checkpoint(tmp_path)["model"], before, atol=0.015, rtol=0)
    if kind == "spn":
        train(*flags, "--steps", 400)
        assert "ranks: 3\n" in capsys.readouterr().out


def test_two_gloo_ranks_share_the_draws_of_one_process(tmp_path):
    flags = [*FLAGS, "--loss", "sampled", "--steps", 40, "--out"]
    train(*flags, tmp_path / "one")
    assert "on 2 x cpu" in python(*TORCHRUN, SCRIPT, *flags, tmp_path / "two").stdout
    torch.testing.assert_close(*(checkpoint(tmp_path / name)["model"] for name in ("one", "two")))


def test_row_shards_and_ddp():
    assert python(*TORCHRUN, ROOT / "tests/training/on_two_ranks.py").stdout.count("agreed") == 2
