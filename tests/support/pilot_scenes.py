"""Pilots made from geometry alone, apart from the simulator and from the calibration's own model."""

import numpy as np
from scenes import travel_times

from gridless.calibrate import Pilot
from gridless.core import Block, Profile, SensorArray, Source, StreamInfo

LINE8 = np.array([-0.24, -0.195, -0.115, -0.02, 0.015, 0.11, 0.17, 0.275])
LIGHT = 299792458.0
RADIO_HZ = 433.92e6
RADIO_LINE = np.array([0, 0.42, 0.95, 1.4, 1.95, 2.4]) * LIGHT / RADIO_HZ
TURNS = 2 * np.pi * np.arange(7) / 7
RING7 = 0.1 * np.stack([np.sin(TURNS), np.cos(TURNS)], axis=1)


class Samples(Source):
    def __init__(self, samples, rate, centre_hz=None, name="pilot"):
        self.samples, self.name = samples, name
        self.info = StreamInfo(rate, samples.shape[1], samples.dtype, centre_hz, len(samples))

    def blocks(self, start=0, end=None):
        yield Block(self.samples[start:end], start)


class Bench:
    """An array whose sensors are off by up to these limits, and a source to carry round it."""

    def __init__(self, seed, positions, position_m=0.0, delay_s=0.0, gain_db=0.0, phase_deg=0.0, radio=False):
        self.rng = rng = np.random.default_rng(seed)
        self.speed, self.rate, self.centre_hz = (LIGHT, 1e5, RADIO_HZ) if radio else (343.0, 16000, None)
        self.nominal = Profile("bench", SensorArray(positions, self.speed))
        count, own = len(positions), np.size(positions[0])
        limits_m = position_m * (np.arange(3) < own) if np.isscalar(position_m) else np.array(position_m)
        moves_m = rng.uniform(-1, 1, (count, 3)) * limits_m
        self.positions = self.nominal.array.positions + moves_m - moves_m.mean(axis=0)
        self.delays_s = rng.uniform(-delay_s, delay_s, count)
        self.gains = 10 ** (rng.uniform(-gain_db, gain_db, count) / 20)
        self.phases_deg = rng.uniform(-phase_deg, phase_deg, count)

    def heard(self, hz, bearing_deg, elevation_deg=0.0, range_m=None):
        """Each sensor's transfer function (F, M)."""
        times_s = travel_times(self.positions, bearing_deg, elevation_deg, self.speed, range_m)[:, 0]
        spreading = range_m / (range_m + times_s * self.speed) if range_m else 1.0
        turns = self.phases_deg / 360 - np.outer(hz, times_s + self.delays_s)
        return self.gains * spreading * np.exp(2j * np.pi * turns)

    def samples(
        self, bearing_deg, tone_hz=None, band_hz=None, snr_db=20.0, duration_s=1.0, echoes=(), **where
    ):
        """Noise or a tone. Echoes are (bearing, delay, amplitude)."""
        rng, count, is_iq = self.rng, round(duration_s * self.rate), self.centre_hz is not None
        centre_hz, size = self.centre_hz or 0.0, count + 2000
        hz = (
            np.array([tone_hz])
            if tone_hz
            else (np.fft.fftfreq if is_iq else np.fft.rfftfreq)(size, 1 / self.rate) + centre_hz
        )
        heard = self.heard(hz, bearing_deg, **where)
        for echo_deg, late_s, amplitude in echoes:
            heard += amplitude * self.heard(hz, echo_deg) * np.exp(-2j * np.pi * hz * late_s)[:, None]
        if tone_hz:
            turns = (tone_hz - centre_hz) * np.arange(count)[:, None] / self.rate + rng.random()
            clean = np.exp(2j * np.pi * turns) * heard
            clean = clean if is_iq else np.sqrt(2) * clean.real
        else:
            low_hz, high_hz = band_hz or (-np.inf, np.inf)
            sent = rng.standard_normal(2 * len(hz)).view(complex) * (hz > low_hz) * (hz < high_hz)
            inverse = np.fft.ifft if is_iq else np.fft.irfft
            clean = inverse(sent[:, None] * heard, size, axis=0)[:count] / inverse(sent, size).std()
        noise = rng.standard_normal((count, clean.shape[1] * (1 + is_iq)))
        return 0.05 * (clean + 10 ** (-snr_db / 20) * (noise.view(complex) / np.sqrt(2) if is_iq else noise))

    def pilots(self, bearings_deg, labels=None, stated=None, **signal):
        """`labels` are the bearings written down, and `stated` the table's other columns."""
        return [
            self.pilot(self.samples(bearing_deg, **signal), label, f"pilot{index}", **(stated or {}))
            for index, (bearing_deg, label) in enumerate(
                zip(bearings_deg, bearings_deg if labels is None else labels)
            )
        ]

    def pilot(self, samples, label, name="pilot", **stated):
        return Pilot(Samples(samples, self.rate, self.centre_hz, name), label, **stated)

    def misses(self, result):
        """Position (M, 3), delay, gain (dB) and phase (°) errors, without their common offsets."""
        array = result.profile.array
        hz = result.phase_frequency_hz
        turned = array.response(hz) / (
            self.gains * np.exp(2j * np.pi * (self.phases_deg / 360 - hz * self.delays_s))
        )
        errors = (
            array.positions - self.positions,
            array.delays_s - self.delays_s,
            20 * np.log10(np.abs(turned)),
            np.degrees(np.angle(turned / turned.mean())),
        )
        return [error - error.mean(axis=0) for error in errors]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
