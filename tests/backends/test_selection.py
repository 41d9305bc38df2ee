"""Which back end runs, and what happens when one is missing or wrong."""

import math
import warnings

import pytest
import torch

import torchcnl
from torchcnl import _backends
from torchcnl._backends import native, problem, reference, selftest, tensor

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def forget():
    _backends.select.cache_clear()
    yield
    _backends.select.cache_clear()


def test_auto_is_native(device):
    assert _backends.select("auto", device) is native


def test_without_the_kernel_it_says_so_once(monkeypatch, model):
    z = torch.tensor([1j], dtype=torch.complex128)
    expected = model(z)
    _backends.select.cache_clear()
    monkeypatch.setattr(native, "_load", lambda kind: "the CPU kernel was not built")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.testing.assert_close(model(z), expected)
        torchcnl.CauchyNoiseLoss()(model, model.sample()).backward()
        assert torchcnl.estimate_signal(torch.randn(40, 20) + 3).rank == 1
    assert ["slower torch back end" in str(w.message) for w in caught] == [True]
    model.backend = "native"
    with pytest.raises(RuntimeError, match="was not built"):
        model(z)


@pytest.mark.parametrize("fault", ["wrong", "crash"])
def test_a_faulty_kernel_is_not_used(monkeypatch, fault):
    def solve(problem):
        if fault == "crash":
            raise RuntimeError("no kernel image is available")
        return (1.01 * tensor.solve(problem)[0],)

    monkeypatch.setattr(native, "solve", solve)
    with pytest.warns(RuntimeWarning, match="disagrees" if fault == "wrong" else "no kernel image"):
        assert _backends.select("auto", CPU) is tensor
    assert selftest.closed_form_mismatch(CPU, native)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_self_test_passes_in_a_compiled_graphs_first_run():
    torch.compiler.reset()
    torch.compile(torchcnl.SPN(9, 5), fullgraph=True, backend="aot_eager")(torch.ones(3) * 1j)
    assert _backends.select("auto", torch.device("cpu")) is native


def test_the_torch_back_end_needs_no_float64(monkeypatch):
    for module in (tensor, _backends.implicit):
        monkeypatch.setattr(module, "loss_dtype", lambda *_: torch.float32)
    made, scaled = [], problem.Scaled.__init__
    monkeypatch.setattr(
        problem.Scaled, "__init__", lambda s, p, dtype: (made.append(dtype), scaled(s, p, dtype))[1]
    )
    for probe in selftest.probes(torch.float32):
        G = native.solve(probe)[0]
        torch.testing.assert_close(tensor.solve(probe)[0], G, rtol=1e-4, atol=0)
        torch.testing.assert_close(
            tensor.backward(probe, G, G), native.backward(probe, G, G), rtol=1e-3, atol=1e-3
        )
    assert set(made) == {torch.float32}


@pytest.mark.parametrize(
    ("module", "budget"), [(tensor, "_SWEEP_BUDGET"), (reference, "_MAX_ITERATIONS")]
)
def test_an_unconverged_point_raises(monkeypatch, model, module, budget):
    monkeypatch.setattr(module, budget, 1)
    model.backend = "torch" if module is tensor else "reference"
    with pytest.raises(torchcnl.ConvergenceError, match="did not converge at 1 point"):
        model(torch.tensor([0.3 + 0.01j]))


@pytest.mark.parametrize("backend", ["native", "torch", "reference"])
def test_unchecked_failures_are_nan_with_a_status(model, backend, device):
    model.to(device).backend, model.check = backend, False
    G = model(torch.tensor([1j, -1j, math.nan + 1j], device=device))
    assert G.isnan().tolist() == [False, True, True]
    assert not model.status.ok and "2 had a z" in repr(model.status)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
def test_an_unchecked_step_never_waits_for_the_gpu(model):
    model.cuda().check = False
    data, criterion = model.sample(), torchcnl.CauchyNoiseLoss()
    criterion(model, data)  # the self-test
    torch.cuda.set_sync_debug_mode("error")
    try:
        with torch.cuda.stream(torch.cuda.Stream()):
            criterion(model, data).backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    torch.cuda.synchronize()
    assert model.status.ok
