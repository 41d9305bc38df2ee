import inspect

import pytest
import torch
from helpers import ROOT, python

import torchcnl
from torchcnl._backends import native


@pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="an old torch cannot have a device written in Python",
)
@pytest.mark.parametrize("file", ["calls.py", "counts.py"])
def test_on_a_pretend_device(file):
    done = python("-m", "pytest", "-q", "--tb=short", f"tests/device/{file}", cwd=ROOT, timeout=400)
    assert " passed" in done.stdout


def test_the_default_device_moves_models_and_nothing_else():
    Y = torch.randn(60, 20)
    with torch.device("meta"):
        assert torchcnl.SPN(6, 3).a.is_meta and torchcnl.CW(3, 6).b.is_meta
        assert torchcnl.estimate_signal(Y).plot().axes and torchcnl.denoise(Y).is_cpu
        assert torchcnl.estimate_covariance(Y.numpy()).covariance.shape == (20, 20)
        model = torchcnl.SPN.from_matrix(Y)
        assert torchcnl.SpectrumLoss(model)(Y).isfinite() and torchcnl.fit(model, Y, 300).rank == 0


@pytest.mark.skipif(
    "tags" not in inspect.signature(torch.library.custom_op).parameters, reason="an old torch"
)
def test_operators_that_read_values_stay_out_of_cuda_graphs():
    from torchcnl._autograd import operators

    for operator in (operators.solve, operators.solve_backward, operators.require):
        assert torch.Tag.cudagraph_unsafe in operator._opoverload.tags


def test_why_the_cuda_kernel_cannot_run():
    assert "driver 580" in native.unsupported(13000, 12080, (8, 0))
    assert "capability 7.0" in native.unsupported(13000, 13000, (7, 0))
    assert (
        native.unsupported(12080, 12020, (7, 0)) is native.unsupported(13000, 13010, (7, 5)) is None
    )
