"""From a source to the sensors: distances, image sources and diffuse fields, without the product's code."""

import numpy as np
import scipy.fft
from numpy.random import Generator
from scipy.special import j0

from gridless.core.aliases import Array

from .arrays import Hardware, coarse, fine, on_sphere, ripples

SPEED = 343.0
_TAPS, _PHASES = np.arange(-5, 7), 64
_OFFSETS = _TAPS - np.arange(_PHASES)[:, None] / _PHASES
_SINCS = np.sinc(_OFFSETS) * np.cos(np.pi * _OFFSETS / 12.5) ** 2


def phasors(turns: Array) -> Array:
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)


def delays_s(hardware: Hardware, places: Array) -> Array:
    """Return the travel times (M, n) from places (n, 3). Sound bends round a body, and takes longer."""
    positions = hardware.positions * (1 + hardware.detour)
    return np.linalg.norm(positions[:, None] - places, axis=2) / SPEED


def direct(rng: Generator, hardware: Hardware, place: Array, frequencies_hz: Array) -> Array:
    """Return the response (M, F) to a source, relative to that at the array's centre."""
    range_m, times_s = np.linalg.norm(place), delays_s(hardware, place[None])
    response = phasors(-(times_s - range_m / SPEED) * frequencies_hz) * (range_m / SPEED / times_s).astype(
        np.float32
    )
    if hardware.flaw:
        radius_m = np.linalg.norm(hardware.positions, axis=1).max()
        facing = hardware.positions @ place / (radius_m * range_m)
        few_hz = coarse(frequencies_hz)
        ka = 2 * np.pi * few_hz * radius_m / SPEED
        logs = ripples(rng, len(facing), few_hz, 0.15 * hardware.flaw * rng.random() + 0.15 * hardware.body)
        shade = hardware.body * np.outer(facing - 0.6 * (facing < 0) * facing**2, np.tanh(ka / 3))
        # Long waves take up to half as long again to pass a sphere.
        shade = shade + 0.35j * hardware.body * np.outer(facing, ka / (1 + (ka / 2) ** 2))
        response *= fine(np.exp(logs + shade), len(frequencies_hz))
    return response


def moving(hardware: Hardware, sound: Array, places: Array, rate: float) -> Array:
    """Return the direct sound (M, n) of a source that passes through `places` at even steps."""
    count, times_s = len(sound), delays_s(hardware, places) - np.linalg.norm(places, axis=1) / SPEED
    fine = scipy.fft.irfft(scipy.fft.rfft(sound), 8 * count) * 8
    index = np.arange(count)
    at = 8 * (
        index
        - rate * np.array([np.interp(index, np.linspace(0, count, len(places)), row) for row in times_s])
    )
    below = np.floor(at).astype(int)
    return fine.take(below, mode="wrap") * (below + 1 - at) + fine.take(below + 1, mode="wrap") * (at - below)


def echoes(hardware: Hardware, places: Array, gains: Array, first_s: float, rate: float, count: int) -> Array:
    """Return the response (M, F) to point sources at `places`, with `first_s` taken off their delays."""
    at = (delays_s(hardware, places) - first_s) * rate
    whole, sensors = np.floor(at).astype(int), len(at)
    index = (whole[:, :, None] + _TAPS) % count + count * np.arange(sensors)[:, None, None]
    values = _SINCS[((at - whole) * _PHASES).astype(int).clip(max=_PHASES - 1)] * gains[:, None]
    return scipy.fft.rfft(
        np.bincount(index.ravel(), values.ravel(), sensors * count).reshape(sensors, count).astype(np.float32)
    )


def tail(rng: Generator, start_s: float, reverberation_s: float, count: int = 1500) -> tuple[Array, Array]:
    """Return the places and gains of late echoes from all around, of unit energy."""
    times_s = start_s + reverberation_s * 0.75 * rng.random(count) ** 1.6
    gains = (
        rng.choice([-1, 1], count)
        * 10 ** (-3 * (times_s - start_s) / reverberation_s)
        * (times_s - start_s) ** 0.19
    )
    ways = on_sphere(rng, count) * [1, 1, rng.uniform(0.3, 1)] + rng.normal(0, 0.25 * rng.random(), 3)
    return ways / np.linalg.norm(ways, axis=1, keepdims=True) * SPEED * times_s[
        :, None
    ], gains / np.linalg.norm(gains)


def room_images(
    rng: Generator, size_m: Array, centre_m: Array, place: Array, reverberation_s: float, beaming: float
) -> tuple[Array, Array]:
    """Return the places and gains, relative to the direct sound, of a shoebox's images and its late tail.

    A source with `beaming` 1 faces the array and sends little elsewhere; at -1 it is turned away.
    """
    volume, area = size_m.prod(), 2 * (size_m @ np.roll(size_m, 1))
    absorption = min(0.161 * volume / (area * reverberation_s), 0.9)
    walls = np.sqrt(1 - np.clip(absorption * rng.uniform(0.3, 1.7, 3), 0.02, 0.95))
    orders = np.stack(np.meshgrid(*[np.arange(-4, 5)] * 3), axis=-1).reshape(-1, 3)
    orders = orders[orders.any(axis=1)]
    source, range_m = centre_m + place, np.linalg.norm(place)
    places = orders * size_m + np.where(orders % 2, size_m - source, source) - centre_m
    distances_m = np.linalg.norm(places, axis=1)
    facing = (places * np.where(orders % 2, -1, 1)) @ place / (distances_m * range_m)
    gains = (
        np.prod(walls ** np.abs(orders), axis=1)
        * range_m
        / distances_m
        * np.exp(0.6 * beaming * (facing - 1))
    )
    mixing_m = range_m + min(4 * size_m.min(), rng.uniform(5, 14))
    early = distances_m < mixing_m
    scattered = rng.uniform(0, 0.5) * (rng.random() < 0.7)  # by furniture
    energy = 16 * np.pi * range_m**2 * (1 - absorption) / (area * absorption) * np.exp(-0.95 * beaming)
    late, late_gains = tail(rng, mixing_m / SPEED, reverberation_s)
    late_gains *= np.sqrt(energy * 10 ** (-6 * (mixing_m - range_m) / SPEED / reverberation_s))
    near, near_gains = tail(rng, range_m / SPEED + 0.001, 0.05, 60)
    near_gains *= np.sqrt(scattered * np.sum(gains[early] ** 2))
    return np.vstack([places[early], near, late]), np.concatenate(
        [gains[early] * np.sqrt(1 - scattered), near_gains, late_gains]
    )


def diffuse(rng: Generator, positions: Array, frequencies_hz: Array, is_level: bool) -> Array:
    """Return the spectrum (M, F) of noise from all directions, or from the horizon, of unit power."""
    sensors, groups = len(positions), 256 if len(positions) <= 16 else 64
    distances_m = np.linalg.norm((positions[:, None] - positions)[..., : 2 if is_level else 3], axis=2)
    phases = (
        2
        * np.pi
        * ((np.arange(groups) + 0.5) / groups * frequencies_hz[-1])[:, None, None]
        * distances_m
        / SPEED
    )
    roots = np.linalg.cholesky((j0(phases) if is_level else np.sinc(phases / np.pi)) + 1e-6 * np.eye(sensors))
    each = -(-len(frequencies_hz) // groups)
    white = rng.standard_normal((groups, sensors, 2 * each), np.float32) * np.float32(0.5**0.5)
    return (
        (roots.astype(np.float32) @ white)
        .view(np.complex64)
        .swapaxes(0, 1)
        .reshape(sensors, -1)[:, : len(frequencies_hz)]
    )
