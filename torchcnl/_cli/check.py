"""`torchcnl check`: what is installed, and whether it computes correctly."""

from __future__ import annotations

import importlib.metadata
import platform
from typing import Any

import torch

from .. import __version__
from .._backends import native, selftest, tensor

_PACKAGES = (
    "numpy",
    "scipy",
    "matplotlib",
    "tensorboard",
    "scikit-learn",
    "openpyxl",
    "safetensors",
    "h5py",
)


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def _test(device: torch.device) -> dict[str, Any]:
    missing = native.missing(device.type) or native.obstacle(device)
    failure = selftest.closed_form_mismatch(device, tensor)
    if not missing:
        failure = (
            failure or selftest.closed_form_mismatch(device, native) or selftest.mismatch(device)
        )
    return {
        "device": str(device),
        "backends": ["torch", "reference"] if missing else ["native", "torch", "reference"],
        "native_missing": missing,
        "self_test": failure or "passed",
    }


def inspect() -> dict[str, Any]:
    names = ["cpu", *(f"cuda:{i}" for i in range(torch.cuda.device_count()))]
    names += ["mps"] * torch.backends.mps.is_available()
    devices, built = [_test(torch.device(name)) for name in names], not native.missing("cpu")
    versions = {
        "torchcnl": __version__,
        "python": platform.python_version(),
        "torch": torch.__version__,
    }
    return {
        "versions": versions | {package: _version(package) for package in _PACKAGES},
        "instruction_set": native.instruction_set() if built else None,
        "threads": torch.get_num_threads() if not built or native.is_threaded() else 1,
        "cuda_kernel_built": not native.missing("cuda"),
        "devices": devices,
        "ok": all(device["self_test"] == "passed" for device in devices),
    }


def describe(record: dict[str, Any]) -> list[str]:
    versions = record["versions"]
    lines = [", ".join(f"{name} {version}" for name, version in versions.items() if version)]
    if absent := [name for name, version in versions.items() if not version]:
        lines.append(f"Optional, and not installed: {', '.join(absent)}")
    if record["instruction_set"]:
        lines.append(f"CPU kernel: {record['instruction_set']}, {record['threads']} threads")
    lines.append(f"CUDA kernel: {'built' if record['cuda_kernel_built'] else 'not built'}")
    for device in record["devices"]:
        backends = ", ".join(device["backends"])
        lines.append(f"{device['device']}: back ends {backends}; self-test: {device['self_test']}")
        if device["native_missing"]:
            lines.append(f"  No native back end: {device['native_missing']}")
    return lines
