"""Sound that is no source, because it has no one place."""

import numpy as np
import scipy.fft
from numpy.random import Generator
from scipy import signal

from gridless.core.aliases import Array

from . import propagation, sounds
from .arrays import Hardware, towards
from .sounds import colour, log_uniform, unit_rms


def _reverberation(rng: Generator, hardware: Hardware, count: int, rate: float) -> Array:
    """Return a room's response (M, F) to a sound with no direct path."""
    places, gains = propagation.tail(rng, 0.03, log_uniform(rng, 0.2, 1.2), 800)
    return propagation.echoes(hardware, places, gains, 0.0, rate, count)


def ambience(
    rng: Generator, kind: str, hardware: Hardware, frequencies_hz: Array, count: int, rate: float
) -> Array:
    """Return the spectrum (M, F) of what has no one place: diffuse noise, machines and talk elsewhere."""
    heard = np.zeros((len(hardware.positions), len(frequencies_hz)), np.complex64)
    if rng.random() < (0.7 if kind == "room" else 0.4):
        field = propagation.diffuse(rng, hardware.positions, frequencies_hz, rng.random() < 0.3)
        field *= colour(rng, frequencies_hz, 1.5, 0.2) * np.float32(
            count**0.5 * log_uniform(rng, 0.5, 10 if kind != "room" else 2)
        )
        if rng.random() < 0.2:
            steps = int(log_uniform(rng, 4, 60))
            levels = np.repeat(10 ** rng.uniform(-1, 0, steps), -(-count // steps))[:count].astype(np.float32)
            field = scipy.fft.rfft(scipy.fft.irfft(field, count) * levels)
        heard += field
    for _ in range(
        rng.choice([0, 1, 2, 3], p=[0.4, 0.35, 0.15, 0.1]) if kind == "room" else rng.random() < 0.1
    ):
        make = sounds.KINDS[rng.choice(5, p=[0.25, 0.45, 0.15, 0.03, 0.12])]
        response = _reverberation(rng, hardware, count, rate)
        sound = scipy.fft.rfft(make(rng, count, rate).astype(np.float32)) * np.float32(
            log_uniform(rng, 0.1, 1.5)
        )
        if make is sounds.noise:
            sound *= (
                unit_rms(1 / (1 + (frequencies_hz / log_uniform(rng, 100, 3000)) ** 1.5)).astype(np.float32)
                ** 0.5
            )
        heard += sound * response
        if kind == "room" and make is sounds.noise:  # more of it comes from the vent or the door
            place = 10 * towards(rng.uniform(0, 2 * np.pi), rng.uniform(-0.1, 0.6))
            heard += sound * propagation.direct(rng, hardware, place, frequencies_hz) * rng.uniform(0, 0.8)
    return heard


def building(rng: Generator, hardware: Hardware, frequencies_hz: Array, count: int, rate: float) -> Array:
    """Return the spectrum (M, F) of ducts and machines, whose drone a room turns into standing waves."""
    heard = np.zeros((len(hardware.positions), len(frequencies_hz)), np.complex64)
    for _ in range(rng.integers(1, 4)):
        ratios = (frequencies_hz + 1) / log_uniform(rng, 60, 450)
        shape = 1 / np.hypot(1, log_uniform(rng, 0.5, 25) * (ratios - 1 / ratios)) ** rng.uniform(0.8, 1.6)
        white = rng.standard_normal(2 * len(shape), np.float32).view(np.complex64)
        response = _reverberation(rng, hardware, count, rate)
        level = np.float32(log_uniform(rng, 0.5, 10) * (count / 2) ** 0.5)
        heard += level * unit_rms(shape).astype(np.float32) * white * response
    return heard


def motor(rng: Generator, hardware: Hardware, count: int, rate: float) -> Array:
    """Return the spectrum (M, F) of a motor or a transformer out of sight: low tones in standing waves.

    Its lines are multiples of the mains and of the shaft's turns, which slip against each other and beat.
    """
    mains_hz, times_s = rng.choice([50, 60]), np.arange(count) / rate
    shaft_hz = mains_hz * rng.uniform(0.94, 0.995) / rng.choice([1, 1, 2, 3])
    wander = np.cumsum(np.interp(times_s, np.linspace(0, times_s[-1], 8), rng.normal(0, 1e-3, 8))) / rate
    highest_hz, sound = log_uniform(rng, 250, 1200), np.zeros(count, np.float32)
    for base_hz in rng.choice([2 * mains_hz, shaft_hz], rng.integers(2, 14), p=[0.3, 0.7]):
        line_hz = base_hz * rng.integers(1, highest_hz // base_hz + 1)
        level = rng.lognormal(0, 0.8) / np.hypot(1, line_hz / 300)
        sound += level * propagation.phasors(line_hz * (times_s + wander) + rng.random()).real
    sound = unit_rms(sound * signal.windows.tukey(count, 0.04 * rate / count)).astype(np.float32)
    response = _reverberation(rng, hardware, count, rate)
    return np.float32(log_uniform(rng, 0.3, 12)) * scipy.fft.rfft(sound) * response


def rumble(rng: Generator, hardware: Hardware, frequencies_hz: Array, count: int) -> Array:
    """Return the spectrum (M, F) of wind, which each sensor hears for itself, and of distant traffic."""
    sensors, steepness = len(hardware.positions), rng.uniform(1.2, 2.5)
    shape = unit_rms(1 / (1 + (frequencies_hz / log_uniform(rng, 30, 300)) ** steepness)).astype(np.float32)
    wind = rng.standard_normal((sensors, 2 * len(shape)), np.float32).view(np.complex64) * rng.random()
    traffic = propagation.diffuse(rng, hardware.positions, frequencies_hz, True) * rng.random()
    return (wind + traffic) * shape * np.float32(count**0.5 * log_uniform(rng, 0.05, 3))
