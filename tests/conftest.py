import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--seed", type=int, default=11, help="of the data that the tests draw")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def rng(request):
    import numpy as np

    return np.random.default_rng(request.config.getoption("--seed"))


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("no GPU")
    return torch.device(request.param)


@pytest.fixture(params=["spn", "cw"])
def model(request):
    """A small model of each kind, in double precision."""
    import torchcnl

    values = torch.linspace(0.2, 1, 5, dtype=torch.float64)
    return (
        torchcnl.SPN(8, 5, values, 0.3)
        if request.param == "spn"
        else torchcnl.CW(5, 7, values - 0.45)
    )
