"""The cross-spectra from which `auto` tells a direct sound from its echoes."""

import numpy as np
import pytest
from rooms import ARRAYS
from scenes import complex_noise, travel_times

from gridless.core import SensorArray
from gridless.process.auto.cross_spectra import Pairs
from gridless.process.signals.cross_spectra import cross_spectra, joined, split


@pytest.mark.parametrize("lags", [range(-2, 3), range(1), range(1, 3)])
def test_cross_spectra_are_sums_over_shifted_frames(lags):
    rng, first, second = np.random.default_rng(len(lags)), np.array([2, 0, 2]), np.array([0, 1, 1])
    x, y = complex_noise(rng, 3, 9, 13), complex_noise(rng, 2, 9, 13)
    found = joined(cross_spectra(split(x), split(y), first, second, lags))
    for index, lag in enumerate(lags):
        expected = sum(x[first, t] * y[second, t - lag].conj() for t in range(9) if 0 <= t - lag < 9)
        np.testing.assert_allclose(found[:, index], expected, atol=1e-5)


@pytest.mark.parametrize("first_deg, echo_deg", [(20.0, 200.0), (200.0, 20.0)])
def test_precedence_favours_the_first_of_two_equal_arrivals(first_deg, echo_deg):
    positions, frequencies_hz = ARRAYS["ring8"], np.linspace(1000, 6000, 64)
    times_s = travel_times(positions, [first_deg, echo_deg])
    first, echo = np.exp(-2j * np.pi * times_s.T[:, :, None, None] * frequencies_hz)
    sound = complex_noise(np.random.default_rng(0), 101, 64)
    cells = first * sound[1:] + echo * sound[:-1]
    ones = np.ones((3, 100, 64), np.float32)
    pairs = Pairs.of(SensorArray(positions), split(cells).swapaxes(0, 1), ones, ones[0])

    def responses(wave):
        wave = wave[pairs.sensors, 0]
        return np.sum(pairs.spectra * wave[pairs.first].conj() * wave[pairs.second], axis=(1, 2)).real

    (alike, _, precedence), (echo_alike, _, echo_precedence) = responses(first), responses(echo)
    assert alike == pytest.approx(echo_alike, rel=0.05)
    assert precedence > 0.5 * alike and echo_precedence < -0.5 * alike
