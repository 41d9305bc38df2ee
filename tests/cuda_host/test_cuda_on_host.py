"""The CUDA kernels' own source, run on the host under AddressSanitizer."""

import io
import math
import os
import subprocess
from pathlib import Path

import pytest
import torch
from helpers import reference_cases, relative_error

from torchcnl import SPN, SpectrumLoss, SpectrumPenalty
from torchcnl._backends import native, selftest, tensor
from torchcnl._backends.problem import Problem
from torchcnl._backends.status import BAD_PARAMETER, BAD_POINT
from torchcnl._loss.fused_objective import FusedObjective

from .launches import of


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    path = tmp_path_factory.mktemp("cuda") / "kernels"
    flags = ["-std=c++17", "-O0", "-fsanitize=address", "-Wno-unknown-pragmas"]
    source = Path(__file__).with_name("main.cpp")
    subprocess.run([os.environ.get("CXX", "c++"), *flags, source, "-o", path], check=True)

    def run(tensors, *words):
        message = b"".join(tensor.detach().numpy().tobytes() for tensor in tensors)
        # The leak checker needs to trace the process, which containers often forbid.
        environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
        done = subprocess.run([path, *words], input=message, capture_output=True, env=environment)
        assert done.returncode == 0, done.stderr.decode()
        answer = io.BytesIO(done.stdout)
        return lambda like: torch.frombuffer(
            bytearray(answer.read(like.nbytes)), dtype=like.dtype
        ).view(like.shape)

    return run


@pytest.fixture
def kernels(program):
    def run(problem, grad):
        """G, the status, and the gradients by z, theta and sigma."""
        z, theta = problem.z, problem.theta
        sigma = theta[..., 0] if problem.sigma is None else problem.sigma
        sizes = [sigma.numel(), z.shape[-1], theta.shape[-1], problem.p, problem.d]
        head = torch.tensor([theta.itemsize, problem.equations.code, *sizes])
        read = program([head, z, grad, theta, sigma])
        return [read(like) for like in (z, z.real.int(), z, theta, sigma)]

    return run


@pytest.fixture
def use_cuda_source(program, monkeypatch):
    """From its call on, the fused losses run as on a GPU, in the tensors' own precision."""

    def run(name, like, *arguments):
        if name not in ("objective", "lanczos_step", "spectral_cost"):
            return on_host(name, like, *arguments)
        arrays = [a for a in arguments if a is None or torch.is_tensor(a)]
        numbers = [a for a in arguments if not (a is None or torch.is_tensor(a))]
        numbers = [*numbers[0], *numbers[1:]] if name == "objective" else numbers
        shaped = arrays[{"objective": 7, "lanczos_step": 2, "spectral_cost": 0}[name]]
        sides = shaped.shape if name == "objective" else shaped.shape[:-1]
        numbers = torch.tensor([math.prod(sides[:-1]), sides[-1], *numbers], dtype=torch.float64)
        message = [torch.tensor([like.itemsize, len(arrays), len(numbers)]), numbers]
        for array in arrays:
            message += [torch.tensor(0)] if array is None else [torch.tensor(array.nbytes), array]
        read = program(message, name)
        assert read(torch.tensor(0)) == of(name, arguments)
        for array in (array for array in arrays if array is not None):
            array.data.copy_(read(array))
        return True

    def start():
        monkeypatch.setattr(native, "run", run)
        monkeypatch.setattr("torchcnl._checks.loss_dtype", lambda _, *dtypes: dtypes[0])
        monkeypatch.setattr("torchcnl._loss.lanczos._NARROW", 0)

    on_host = native.run
    return start


def close(found, expected, dtype):
    tolerance = 3e-3 if dtype == torch.float32 else 1e-8
    return all(
        (ours - theirs).norm() < tolerance * theirs.norm()
        for ours, theirs in zip(found, expected, strict=True)
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("mean", [0, 300])
def test_the_objective(use_cuda_source, dtype, mean):
    Y = (torch.randn(2, 60, 3) @ torch.randn(3, 37) + torch.randn(2, 60, 37) + mean).to(dtype)
    model = SPN.from_matrix(Y.requires_grad_(), torch.tensor([0.3, 2.0]))

    def results():
        loss = SpectrumLoss(model)(Y)
        return loss, *torch.autograd.grad(loss, [Y, *model.parameters()])

    expected = results()
    use_cuda_source()
    assert close(results(), expected, dtype)


def test_a_second_step_starts_from_the_first(use_cuda_source):
    use_cuda_source()
    fused = FusedObjective(s := torch.linspace(2, 1, 37) ** 3, 50)
    *first, sweeps, work, _ = fused.run(a := s - 1, s[-1], None, True)
    *second, fewer, _, _ = fused.run(a, s[-1], None, True, work)
    assert close(second, first, s.dtype) and fewer.sum() < sweeps.sum()
    a[3] = math.nan
    loss, gradient, sweeps, *_ = fused.run(a, s[-1], None, True)
    assert loss.isnan() and gradient.isnan().all() and (sweeps == BAD_PARAMETER).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("probes", [0, 3])
@pytest.mark.parametrize("scale", [None, 3.0])
def test_the_penalty(use_cuda_source, dtype, probes, scale):
    W = torch.randn(3, 50, 37, dtype=dtype) * torch.linspace(0.1, 1, 37)
    W[1], W[2, :, 5:] = 2 * torch.linalg.qr(W[1])[0], 0

    def results():
        torch.manual_seed(0)
        value = SpectrumPenalty(scale=scale, probes=probes)(W.requires_grad_())
        return value, *torch.autograd.grad(value, W)

    expected = results()
    use_cuda_source()
    assert close(results(), expected, dtype)


def test_reference_values(kernels):
    for problem, expected in reference_cases():
        grad = torch.ones_like(problem.z)
        G, _, by_z, by_theta, by_sigma = kernels(problem, grad)
        assert relative_error(G, expected["G"]) < 1e-9
        assert relative_error(by_z.conj(), expected["dG_dz"]) < 1e-9
        for found, name in ((by_theta[-1], "dG_dlast"), (by_sigma, "dG_dsigma")):
            if name in expected:
                assert abs(found - expected[name].real.sum()) <= 1e-9 * expected[name].abs().sum()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_batches_of_odd_sizes(kernels, dtype):
    for problem in selftest.probes(dtype):
        grad = torch.randn_like(problem.z)
        G, _, *gradients = kernels(problem, grad)
        exact = tensor.solve(problem)[0]
        for found, wanted in zip(
            [G, *gradients], [exact, *tensor.backward(problem, exact, grad)], strict=True
        ):
            assert (found - wanted).abs().max() <= 1000 * torch.finfo(
                dtype
            ).eps * wanted.abs().max()


def test_many_points_are_summed_in_slices(kernels):
    z = torch.linspace(-0.5, 2, 2 * 397, dtype=torch.float64).reshape(2, -1) + 0.1j
    problem = selftest.probes(torch.float64)[0]._replace(z=z)
    grad = torch.randn_like(z)
    G, _, *gradients = kernels(problem, grad)
    for found, wanted in zip(gradients, tensor.backward(problem, G, grad), strict=True):
        torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("kind", ["spn", "cw"])
@pytest.mark.parametrize(("gamma", "bound"), [(0.1, 1e-5), (1e-3, 5e-4)])
def test_float32_accuracy_that_the_docs_state(kernels, kind, scale, gamma, bound):
    t = torch.rand(67)
    z = scale * (t[:45] + gamma * (torch.tan(math.pi * torch.rand(45)) + 1j))
    theta, sigma = (
        ((scale * t).sqrt(), torch.tensor(0.1 * scale**0.5)) if kind == "spn" else (scale * t, None)
    )
    problem = Problem(kind, 67, 67, z, theta, sigma)
    G, exact = kernels(problem, z * 0)[0], tensor.solve(problem)[0]
    assert max(relative_error(G, exact), relative_error(G.imag, exact.imag)) < bound


def test_a_failure_is_nan_with_a_status(kernels):
    z = torch.tensor([[1j, -1j, 2j]] * 2)
    problem = Problem("cw", 2, 3, z, torch.tensor([[1.0, 2.0], [1.0, math.nan]]))
    G, status, _, by_theta, _ = kernels(problem, torch.ones_like(z))
    assert status[0, 1] == BAD_POINT and (status[1] == BAD_PARAMETER).all()
    assert torch.equal(G.isnan(), status < 0) and (status[0, ::2] > 0).all()
    assert by_theta.isnan().all()
