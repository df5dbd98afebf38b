"""Test signals, made from geometry alone and not from the product's steering code."""

import numpy as np


def complex_noise(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def travel_times(positions, bearings_deg, elevations_deg=0.0, speed=343.0, range_m=None):
    """Seconds from each source to each sensor, (M, K), less a constant: distances to a point."""
    given = np.asarray(positions, float).reshape(len(positions), -1)
    sensors = np.zeros((len(given), 3), np.longdouble)
    sensors[:, : given.shape[1]] = given
    sensors -= sensors.mean(axis=0)
    distance = np.longdouble(range_m or 1e9 * np.ptp(given))
    b, e = np.broadcast_arrays(np.radians(np.atleast_1d(bearings_deg)), np.radians(elevations_deg))
    east, north, up = np.cos(e) * np.sin(b), np.cos(e) * np.cos(b), np.sin(e)
    points = distance * np.stack([east, north, up], axis=1)
    paths = np.sqrt(((sensors[:, None] - points) ** 2).sum(axis=2))
    return ((paths - np.sqrt((points**2).sum(axis=1))) / speed).astype(float)


def waves(positions, frequency, bearings_deg, elevations_deg=0.0, speed=343.0, range_m=None):
    """The phasors (M, K) of exp(2jπf(t - travel time))."""
    return np.exp(
        -2j * np.pi * frequency * travel_times(positions, bearings_deg, elevations_deg, speed, range_m)
    )


def snapshots(rng, positions, frequency, bearings_deg, count, snr_db, amplitudes=1.0, **geometry):
    """Uncorrelated sources of constant modulus in white noise; `snr_db` is for a unit source."""
    steering = waves(positions, frequency, bearings_deg, **geometry) * amplitudes
    signals = np.exp(2j * np.pi * rng.random((steering.shape[1], count)))
    return steering @ signals + 10 ** (-snr_db / 20) * complex_noise(rng, len(steering), count)


def reference_scene(rng, count, snr_db, sensors=20, sources=3):
    """Wagner et al. 2021, §V, within ±60°. Speed and frequency are 1, so positions are in wavelengths.

    Returns positions, true bearings, snapshots and the deterministic bound in degrees.
    """
    positions = (np.arange(sensors) + rng.uniform(-0.5, 0.5, sensors)) / 2
    while True:
        bearings_deg = np.sort(rng.uniform(-60, 60, sources))
        if np.diff(np.sin(np.radians(bearings_deg))).min(initial=1) >= 2 / sensors:
            break
    signals = 5 ** rng.random((sources, 1)) * np.exp(2j * np.pi * rng.random((sources, count)))
    steering = waves(positions, 1.0, bearings_deg, speed=1.0)
    clean, noise = steering @ signals, complex_noise(rng, sensors, count)
    noise *= np.linalg.norm(clean) / np.linalg.norm(noise) * 10 ** (-snr_db / 20)
    slopes = 2j * np.pi * np.outer(positions, np.cos(np.radians(bearings_deg))) * steering
    off = slopes - steering @ np.linalg.lstsq(steering, slopes)[0]
    information = (
        2 / np.mean(np.abs(noise) ** 2) * ((off.conj().T @ off) * (signals @ signals.conj().T).T).real
    )
    return positions, bearings_deg, clean + noise, np.degrees(np.sqrt(np.diag(np.linalg.inv(information))))


def delayed(signal, delays_s, sample_rate):
    """Copies (n, M) of a real signal, each delayed circularly by a fraction of a sample."""
    frequencies = np.fft.rfftfreq(len(signal), 1 / sample_rate)
    spectrum = np.fft.rfft(signal)[:, None] * np.exp(-2j * np.pi * np.outer(frequencies, delays_s))
    return np.fft.irfft(spectrum, len(signal), axis=0)
