import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchcnl._backends.problem import Problem

ROOT = Path(__file__).parents[1]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo"}


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def reference_cases():
    """Each problem of the 40-digit solutions, with its expected values by name."""
    stored = json.loads((ROOT / "tests/data/cauchy_values.json").read_text())
    for kind, cases in stored.items():
        for case in cases:
            points = case["points"]
            values = {
                key: torch.view_as_complex(double([p[key] for p in points])) for key in points[0]
            }
            if kind == "spn":
                a = double(case["a"])
                yield (
                    Problem(kind, case["p"], len(a), values["z"], a, double(case["sigma"])),
                    values,
                )
            else:
                b = double(case["b"])
                yield Problem(kind, len(b), case["d"], values["z"], b), values


def relative_error(found, expected):
    return float(((found - expected).abs() / expected.abs().clamp_min(1e-300)).max())


def python(*arguments, **options):
    options = {"env": ENVIRONMENT, "capture_output": True, "text": True, "timeout": 200} | options
    done = subprocess.run([sys.executable, *map(str, arguments)], **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def events(folder):
    return EventAccumulator(
        str(folder), size_guidance={"scalars": 0, "histograms": 0, "images": 0}
    ).Reload()
