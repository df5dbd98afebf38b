"""Random scenes with known sources: rooms, open air and water, and radio.

A new kind of failure is mended here, by a new kind of scene. Only wavelengths and frames matter to the
features, so hydrophone and infrasound arrays are simulated in air, at the same size in wavelengths.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.fft
from numpy.random import Generator
from scipy import signal

from gridless.core.aliases import Array

from . import propagation, sounds
from .arrays import SHAPES, Hardware, layout, on_sphere
from .propagation import SPEED
from .sounds import colour, log_uniform, unit_rms

_SOUNDS = (sounds.speech, sounds.noise, sounds.swelling, sounds.tones, sounds.pulses)
_PATH_POINTS = 64
_QUIET = ("quiet", "cheap board")


@dataclass(frozen=True)
class Truth:
    """A source's unit vectors (n, 3) at even steps in time, power at each sample, and frequency if narrow."""

    path: Array
    power: Array
    tone_hz: float = 0.0


@dataclass
class Scene:
    """Samples (M, n), of which the first `lead` only fill the room. `pick_up_hz` is where faults sound."""

    kind: str
    positions: Array
    rate: float
    window: int
    lead: int
    samples: Array = field(default_factory=lambda: np.zeros(0))
    sources: list[Truth] = field(default_factory=list)
    pick_up_hz: list[Array] = field(default_factory=list)
    centre_hz: float | None = None
    band_hz: tuple[float, float] | None = None
    hardship: str = ""


def random_scene(seed: int, number: int) -> Scene:
    """Six scenes in sixteen are rooms of a hard kind, which chance alone would seldom draw."""
    rng = np.random.default_rng([seed, number])
    if number % 16 == 3:
        return _acoustic(rng, "room", "several noises")
    if number % 16 == 5:
        return _acoustic(rng, "room", "cheap board")
    if number % 16 == 11:
        return _acoustic(rng, "room", "quiet")
    if number % 16 == 13:
        return _acoustic(rng, "room", "large array")
    if number % 8 == 7:
        return _acoustic(rng, "room", str(rng.choice(["large array", "turned away"])))
    kind = str(
        rng.choice(["room", "open", "long", "wide", "radio", "noise"], p=[0.5, 0.21, 0.07, 0.04, 0.09, 0.09])
    )
    return _radio(rng) if kind == "radio" else _acoustic(rng, kind)


def _towards(bearing: Array | float, elevation: float) -> Array:
    return np.stack(
        np.broadcast_arrays(
            np.sin(bearing) * np.cos(elevation), np.cos(bearing) * np.cos(elevation), np.sin(elevation)
        ),
        axis=-1,
    )


def _acoustic(rng: Generator, kind: str, hardship: str = "") -> Scene:
    shape = str(rng.choice(list(SHAPES), p=list(SHAPES.values())))
    shape = {"long": "line", "wide": str(rng.choice(["scattered", "solid", "square", "triangle"]))}.get(
        kind, shape
    )
    rate = float(rng.choice([8000, 16000, 48000], p=[0.06, 0.64, 0.3])) if kind != "long" else 8000.0
    rate = 48000.0 if hardship in _QUIET and rng.random() < 0.4 else rate
    drawn = layout(rng, shape, 48 if kind == "long" else 12)
    if kind == "long":
        drawn *= (len(drawn) - 1) * SPEED / rate * log_uniform(rng, 0.7, 3)
    elif kind == "wide":
        drawn *= log_uniform(rng, 1, 5)
    elif hardship == "large array":
        shape = str(
            rng.choice(["scattered", "solid", "square", "triangle", "ring"], p=[0.2, 0.15, 0.35, 0.1, 0.2])
        )
        drawn = layout(rng, shape) * log_uniform(rng, 0.3, 1.2)
    else:
        drawn *= log_uniform(
            rng,
            *{"pair": (0.04, 1.3), "line": (0.1, 1.0), "sphere": (0.07, 0.15)}.get(
                shape, (0.045, 0.25) if rng.random() < 0.72 else (0.2, 1.2)
            ),
        )
    rate = min(rate, 16000.0) if len(drawn) > 16 and rng.random() < 0.7 else rate
    body = (
        rng.uniform(0.5, 1.1)
        if shape == "sphere"
        else rng.random() * (rng.random() < (0.35 if shape == "pair" else 0.22) and drawn.max() < 0.15)
    )
    hardware = Hardware.of(rng, drawn, 0.08 if kind == "room" else 0.45, body)
    if kind == "long" and hardware.flaw:  # a towed line bows
        bow = (1 - (drawn[:, :1] / drawn.max()) ** 2) * [0, rng.normal(0, 0.12 * SPEED / (rate / 2)), 0]
        hardware = Hardware(hardware.positions + bow - bow.mean(axis=0), hardware.flaw, 0.0)
    window_s = float(rng.choice([0.13, 0.25, 0.5, 1.0, 2.0], p=[0.06, 0.08, 0.64, 0.19, 0.03]))
    windows = max(2, min(round(rng.uniform(2, 4) / window_s), 7, int(1.5e6 / (rate * window_s * len(drawn)))))
    window = round(window_s * rate)
    count = scipy.fft.next_fast_len(windows * window + round((0.4 if kind == "room" else 0.05) * rate), True)
    scene = Scene(kind, drawn, rate, window, count - windows * window, hardship=hardship)
    if rng.random() < 0.2:
        low_hz = log_uniform(rng, 100, 1500)
        scene.band_hz = low_hz, min(low_hz + log_uniform(rng, 400, 7000), rate / 2, 8000)

    frequencies_hz = np.fft.rfftfreq(count, 1 / rate)
    noisiness = 10 ** (-rng.uniform(*((3, 45) if kind == "room" else (-14, 50))) / 20)
    noisiness *= 1e-3 if kind != "room" and rng.random() < 0.08 else 1  # users' own simulations
    if kind == "noise":
        heard = propagation.diffuse(rng, hardware.positions, frequencies_hz, rng.random() < 0.6)
        heard *= colour(rng, frequencies_hz, 0.7, 0.1) * np.float32(count**0.5 * (rng.random() < 0.85))
    else:
        heard = _sources(rng, scene, hardware, frequencies_hz, count)
    heard += noisiness * _ambience(rng, kind, hardware, frequencies_hz, count, rate)
    if hardship in _QUIET or (kind == "room" and rng.random() < 0.25):
        heard += noisiness * _building(rng, hardware, frequencies_hz, count, rate)
    if hardware.flaw:
        heard *= hardware.responses(rng, frequencies_hz)
    own = np.float32(
        noisiness
        * (log_uniform(rng, 0.02, 1) if rng.random() < 0.6 and kind == "room" else 1)
        * (count / 2) ** 0.5
    )
    own = own * (
        colour(rng, frequencies_hz, 0.7, 0)
        if rng.random() < 0.5
        else np.ones(len(frequencies_hz), np.float32)
    )
    unequal = np.exp(rng.normal(0, 0.4 * hardware.flaw, (len(drawn), 1))).astype(np.float32)
    unequal[0] *= log_uniform(rng, 2, 100) if rng.random() < 0.03 else 1
    heard += (
        own
        * unequal
        * rng.standard_normal((len(drawn), 2 * len(frequencies_hz)), np.float32).view(np.complex64)
    )
    if hardship in _QUIET and rng.random() < 0.7:  # a computer's fan, under the sensors' own noise
        place = (
            rng.uniform(0.5, 3)
            * max(1, 3 * drawn.max())
            * _towards(rng.uniform(0, 2 * np.pi), rng.normal(0.1, 0.2))
        )
        fan = scipy.fft.rfft(sounds.noise(rng, count, rate).astype(np.float32)) * propagation.direct(
            rng, hardware, place, frequencies_hz
        )
        heard += fan * own * np.float32(log_uniform(rng, 0.07, 0.45) * (2 / count) ** 0.5)
    is_cheap = rng.random() < (0.6 if rate > 16000 else 0.1)
    heard += _pick_up(rng, scene, frequencies_hz, own, is_cheap)
    if kind == "room" and rng.random() < (0.4 if hardship in _QUIET else 0.15):
        heard += _reference_noise(rng, scene, frequencies_hz) * own
    for _ in range(rng.integers(4) if is_cheap else 0):
        heard += _whistle(rng, scene, frequencies_hz, count) * own
    for _ in range(rng.integers(5) if is_cheap and hardware.flaw else 0):
        heard += _coil_whine(rng, hardware, frequencies_hz) * own
    for _ in range(rng.integers(1, 4) if hardship == "cheap board" else 0):
        heard += _coil_whine(rng, hardware, frequencies_hz, is_in_sight=True) * own
    if rng.random() < 0.2 and kind != "long":
        heard += _rumble(rng, hardware, frequencies_hz, count)
    if rng.random() < 0.3:  # a converter's or a codec's low-pass
        heard *= (1e-3 + 1 / (1 + (frequencies_hz / (rate * rng.uniform(0.3, 0.47))) ** 40)).astype(
            np.float32
        )
    scene.samples = scipy.fft.irfft(heard.astype(np.complex64), count)
    if rng.random() < 0.08:  # wind and knocks, on one sensor at a time
        for _ in range(rng.integers(1, 4)):
            gust = scipy.fft.irfft(
                scipy.fft.rfft(sounds.swelling(rng, count, rate))
                / (1 + (frequencies_hz / rng.uniform(100, 700)) ** 2),
                count,
            )
            scene.samples[rng.integers(len(drawn))] += log_uniform(rng, 0.1, 3) * unit_rms(gust)
    if rng.random() < 0.04:
        limit = np.abs(scene.samples).max() * rng.uniform(0.2, 0.8)
        scene.samples = scene.samples.clip(-limit, limit)
    return scene


def _sources(rng: Generator, scene: Scene, hardware: Hardware, frequencies_hz: Array, count: int) -> Array:
    """Add the sources to the scene, and return their spectrum (M, F). The strongest has about unit power."""
    drawn, rate, in_room = scene.positions, scene.rate, scene.kind == "room"
    is_line, is_flat, aperture_m = (
        not drawn[:, 1:].any(),
        not drawn[:, 2].any(),
        2 * np.linalg.norm(drawn, axis=1).max(),
    )
    size_m = np.array([log_uniform(rng, 3.5, 16), log_uniform(rng, 3.5, 12), log_uniform(rng, 2.4, 5)])
    centre_m = np.append(size_m[:2] * rng.uniform(0.2, 0.8, 2), rng.uniform(0.7, 1.6))
    reverberation_s = min(log_uniform(rng, 0.15, 0.9) * (size_m.prod() / 120) ** 0.25, 1.6)
    odds = (
        ([0.62, 0.13, 0.08, 0.08, 0.09] if aperture_m < 0.3 else [0.42, 0.2, 0.25, 0.04, 0.09])
        if in_room
        else [0.05, 0.72, 0.05, 0.13, 0.05]
        if scene.kind == "long"
        else [0.2, 0.4, 0.08, 0.24, 0.08]
        if scene.kind != "wide"
        else [0.15, 0.4, 0.25, 0, 0.2]
    )
    if scene.hardship == "large array":
        odds, reverberation_s = [0.2, 0.3, 0.4, 0.0, 0.1], max(reverberation_s, rng.uniform(0.3, 1.0))
    usual, spread_db = (
        rng.choice(5, p=odds),
        rng.choice(
            [4, 12, 32],
            p=[0.68, 0.28, 0.04]
            if in_room
            else [0.25, 0.15, 0.6]
            if scene.kind == "long"
            else [0.45, 0.3, 0.25],
        ),
    )
    counts = [0.13, 0.41, 0.25, 0.16, 0.04, 0.01]
    if scene.hardship == "several noises":
        counts, odds, usual, spread_db = [0, 0.1, 0.7, 0.2, 0, 0], [0.1, 0.7, 0.2, 0, 0], 1, 4
    if scene.hardship in _QUIET:
        counts = [0.45, 0.45, 0.1, 0, 0, 0]
    heard, bearings = np.zeros((len(drawn), len(frequencies_hz)), np.complex64), []
    for number in range(rng.choice(6, p=counts)):
        for _ in range(50):
            bearing = rng.uniform(-1.3, 1.3) if is_line and rng.random() < 0.8 else rng.uniform(-np.pi, np.pi)
            elevation = (
                rng.normal(0.05, 0.12) if rng.random() < 0.6 else rng.uniform(-0.1 if is_flat else -0.8, 1.0)
            )
            elevation = 0.0 if rng.random() < 0.15 else elevation
            if rng.random() < (0.06 if is_line else 0.02):  # on the normal, like pick-up
                is_exact = is_line or rng.random() < 0.25
                bearing, elevation = (
                    (0.0, 0.0) if is_line else (bearing, np.pi / 2 - rng.uniform(0, 0.1) * (not is_exact))
                )
            range_m = (
                max(log_uniform(rng, 0.4, 5), 1.5 * aperture_m)
                if in_room
                else max(aperture_m**2 * rate / SPEED, 10 * aperture_m) * log_uniform(rng, 2, 1e4)
            )
            range_m = max(range_m, rng.uniform(1.5, 3.5)) if scene.hardship == "large array" else range_m
            place = range_m * _towards(bearing, elevation)
            seen = np.arcsin(place[0] / range_m) if is_line else bearing
            is_apart = all(
                abs(np.angle(np.exp(1j * (seen - other)))) > (0.07 if scene.kind == "long" else 0.25)
                for other in bearings
            )
            if is_apart and (
                not in_room or np.all(np.abs(centre_m + place - size_m / 2) < size_m / 2 - 0.25)
            ):
                break
        else:
            continue
        bearings.append(seen)
        kind = usual if rng.random() < 0.7 else rng.choice(5, p=odds)
        sound = _SOUNDS[kind](rng, count, rate) * 10 ** (-rng.uniform(0, spread_db) * (number > 0) / 20)
        if scene.hardship == "several noises" and rng.random() < 0.7:  # fans and jets share a wide band
            hiss = signal.lfilter([1], [1, -rng.uniform(0, 0.95)], rng.standard_normal(count))
            sound, kind = unit_rms(hiss) * 10 ** (-rng.uniform(0, 6) / 20), 1
        elif rng.random() < 0.4:  # it starts, or stops, or both
            start, length = rng.uniform(-0.3, 0.9) * count, rng.uniform(0.25, 1) * count
            ramp = log_uniform(rng, 0.003, 0.05) * rate
            sound = sound * np.interp(
                np.arange(count), [start, start + ramp, start + length, start + length + ramp], [0, 1, 1, 0]
            )
        sound[-64:] *= np.linspace(1, 0, 64) if kind != 3 else 1
        spectrum, path = scipy.fft.rfft(sound.astype(np.float32)), (place / range_m)[None]
        if kind == 0 and rate > 16000 and rng.random() < 0.3:  # played back from a narrower recording
            spectrum /= (1 + (frequencies_hz / rng.uniform(3500, 8000)) ** 30).astype(np.float32)
        beaming = (
            rng.choice([0, rng.uniform(0, 1), rng.uniform(-1, -0.1)], p=[0.3, 0.5, 0.2]) if in_room else 0.0
        )
        beaming = rng.uniform(-1, -0.3) if scene.hardship == "turned away" else beaming
        dullness = (1 + (frequencies_hz / rng.uniform(1000, 4000)) ** 2).astype(np.float32) ** np.float32(
            0.8 * min(beaming, 0)
        )
        if rng.random() < 0.17:
            times_s, swing = (
                np.linspace(0, count / rate, _PATH_POINTS),
                (rng.uniform(0.05, 1.1) if in_room else log_uniform(rng, 0.02, 0.5)),
            )
            pace = rng.uniform(0.3, 2.5)
            path = _towards(
                bearing
                + swing
                / pace
                * (
                    np.sin(pace * times_s + rng.uniform(0, 6))
                    if pace > 1
                    else pace * (times_s - times_s.mean())
                ),
                elevation,
            )
            heard += scipy.fft.rfft(
                propagation.moving(
                    hardware, scipy.fft.irfft(spectrum * dullness, count), range_m * path, rate
                ).astype(np.float32)
            )
        else:
            heard += spectrum * dullness * propagation.direct(rng, hardware, place, frequencies_hz)
        power = np.abs(spectrum) ** 2
        centre_hz = power @ frequencies_hz / (power.sum() + 1e-30)
        is_narrow = power @ np.abs(frequencies_hz - centre_hz) < 0.03 * centre_hz * power.sum()
        scene.sources.append(Truth(path, sound**2, centre_hz * is_narrow))
        places, gains = np.zeros((0, 3)), np.zeros(0)
        if in_room:
            places, gains = propagation.room_images(rng, size_m, centre_m, place, reverberation_s, beaming)
            gains *= min(1, (log_uniform(rng, 0.2, 1) if kind == 3 else 3.5) / np.linalg.norm(gains)) * (
                log_uniform(rng, 0.4, 1) if beaming < 0 else 1
            )
            spectrum = spectrum * (1 + (frequencies_hz / 2500) ** 2).astype(np.float32) ** np.float32(
                -rng.uniform(0, 0.3) * (beaming > 0)
            )
        if (
            rng.random() < (0.7 if beaming < 0 else 0.2 if in_room else 0.35) and kind != 3
        ):  # a table, a wall, the ground or the sea's surface
            is_rival = not in_room and kind == 1 and rng.random() < 0.25
            ways = _towards(
                bearing + rng.choice([0, rng.uniform(-1, 1), rng.uniform(-3, 3)]), rng.uniform(-0.8, 0.8)
            )[None]
            ways = (
                _towards(bearing + rng.choice([-1, 1]) * rng.uniform(0.5, 1.5), elevation)[None]
                if is_rival
                else ways
            )
            is_far = beaming >= 0 and rng.random() < 0.3  # a house front or the sea bed
            late_s = rng.uniform(0.01, 0.04) if is_far else log_uniform(rng, 0.001, 0.015)
            places = np.vstack([places, ways * (range_m + SPEED * late_s)])
            gains = np.append(
                gains,
                rng.uniform(0.8, 1)
                if is_rival
                else rng.uniform(0.1 + 0.3 * (beaming < 0), 0.9 if in_room or kind != 1 else 0.55),
            )
            if is_rival:  # in the open, users want a steady arrival nearly as strong as the first
                scene.sources.append(Truth(ways, sound**2))
        if scene.hardship == "turned away" and kind != 3:  # a screen or a shelf only mirrors short waves
            ratios = (frequencies_hz / log_uniform(rng, 800, 4000)).astype(np.float32) ** np.float32(
                rng.uniform(1, 2.5)
            )
            way = _towards(bearing + rng.uniform(-1, 1) * rng.choice([1, 3]), rng.uniform(-0.5, 0.9))[None]
            way *= range_m + SPEED * log_uniform(rng, 0.0015, 0.01)
            mirrored = propagation.echoes(hardware, way, rng.uniform(0.4, 1, 1), range_m / SPEED, rate, count)
            heard += spectrum * ratios / np.hypot(1, ratios) * mirrored
            gains = gains * rng.uniform(0.3, 1)
        if len(gains):
            heard += spectrum * propagation.echoes(hardware, places, gains, range_m / SPEED, rate, count)
    return heard


def _ambience(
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
        make = _SOUNDS[rng.choice(5, p=[0.25, 0.45, 0.15, 0.03, 0.12])]
        places, gains = propagation.tail(rng, 0.03, log_uniform(rng, 0.2, 1.2), 800)
        sound = scipy.fft.rfft(make(rng, count, rate).astype(np.float32)) * np.float32(
            log_uniform(rng, 0.1, 1.5)
        )
        if make is sounds.noise:
            sound *= (
                unit_rms(1 / (1 + (frequencies_hz / log_uniform(rng, 100, 3000)) ** 1.5)).astype(np.float32)
                ** 0.5
            )
        heard += sound * propagation.echoes(hardware, places, gains, 0.0, rate, count)
        if kind == "room" and make is sounds.noise:  # more of it comes from the vent or the door
            place = 10 * _towards(rng.uniform(0, 2 * np.pi), rng.uniform(-0.1, 0.6))
            heard += sound * propagation.direct(rng, hardware, place, frequencies_hz) * rng.uniform(0, 0.8)
    return heard


def _building(rng: Generator, hardware: Hardware, frequencies_hz: Array, count: int, rate: float) -> Array:
    """Return the spectrum (M, F) of ducts and machines, whose drone a room turns into standing waves."""
    heard = np.zeros((len(hardware.positions), len(frequencies_hz)), np.complex64)
    for _ in range(rng.integers(1, 4)):
        ratios = (frequencies_hz + 1) / log_uniform(rng, 60, 450)
        shape = 1 / np.hypot(1, log_uniform(rng, 0.5, 25) * (ratios - 1 / ratios)) ** rng.uniform(0.8, 1.6)
        white = rng.standard_normal(2 * len(shape), np.float32).view(np.complex64)
        places, gains = propagation.tail(rng, 0.03, log_uniform(rng, 0.2, 1.2), 800)
        level = np.float32(log_uniform(rng, 0.5, 10) * (count / 2) ** 0.5)
        heard += (
            level
            * unit_rms(shape).astype(np.float32)
            * white
            * propagation.echoes(hardware, places, gains, 0.0, rate, count)
        )
    return heard


def _rumble(rng: Generator, hardware: Hardware, frequencies_hz: Array, count: int) -> Array:
    """Return the spectrum (M, F) of wind, which each sensor hears for itself, and of distant traffic."""
    sensors, steepness = len(hardware.positions), rng.uniform(1.2, 2.5)
    shape = unit_rms(1 / (1 + (frequencies_hz / log_uniform(rng, 30, 300)) ** steepness)).astype(np.float32)
    wind = rng.standard_normal((sensors, 2 * len(shape)), np.float32).view(np.complex64) * rng.random()
    traffic = propagation.diffuse(rng, hardware.positions, frequencies_hz, True) * rng.random()
    return (wind + traffic) * shape * np.float32(count**0.5 * log_uniform(rng, 0.05, 3))


def _whistle(rng: Generator, scene: Scene, frequencies_hz: Array, count: int) -> Array:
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


def _coil_whine(
    rng: Generator, hardware: Hardware, frequencies_hz: Array, is_in_sight: bool = False
) -> Array:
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
        place = radius_m * log_uniform(rng, 0.8, 4) * _towards(rng.uniform(0, 2 * np.pi), rng.normal(0, 0.2))
        times_s = propagation.delays_s(hardware, place[None])
        straight = unit_rms(propagation.phasors(-times_s * frequencies_hz[near]) / times_s)
        response = unit_rms(straight + rng.uniform(0.1, 0.8) * response)
    height = log_uniform(rng, 1, 15) * max(1, 30 / width_hz) ** 0.5
    heard = np.zeros((sensors, len(frequencies_hz)), np.complex64)
    heard[:, near] = height * response * shape * rng.standard_normal(2 * len(near)).view(complex)
    return heard


def _reference_noise(rng: Generator, scene: Scene, frequencies_hz: Array) -> Array:
    """Return the spectrum (M, F), over the sensors' own noise, of a supply or reference that all share.

    It is faint and has no echoes, which on a line is all that tells it from a source at broadside.
    """
    shape = colour(rng, frequencies_hz, 0.3, 0.1) * np.float32(log_uniform(rng, 0.15, 1))
    scene.pick_up_hz.append(frequencies_hz[shape > 0.1 * shape.max()])
    gains = rng.uniform(0.7, 1, (len(scene.positions), 1)).astype(np.float32)
    return gains * (shape * rng.standard_normal(2 * len(shape), np.float32).view(np.complex64))


def _pick_up(rng: Generator, scene: Scene, frequencies_hz: Array, own: Array, is_cheap: bool) -> Array:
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
            numbers = np.arange(1, min(rng.integers(2, 30), 0.4 * scene.rate // base_hz) + 1)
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


def _radio(rng: Generator) -> Scene:
    shape = str(
        rng.choice(
            ["ring", "square", "line", "pair", "triangle", "grid"], p=[0.45, 0.12, 0.25, 0.08, 0.05, 0.05]
        )
    )
    drawn, rate = layout(rng, shape, 8), 2.4e6
    centre_hz = log_uniform(rng, 1e8, 2.5e9)
    distances = np.linalg.norm(drawn[:, None] - drawn, axis=2) + 9 * np.eye(len(drawn))
    wavelength_m = SPEED / centre_hz  # the profile keeps the speed of sound
    drawn *= wavelength_m * rng.uniform(0.2, 0.5) / np.median(distances.min(axis=1))
    window, sensors = 2 ** int(rng.choice([13, 14, 15, 16, 18], p=[0.15, 0.25, 0.3, 0.22, 0.08])), len(drawn)
    count = window * (1 if window > 2**16 else 2 if window > 2**14 else 4)
    scene, hardware = (
        Scene("radio", drawn, rate, window, 0, centre_hz=centre_hz),
        Hardware.of(rng, drawn, 0.3),
    )
    apart_m = np.linalg.norm(drawn[:, None] - drawn, axis=2) + 1e9 * wavelength_m * np.eye(sensors)
    coupling = (
        0.28
        * hardware.flaw
        * (rng.random() < 0.6)
        * apart_m.min()
        / apart_m
        * np.exp(-2j * np.pi * apart_m / wavelength_m)
    )
    # Cables and connectors differ, however well the antennas are placed.
    sizes = [[log_uniform(rng, 0.02, 0.4)], [log_uniform(rng, 0.025, 0.2)]]
    errors = rng.normal(0, sizes, (2, sensors)) * (hardware.flaw > 0)
    mixing = np.exp(errors[0] + 1j * errors[1])[:, None] * (np.eye(sensors) + coupling)
    samples = rng.standard_normal((sensors, 2 * count), np.float32).view(np.complex64) * np.float32(0.5**0.5)
    usual_db, bearings, offset = rng.uniform(-20, 25), [], 0.0
    for number in range(rng.choice(10, p=[0.1, 0.3, 0.15, 0.1, 0.06, 0.06, 0.06, 0.08, 0.05, 0.04])):
        bearing = rng.uniform(-1.25, 1.25) if shape in ("line", "pair") else rng.uniform(-np.pi, np.pi)
        if any(abs(np.angle(np.exp(1j * (bearing - other)))) < 0.25 for other in bearings):
            continue
        bearings.append(bearing)
        offset = (
            offset if number and number < sensors - 1 and rng.random() < 0.2 else rng.uniform(-0.45, 0.45)
        )
        width = log_uniform(rng, 0.001, 0.1) if rng.random() < 0.92 else rng.uniform(0.2, 0.9)
        wave = sounds.radio(rng, count, offset * (1 - width), width) * 10 ** (
            (usual_db + rng.normal(0, 6)) / 20
        )
        ways = np.vstack([_towards(bearing, rng.choice([0, rng.uniform(0, 0.5)])), on_sphere(rng, 4)])
        gains = np.append(
            1, (rng.random() < 0.3) * hardware.flaw * 0.12 * rng.standard_normal(8).view(complex)
        )
        steering = (
            np.exp(
                2j * np.pi * (centre_hz + offset * (1 - width) * rate) / SPEED * hardware.positions @ ways.T
            )
            @ gains
        )
        samples += np.outer((mixing @ steering).astype(np.complex64), wave.astype(np.complex64))
        scene.sources.append(Truth(ways[:1], np.abs(wave) ** 2, centre_hz))
    scene.samples = samples
    if rng.random() < 0.2:
        half_hz = rate * log_uniform(rng, 0.005, 0.2)
        scene.band_hz = (
            max(centre_hz + offset * rate - half_hz, centre_hz - rate / 2),
            min(centre_hz + offset * rate + half_hz, centre_hz + rate / 2),
        )
    return scene
