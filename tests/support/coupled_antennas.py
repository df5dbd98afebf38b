"""Antennas that couple, and covariances of a sky, made from geometry alone."""

import numpy as np
from pilot_scenes import LIGHT, RADIO_HZ, Bench

from gridless.calibrate import calibrate, calibrate_covariance
from gridless.core import SensorArray, unit_vectors, wrap_deg
from gridless.process import estimate, estimate_covariance

WAVELENGTH_M = LIGHT / RADIO_HZ
TWELVE = np.arange(12) * 30.0


def circle(count=5, radius=0.36):
    turns = 2 * np.pi * np.arange(count) / count
    return radius * WAVELENGTH_M * np.column_stack([np.sin(turns), np.cos(turns)])


class Coupled(Bench):
    """Neighbours couple at -12 dB, and the phases are off by 17° RMS. `uneven` varies each pair."""

    def __init__(self, seed, positions=None, uneven=0.0, position_m=0.0):
        super().__init__(
            seed, circle() if positions is None else positions, position_m, gain_db=1, radio=True
        )
        count = len(self.positions)
        self.phases_deg = 17 * self.rng.standard_normal(count)
        apart = np.linalg.norm(self.positions[:, None] - self.positions, axis=2) + 9 * np.eye(count)
        coupling = (
            0.25 * apart.min() / apart * np.exp(2j * np.pi * (self.rng.random() - apart / WAVELENGTH_M))
        )
        self.coupling = coupling * (1 + uneven * self.rng.standard_normal((count, 2 * count)).view(complex))
        np.fill_diagonal(self.coupling, 1)

    def heard(self, hz, *where, **more):
        own = self.gains * np.exp(1j * np.radians(self.phases_deg))
        return own * ((super().heard(hz, *where, **more) / own) @ self.coupling.T)

    def tones(self, bearings_deg, labels=None, snr_db=20.0):
        return self.pilots(bearings_deg, labels, tone_hz=RADIO_HZ + 1e4, duration_s=0.04, snr_db=snr_db)

    def errors_deg(self, array, bearings_deg, method="auto"):
        """Each bearing's error, or infinity unless exactly one source is reported."""
        errors = []
        for bearing_deg in bearings_deg:
            data = self.samples(bearing_deg, tone_hz=RADIO_HZ + 1e4, duration_s=0.01).T
            found = estimate(data, array, RADIO_HZ + 1e4, method).bearings_deg
            errors.append(abs(wrap_deg(found[0] - bearing_deg)) if len(found) == 1 else np.inf)
        return np.array(errors)


def coupling_trial(seed, **faults):
    """The worst error on twelve new bearings, after calibrating on twelve others."""
    bench = Coupled(seed, **faults)
    array = calibrate(bench.tones(TWELVE), bench.nominal, coupling=True).profile.array
    return bench.errors_deg(array, TWELVE + bench.rng.uniform(5, 25, 12)).max()


def satellite_misses_deg(field, method="auto"):
    """How far each of the ten strongest bearings is from a satellite."""
    data = np.load(field / "satellites-planar24/covariance.npz")
    hz, sky = float(data["frequency"]), (data["bearings_deg"], data["elevations_deg"])
    result = calibrate_covariance(data["covariance"], SensorArray(data["positions"], LIGHT), hz, *sky)
    found = estimate_covariance(data["covariance"], result.array, hz, method, 10, snapshots=100_000)
    cosines = unit_vectors(found.bearings_deg, found.elevations_deg) @ unit_vectors(*sky).T
    return np.degrees(np.arccos(cosines.max(axis=1)))
