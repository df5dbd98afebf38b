"""The Cramér-Rao bounds, against a closed form and a numerical Fisher information."""

import numpy as np
import pytest
from scenes import waves

from gridless.core import SensorArray
from gridless.process import cramer_rao_deg


def test_one_source_on_a_uniform_line():
    sensors, count, snr, bearing = 10, 7, 20.0, np.radians(35)
    variance = 6 / (count * snr * sensors * (sensors**2 - 1) * (np.pi * np.cos(bearing)) ** 2)
    array = SensorArray(np.arange(sensors) / 2, 1.0)
    for model, factor in (("deterministic", 1), ("stochastic", 1 + 1 / (sensors * snr))):
        bound_deg = cramer_rao_deg(array, 1.0, [35.0], snr, 1.0, count, model=model)
        np.testing.assert_allclose(bound_deg, np.degrees(np.sqrt(factor * variance)))


@pytest.mark.parametrize("model", ["stochastic", "uncorrelated"])
def test_two_sources_above_a_flat_array(model):
    positions = np.random.default_rng(0).uniform(-1, 1, (6, 2))

    def covariance(x):
        steering, cross = waves(positions, 1.0, x[:2], x[2:4], speed=1.0), x[7] + 1j * x[8]
        return steering @ [[x[4], cross], [np.conj(cross), x[5]]] @ steering.conj().T + x[6] * np.eye(6)

    truth = np.array([40.0, 70.0, 20.0, 35.0, 1.0, 0.5, 0.8, 0.0, 0.0])
    steps = 1e-3 * np.eye(9)[: 9 if model == "stochastic" else 7]
    slopes = [
        np.linalg.solve(covariance(truth), covariance(truth + h) - covariance(truth - h)) / 2e-3
        for h in steps
    ]
    information = 50 * np.einsum("aij,bji->ab", slopes, slopes).real
    bound_deg = cramer_rao_deg(
        SensorArray(positions, 1.0),
        1.0,
        truth[:2],
        truth[4:6],
        0.8,
        50,
        model=model,
        elevations_deg=truth[2:4],
    )
    np.testing.assert_allclose(bound_deg, np.sqrt(np.linalg.inv(information).diagonal()[:2]), rtol=1e-3)
