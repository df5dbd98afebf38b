"""Simulated rooms from pyroomacoustics, talkers, noise fields, and the scoring of bearings."""

import numpy as np
from scipy import signal

from gridless.core import Block, Profile, SensorArray, StreamInfo
from gridless.process import Pipeline, Settings


def ring(count, radius_m):
    turns = 2 * np.pi * np.arange(count) / count
    return radius_m * np.stack([np.cos(turns), np.sin(turns), 0 * turns], axis=1)


def line(*along_m):
    return np.outer(along_m, [1.0, 0, 0])


ARRAYS = {
    "square4": ring(4, 0.032),
    "line4": line(-0.113, 0.036, 0.076, 0.113),
    "ring8": ring(8, 0.06),
    "line8": line(0, 0.03, 0.08, 0.15, 0.21, 0.3, 0.34, 0.45),
    "grid16": np.array([[x, y, 0] for x in range(4) for y in range(4)]) * 0.042,
    "solid6": np.vstack([np.eye(3), -np.eye(3)]) * 0.05,
}


def frames_of(samples, rate, positions, speed=343.0, centre_hz=None, **settings):
    info = StreamInfo(rate, samples.shape[1], samples.dtype, centre_hz, len(samples))
    pipeline = Pipeline(info, Profile("test", SensorArray(positions, speed)), Settings(**settings))
    return pipeline.push(Block(samples, 0)) + pipeline.finish()


def talker(rng, count, rate):
    """Something like speech: vowels with gliding pitch and formants, fricatives, and pauses."""
    sound, at, pitch_hz = np.zeros(count + rate), int(rng.uniform(0, 0.15) * rate), rng.uniform(90, 240)
    while at < count:
        voiced = rng.random() < 0.7
        size = int(rng.uniform(0.08, 0.28 if voiced else 0.14) * rate)
        if voiced:
            turns = np.cumsum(np.linspace(*pitch_hz * rng.uniform(0.85, 1.2, 2), size)) / rate
            part = np.diff(np.floor(turns), prepend=0) + 0.01 * rng.standard_normal(size)
            peaks = zip(rng.uniform([300, 900, 2300, 3300], [800, 2200, 3100, 4200]), [1, 0.5, 0.25, 0.12])
            part = sum(
                level * signal.lfilter(*signal.iirpeak(hz, hz / 150, rate), part) for hz, level in peaks
            )
        else:
            edges_hz = [rng.uniform(2000, 4500), 0.47 * 16000]
            part = signal.sosfilt(
                signal.butter(2, edges_hz, "band", fs=rate, output="sos"), rng.normal(size=size)
            )
        level = (1.0 if voiced else 0.3) * 10 ** rng.uniform(-0.4, 0)
        sound[at : at + size] += level * part / part.std() * signal.windows.tukey(size, rng.uniform(0.2, 0.7))
        at += size + int(rng.exponential(0.06) * rate)
    return sound[:count] / sound[:count].std()


def hiss(rng, count, rate):
    """Steady noise with a random spectral tilt."""
    sound = signal.lfilter([1], [1, -rng.uniform(0, 0.8)], rng.standard_normal(count))
    return sound / sound.std()


def in_room(positions, sounds, places, size_m, centre_m, reverberation_s, rate):
    """Return what the sensors hear, (n, M), of `sounds` at `places` from the array's centre."""
    import pyroomacoustics as pra

    absorption, order = pra.inverse_sabine(reverberation_s, size_m)
    room = pra.ShoeBox(size_m, fs=rate, materials=pra.Material(absorption), max_order=min(order, 24))
    room.add_microphone_array((positions - positions.mean(axis=0) + centre_m).T)
    for sound, place in zip(sounds, places):
        room.add_source(centre_m + place, signal=sound)
    room.simulate()
    return room.mic_array.signals.T[: len(sounds[0])]


def random_room(rng, positions, sources, voice=talker, duration_s=4.0, rate=16000):
    """Return samples and true bearings: 0.2-0.7 s of reverberation, 0.7-3 m away, 10-30 dB of SNR.

    The sensors are off by 0.5 mm and 0.5 dB, as real ones are.
    """
    is_line = not positions[:, 1:].any()
    while True:
        size_m = rng.uniform([4, 4, 2.5], [9, 8, 3.5])
        centre_m = np.append(size_m[:2] * rng.uniform(0.3, 0.7, 2), rng.uniform(0.7, 1.3))
        bearings = np.radians(rng.uniform(*((-65, 65) if is_line else (0, 360)), sources))
        rises = np.radians(rng.uniform(0, 15 if is_line else 45, sources))
        towards = np.stack(
            [np.sin(bearings) * np.cos(rises), np.cos(bearings) * np.cos(rises), np.sin(rises)], 1
        )
        places = towards * rng.uniform(0.7, 2.5) * rng.uniform(1, 1.2, (sources, 1))
        truth_deg = np.degrees(np.arcsin(towards[:, 0]) if is_line else bearings)
        apart = (misses_deg(truth_deg, truth_deg) + 360 * np.eye(sources)).min() > (25 if is_line else 40)
        if apart and np.all(centre_m + places > 0.4) and np.all(centre_m + places < size_m - 0.4):
            break
    sounds = [
        voice(rng, int(duration_s * rate), rate) * 10 ** rng.uniform(-0.15, 0.15) for _ in range(sources)
    ]
    real = positions + 0.0005 * rng.standard_normal(positions.shape)
    samples = in_room(real, sounds, places, size_m, centre_m, rng.uniform(0.2, 0.7), rate)
    samples = samples * 10 ** (0.025 * rng.standard_normal(len(positions))) / samples.std()
    return 0.05 * (samples + 10 ** rng.uniform(-1.5, -0.5) * rng.standard_normal(samples.shape)), truth_deg


def diffuse_noise(rng, positions, count, rate, flat=False, speed=343.0):
    """Noise (n, M) from all directions alike, or from all around the horizon."""
    from scipy.special import j0

    frequencies_hz = np.fft.rfftfreq(count, 1 / rate)
    distances_m = np.linalg.norm((positions[:, None] - positions)[..., : 2 if flat else 3], axis=2)
    coarse_hz = np.linspace(0, rate / 2, 2049)
    phases = 2 * np.pi * coarse_hz[:, None, None] * distances_m / speed
    values, vectors = np.linalg.eigh(j0(phases) if flat else np.sinc(phases / np.pi))
    roots = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.swapaxes(1, 2)
    white = np.fft.rfft(rng.standard_normal((count, len(positions))), axis=0)
    nearest = np.rint(frequencies_hz / coarse_hz[1]).astype(int)
    parts = [
        np.einsum("fmn,fn->fm", roots[nearest[i : i + 8192]], white[i : i + 8192])
        for i in range(0, len(white), 8192)
    ]
    return np.fft.irfft(np.vstack(parts), count, axis=0)


def misses_deg(found_deg, truth_deg):
    return np.abs((np.subtract.outer(found_deg, truth_deg) + 180) % 360 - 180)


def score(frames, truth_deg, within_deg=10.0):
    """Return the counts of sources found, sources present, false bearings and bearings reported."""
    found = reported = 0
    for frame in frames:
        misses = misses_deg(frame.estimate.bearings_deg, truth_deg)
        found += np.count_nonzero(misses.min(axis=0, initial=360) <= within_deg)
        reported += len(misses)
    return np.array([found, len(frames) * len(truth_deg), reported - found, reported])
