"""The CUDA kernels' own source, run on the host under AddressSanitizer."""

import io
import math
import os
import subprocess
from pathlib import Path

import pytest
import torch
from helpers import reference_cases, relative_error

from torchcnl._backends import selftest, tensor
from torchcnl._backends.problem import Problem
from torchcnl._backends.status import BAD_PARAMETER, BAD_POINT


@pytest.fixture(scope="module")
def kernels(tmp_path_factory):
    program = tmp_path_factory.mktemp("cuda") / "kernels"
    flags = ["-std=c++17", "-O1", "-fsanitize=address", "-Wno-unknown-pragmas"]
    source = Path(__file__).with_name("main.cpp")
    subprocess.run([os.environ.get("CXX", "c++"), *flags, source, "-o", program], check=True)

    def run(problem, grad):
        """G, the status, and the gradients by z, theta and sigma."""
        z, theta = problem.z, problem.theta
        sigma = theta[..., 0] if problem.sigma is None else problem.sigma
        sizes = [sigma.numel(), z.shape[-1], theta.shape[-1], problem.p, problem.d]
        head = torch.tensor([theta.itemsize, problem.equations.code, *sizes])
        message = b"".join(t.numpy().tobytes() for t in (head, z, grad, theta, sigma))
        # The leak checker needs to trace the process, which containers often forbid.
        environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
        done = subprocess.run([program], input=message, capture_output=True, env=environment)
        assert done.returncode == 0, done.stderr.decode()
        answer = io.BytesIO(done.stdout)
        return [
            torch.frombuffer(bytearray(answer.read(like.nbytes)), dtype=like.dtype).view(like.shape)
            for like in (z, z.real.int(), z, theta, sigma)
        ]

    return run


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
