import numpy as np
import pytest
from scipy.integrate import trapezoid

import torchcnl


def share_of_width(axes, low, high):
    (left, _), (right, _) = (axes.transData + axes.transAxes.inverted()).transform(
        [(low, 0), (high, 0)]
    )
    return right - left


def test_one_huge_value_leaves_the_noise_legible(rng, tmp_path):
    Y = rng.normal(size=(100, 50)) + 200
    for result in (
        torchcnl.estimate_signal(Y),
        torchcnl.fit(torchcnl.SPN(100, 50), np.linalg.svd(Y)[1] ** 2, 5),
    ):
        density, values = result.plot(tmp_path / "fit.png").axes
        assert share_of_width(density, 3, 17) > 0.3 and density.get_xlim()[1] > 14_000
        assert {"data", "fitted model", "noise edge"} <= set(density.get_legend_handles_labels()[1])
        assert values.get_yscale() == "asinh"


def test_batches_need_an_index(rng):
    batch = rng.normal(size=(2, 40, 20))
    batch[1] = 1
    result = torchcnl.estimate_signal(batch)
    assert "rank 1, noise level 0" in result.plot(index=1).get_suptitle()
    assert "rank 0" in result.plot(index=0).get_suptitle()
    with pytest.raises(ValueError, match="index must pick"):
        result.plot()


@pytest.mark.parametrize("samples", [30, 200])
def test_the_covariance_picture_shows_a_density(rng, samples):
    axes = torchcnl.estimate_covariance(rng.normal(size=(samples, 60))).plot().axes[0]
    x, density = axes.lines[0].get_data()
    assert 0.8 < trapezoid(density, np.log(x)) <= 1
