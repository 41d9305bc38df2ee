"""examples/train_gpu.py: checkpoints, resuming and two processes."""

import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from helpers import ENVIRONMENT, ROOT, events, example, python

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
    assert (state["format_version"], state["step"]) == (1, 120)


def test_a_killed_run_resumes_to_the_same_parameters(unbroken, tmp_path):
    command = [sys.executable, SCRIPT, *FLAGS, "--out", tmp_path]
    with subprocess.Popen(command, env=ENVIRONMENT) as process:
        while process.poll() is None and not (tmp_path / "checkpoint.pt").exists():
            time.sleep(0.002)
        process.send_signal(signal.SIGKILL)
    assert checkpoint(tmp_path)["step"] < 120
    train(*FLAGS, "--out", tmp_path)
    torch.testing.assert_close(
        checkpoint(tmp_path)["model"], checkpoint(unbroken)["model"], rtol=0, atol=0
    )


def test_other_settings_do_not_overwrite_a_run(unbroken):
    with pytest.raises(SystemExit, match="another seed"):
        train(*FLAGS, "--out", unbroken, "--seed", 1)


def test_a_file_and_the_other_model(tmp_path, rng):
    np.save(tmp_path / "X.npy", 3 * rng.normal(size=(60, 20)))
    train("--file", tmp_path / "X.npy", "--model", "cw", "--steps", 50, "--out", tmp_path)
    state = checkpoint(tmp_path)
    assert (state["model"]["b"].cpu() * state["unit"]).mean().item() == pytest.approx(9, rel=0.15)


def test_two_gloo_ranks_match_one_process(unbroken, tmp_path):
    assert "on 2 x cpu" in python(*TORCHRUN, SCRIPT, *FLAGS, "--out", tmp_path).stdout
    torch.testing.assert_close(checkpoint(tmp_path)["model"], checkpoint(unbroken)["model"])


def test_row_shards_and_ddp():
    assert python(*TORCHRUN, ROOT / "tests/training/on_two_ranks.py").stdout.count("agreed") == 2
