"""What the recorder adds by itself: whine from its board, and electrical pick-up."""

import numpy as np
import scipy.fft
from numpy.random import Generator

from gridless.core.aliases import Array

from . import propagation
from .arrays import Hardware, towards
from .propagation import SPEED
from .scene import Scene
from .sounds import colour, log_uniform, unit_rms


def whistle(rng: Generator, scene: Scene, frequencies_hz: Array, count: int) -> Array:
    """Return the spectrum (M, F), over the sensors' own noise, of a regulator that sings as its load changes.

    It comes through the board and the supply, so its phases are those of no wave.
    """
    sensors, rate = len(scene.positions), scene.rate
    centre, span = rng.uniform(0.12, 0.48), log_uniform(rng, 0.003, 0.08)
    places = np.linspace(0, count, int(log_uniform(rng, 6, 40) * count / rate) + 2)
    glide, gate = (
        np.interp(np.arange(count), places, values)
        for values in (rng.uniform(-1, 1, len(places)), rng.random(len(places)) < rng.uniform(0.1, 0.8))
    )
    jitter = rng.normal(0, log_uniform(rng, 0.002, 0.06), count)
    turns = np.cumsum(centre + span * glide + jitter) % 1
    sound = scipy.fft.rfft((gate**3 * np.sin(2 * np.pi * turns)).astype(np.float32))
    spread = (
        2 * rng.standard_normal((sensors, 1)) * (frequencies_hz / rate - centre) * log_uniform(rng, 3, 40)
    )
    phases = (rng.uniform(0, 2 * np.pi, (sensors, 1)) + spread).astype(np.float32)
    level = rng.uniform(0.3, 1, (sensors, 1)) * log_uniform(rng, 0.3, 3) * (2 / count) ** 0.5
    return level.astype(np.float32) * (np.cos(phases) + 1j * np.sin(phases)) * sound


def coil_whine(rng: Generator, hardware: Hardware, frequencies_hz: Array, is_in_sight: bool = False) -> Array:
    """Return the spectrum (M, F), over the sensors' own noise, of a converter's steady, narrow sound.

    It comes from so near, and by so many ways, that each sensor gets a phase and a level of its own. If the
    coil `is_in_sight`, on the sensors' own board, the straight way leads and its phases are nearly a wave's.
    """
    sensors, rate = len(hardware.positions), 2 * frequencies_hz[-1]
    centre_hz, width_hz = rate * rng.uniform(0.12, 0.49), rate * log_uniform(rng, 1e-4, 0.025)
    offsets = (frequencies_hz - centre_hz) / width_hz
    near = np.flatnonzero(np.abs(offsets) < 4)
    shape = np.exp(-(np.abs(offsets[near]) ** rng.uniform(1.3, 4)))
    if rng.random() < 0.5:  # a periodic load makes side bands
        teeth = np.cos(np.pi * (frequencies_hz[near] - centre_hz) / log_uniform(rng, 30, 600))
        shape *= np.maximum(np.abs(teeth) ** log_uniform(rng, 2, 200), rng.uniform(0, 0.5))
    radius_m = np.linalg.norm(hardware.positions, axis=1).max()
    longest_s = radius_m / SPEED + log_uniform(rng, 1e-5, 2e-3)
    gains = rng.standard_normal((sensors, 8)).view(complex) * rng.random() ** np.arange(4)
    delays_s = rng.uniform(0, longest_s, (sensors, 4, 1))
    response = np.sum(gains[..., None] * propagation.phasors(-delays_s * frequencies_hz[near]), axis=1)
    response = unit_rms(response / np.abs(response) ** rng.uniform(0, 0.8))
    if is_in_sight:
        place = radius_m * log_uniform(rng, 0.8, 4) * towards(rng.uniform(0, 2 * np.pi), rng.normal(0, 0.2))
        times_s = propagation.delays_s(hardware, place[None])
        straight = unit_rms(propagation.phasors(-times_s * frequencies_hz[near]) / times_s)
        response = unit_rms(straight + rng.uniform(0.1, 0.8) * response)
    height = log_uniform(rng, 1, 15) * max(1, 30 / width_hz) ** 0.5
    heard = np.zeros((sensors, len(frequencies_hz)), np.complex64)
    heard[:, near] = height * response * shape * rng.standard_normal(2 * len(near)).view(complex)
    return heard


def reference_noise(rng: Generator, scene: Scene, frequencies_hz: Array) -> Array:
    """Return the spectrum (M, F), over the sensors' own noise, of a supply or reference that all share.

    It is faint and has no echoes, which on a line is all that tells it from a source at broadside.
    """
    shape = colour(rng, frequencies_hz, 0.3, 0.1) * np.float32(log_uniform(rng, 0.15, 1))
    scene.pick_up_hz.append(frequencies_hz[shape > 0.1 * shape.max()])
    gains = rng.uniform(0.7, 1, (len(scene.positions), 1)).astype(np.float32)
    return gains * (shape * rng.standard_normal(2 * len(shape), np.float32).view(np.complex64))


def pick_up(rng: Generator, scene: Scene, frequencies_hz: Array, own: Array, is_cheap: bool) -> Array:
    """Return the spectrum (M, F) of electrical faults. Most reach all channels in phase or antiphase."""
    sensors, is_line = len(scene.positions), not scene.positions[:, 1:].any()
    heard = np.zeros((sensors, len(frequencies_hz)), np.complex64)
    # A cheap board's clocks and converters leave many spurs.
    for _ in range(rng.integers(2, 9) if is_cheap else rng.choice([0, 1, 2], p=[0.78, 0.18, 0.04])):
        is_whine, signs = is_cheap or rng.random() < 0.4, rng.choice([-1, 1], sensors)
        if is_line and (sensors < 4 or abs(signs.sum()) == sensors or not is_whine):
            continue  # on a line it would be a source at broadside, and must be reported as one
        is_mixed = is_line or rng.random() < (0.7 if is_whine else 0.1)
        pattern = rng.uniform(1 - rng.choice([0, 0.8]), 1, sensors) * (signs if is_mixed else 1)
        if is_whine:
            centre_hz, width_hz = (
                scene.rate * rng.uniform(0.12, 0.49),
                scene.rate * log_uniform(rng, 3e-5, 0.03),
            )
            height = log_uniform(rng, 0.5, 10) * max(1, 30 / width_hz) ** 0.5
            shape = np.exp(-(((frequencies_hz - centre_hz) / width_hz) ** 2)) * height
            pattern = pattern * np.exp(
                1j * rng.normal(0, rng.choice([0, 0.3, 1.0] if is_cheap else [0, 0.15]), sensors)
            )
        elif rng.random() < 0.25:  # buzz
            base_hz = log_uniform(rng, 45, 400)
            shape = np.zeros(len(frequencies_hz))
            numbers = np.arange(1, min(int(rng.integers(2, 30)), 0.4 * scene.rate // base_hz) + 1)
            shape[np.searchsorted(frequencies_hz, base_hz * numbers)] = log_uniform(
                rng, 20, 600
            ) / numbers ** rng.uniform(0.5, 1.5)
        else:
            shape = colour(rng, frequencies_hz, 0.5, 0.2) * log_uniform(
                rng, 0.15, 2 if rng.random() < 0.5 else 30
            )
        white = rng.standard_normal(2 * len(frequencies_hz), np.float32).view(np.complex64)
        heard += pattern.astype(np.complex64)[:, None] * ((own * shape).astype(np.float32) * white)
        scene.pick_up_hz.append(frequencies_hz[shape > 0.1 * shape.max()])
    return heard
