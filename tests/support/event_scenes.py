"""Short sounds on arrays, made without the product's steering code, and the scoring of their rows."""

import numpy as np
from scipy import fft, signal

from gridless.core import Block, Profile, SensorArray, StreamInfo
from gridless.process import Pipeline, Settings

WATER, AIR, LIGHT = 1500.0, 343.0, 299792458.0
TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 8**0.5


def unit(bearing_deg, elevation_deg=0.0):
    b, e = np.radians(bearing_deg), np.radians(elevation_deg)
    return np.array([np.sin(b) * np.cos(e), np.cos(b) * np.cos(e), np.sin(e)])


def line(count, width_m):
    return np.outer(np.linspace(-0.5, 0.5, count) * width_m, [1.0, 0, 0])


def ring(count, width_m):
    return width_m / 2 * np.array([unit(360 * k / count) for k in range(count)])


def ping(rate, frequency_hz, length_s, taper=0.1):
    count = round(length_s * rate)
    return np.sin(2 * np.pi * frequency_hz * np.arange(count) / rate) * signal.windows.tukey(count, taper)


def click(rate, frequency_hz, cycles=1.0):
    times = np.arange(-round(3 * cycles * rate / frequency_hz), round(3 * cycles * rate / frequency_hz) + 1)
    turns = times * frequency_hz / rate
    return np.exp(-((turns / cycles) ** 2)) * np.cos(2 * np.pi * turns)


def chirp(rate, from_hz, to_hz, length_s, taper=0.2, law="linear"):
    times_s = np.arange(round(length_s * rate)) / rate
    return signal.chirp(times_s, from_hz, length_s, to_hz, law) * signal.windows.tukey(len(times_s), taper)


def clap(rng, rate):
    """A burst of noise with the resonance of cupped hands."""
    times_s = np.arange(round(0.03 * rate)) / rate
    burst = rng.normal(size=len(times_s)) * np.exp(-times_s / rng.uniform(0.001, 0.005))
    burst *= 1 - np.exp(-times_s / rng.uniform(5e-5, 4e-4))
    sound = signal.lfilter(*signal.iirpeak(rng.uniform(700, 2500), rng.uniform(1, 5), rate), burst)
    sound += rng.uniform(0.02, 0.2) * burst
    return sound / np.abs(sound).max()


def heard(shape, rate, positions, speed, paths, centre_hz=None):
    """Return what the sensors hear, (n, M), and how many samples of that come before time 0.

    `paths` are (bearing, elevation, gain, delay in seconds).
    """
    lead = int(np.linalg.norm(positions, axis=1).max() / speed * rate) + 64
    size = fft.next_fast_len(len(shape) + 2 * lead + int(max(path[3] for path in paths) * rate))
    offsets_hz = (fft.rfftfreq if centre_hz is None else fft.fftfreq)(size, 1 / rate)[:, None]
    response = 0
    for bearing_deg, elevation_deg, gain, delay_s in paths:
        delays_s = delay_s - positions @ unit(bearing_deg, elevation_deg) / speed
        response = response + gain * np.exp(-2j * np.pi * (offsets_hz + (centre_hz or 0)) * delays_s)
    response = response * np.exp(-2j * np.pi * offsets_hz * lead / rate)
    if centre_hz is None:
        return fft.irfft(fft.rfft(shape, size)[:, None] * response, size, axis=0), lead
    return fft.ifft(fft.fft(shape, size)[:, None] * response, axis=0), lead


def add(samples, sound, rate, time_s):
    """Add what `heard` returned, so that it reaches the array's centre at `time_s`."""
    part, lead = sound
    start = round(time_s * rate) - lead
    part = part[max(-start, 0) : len(samples) - start]
    samples[max(start, 0) :][: len(part)] += part


def room_response(rng, rate, positions, bearing_deg, range_m, reverberation_s):
    """Return a shoebox's response (n, M) by image sources and a diffuse tail, with its lead."""
    size_m = np.array([*(2 * range_m + rng.uniform(1.5, 5, 2)), rng.uniform(2.6, 4)])
    centre = np.array([*(size_m[:2] / 2 + rng.uniform(-0.4, 0.4, 2)), rng.uniform(0.8, 1.5)])
    source = centre + range_m * unit(bearing_deg)
    volume, area = size_m.prod(), 2 * (size_m * np.roll(size_m, 1)).sum()
    absorption = min(0.161 * volume / (area * reverberation_s), 0.9)
    cells = np.stack(np.meshgrid(*[np.arange(-3, 4)] * 3), axis=-1).reshape(-1, 3)
    images = cells * size_m + np.where(cells % 2, size_m - source, source)
    distances_m = np.linalg.norm(images[:, None] - centre - positions, axis=2)
    gains = range_m / distances_m * (1 - absorption) ** (np.abs(cells).sum(axis=1)[:, None] / 2)
    lead, count = int(0.005 * rate) + 16, int(reverberation_s * rate)
    places = (distances_m - range_m) / AIR * rate + lead
    response, taps = np.zeros((count + lead, len(positions))), np.arange(-15, 17)
    for sensor in range(len(positions)):
        early = places[:, sensor] < min(0.04 * rate, count - 20)
        at = places[early, sensor, None].astype(int) + taps
        apart = at - places[early, sensor, None]
        values = gains[early, sensor, None] * np.sinc(apart) * np.cos(np.pi * apart / 32) ** 2
        np.add.at(response[:, sensor], at, values)
    times_s = np.arange(count) / rate
    ways = [unit(rng.uniform(0, 360), np.degrees(np.arcsin(rng.uniform(-1, 1)))) for _ in range(12)]
    frequencies_hz = fft.rfftfreq(count, 1 / rate)[:, None]
    spectrum = sum(
        fft.rfft(rng.normal(size=count))[:, None]
        * np.exp(2j * np.pi * frequencies_hz * (positions @ way) / AIR)
        for way in ways
    )
    density = 4 * np.pi * range_m**2 * AIR / (volume * rate * len(ways))
    decay = 10 ** (-3 * (times_s + range_m / AIR) / reverberation_s) * np.clip(
        (times_s - 0.005) / 0.035, 0, 1
    )
    response[lead:] += fft.irfft(spectrum, count, axis=0) * (density**0.5 * decay)[:, None]
    return response, lead


def coloured(rng, shape, slope, shared=0.0):
    """Noise of unit power whose density goes as f**slope. A share of it is the same on all channels."""
    white = (1 - shared) ** 0.5 * rng.normal(size=shape) + shared**0.5 * rng.normal(size=(shape[0], 1))
    if not slope:
        return white
    gains = (fft.rfftfreq(shape[0]) + 0.002) ** (slope / 2)
    noise = fft.irfft(fft.rfft(white, axis=0) * gains[:, None], shape[0], axis=0)
    return noise / noise.std()


def event_frames(samples, rate, positions, speed=AIR, centre_hz=None, blocks=None, **settings):
    """Return the frames of `samples`, or of the `blocks` that they were cut into."""
    array = positions if isinstance(positions, SensorArray) else SensorArray(positions, speed)
    info = StreamInfo(rate, samples.shape[1], samples.dtype, centre_hz)
    pipeline = Pipeline(info, Profile("test", array), Settings(events=True, **settings))
    frames = [frame for block in blocks or [Block(samples, 0)] for frame in pipeline.push(block)]
    return frames + pipeline.finish()


def hits(frames, times_s, bearing_deg, tolerance_deg=5.0, tolerance_s=0.003):
    """Return, for each frame with a source, whether it is the first at one of `times_s` and right."""
    left, right = list(times_s), []
    for frame in (frame for frame in frames if frame.tracks):
        near = [time_s for time_s in left if abs(time_s - frame.time_s) <= tolerance_s]
        error_deg = (frame.estimate.bearings_deg[0] - bearing_deg + 180) % 360 - 180
        right.append(bool(near) and abs(error_deg) <= tolerance_deg)
        if right[-1]:
            left.remove(near[0])
    return right


def _drawn_wrong(rng, positions):
    """Return the true positions and gains of an array that was built a little wrong."""
    width_m = np.ptp(positions, axis=0).max()
    errors_m = rng.uniform(0, 0.003) * width_m * rng.normal(size=positions.shape)
    return positions + errors_m, 10 ** (rng.uniform(-1.5, 1.5, len(positions)) / 20)


def _in_a_room(rng, rate, positions, shapes, interval_s, snr_db):
    true, gains = _drawn_wrong(rng, positions)
    bearing_deg = rng.uniform(-60, 60)
    response, lead = room_response(rng, rate, true, bearing_deg, rng.uniform(1.5, 4), rng.uniform(0.3, 0.9))
    times_s = 0.3 + interval_s * (np.arange(len(shapes)) + rng.uniform(0, 0.1, len(shapes)))
    samples = np.zeros((int((times_s[-1] + 0.5) * rate), len(positions)))
    for shape, time_s in zip(shapes, times_s):
        add(samples, (signal.fftconvolve(shape[:, None], response, axes=0), lead), rate, time_s)
    noise = coloured(rng, samples.shape, rng.uniform(-1.5, 0), rng.uniform(0, 0.3))
    return samples * gains + noise * 10 ** (-snr_db / 20), rate, positions, AIR, times_s, bearing_deg


def claps_on_a_pair(rng, positions=None):
    """Claps of unequal strength in a noisy room, on a 1 m pair. The loudest are clipped."""
    rate = int(rng.choice([16000, 44100]))
    shapes = [clap(rng, rate) * 10 ** rng.uniform(-0.4, 0) for _ in range(4)]
    positions = line(2, 1.0) if positions is None else positions
    samples, *rest = _in_a_room(rng, rate, positions, shapes, rng.uniform(0.3, 0.8), rng.uniform(25, 50))
    limit = np.abs(samples).max() * rng.uniform(0.3, 1)
    return np.clip(samples, -limit, limit), *rest


def claps_on_a_ring(rng):
    """The same on four to six microphones, 6 to 40 cm across."""
    return claps_on_a_pair(rng, ring(rng.integers(4, 7), rng.uniform(0.06, 0.4)))


def chirps_in_a_room(rng):
    """Sweeps of 5 to 100 ms from a loudspeaker, on a pair or a ring."""
    rate, length_s = int(rng.choice([16000, 44100])), 10 ** rng.uniform(-2.3, -1)
    ends_hz = rng.permutation([rng.uniform(400, 2000), rng.uniform(4000, 7500)])
    shape = chirp(rate, *ends_hz, length_s, rng.uniform(0.02, 0.2), rng.choice(["linear", "logarithmic"]))
    positions = line(2, rng.uniform(0.2, 1)) if rng.random() < 0.5 else ring(4, rng.uniform(0.08, 0.4))
    return _in_a_room(rng, rate, positions, [shape] * 4, rng.uniform(0.25, 0.6), rng.uniform(10, 40))


def _in_the_open(rng, rate, positions, speed, shape, interval_s, snr_db, count=4):
    true, gains = _drawn_wrong(rng, positions)
    bearing_deg = rng.uniform(-60, 60)
    elevation_deg = rng.uniform(-25, 25) * bool(positions[:, 2].any())
    paths = [(bearing_deg, elevation_deg, 1, 0)]
    for delay_s in 10 ** rng.uniform(-3, -1.3, rng.integers(0, 5)):
        gain = rng.uniform(0.2, 0.8) * rng.choice([-1, 1]) / (1 + delay_s / 0.05)
        paths.append((rng.uniform(0, 360), rng.uniform(-50, 50), gain, delay_s))
    part, lead = heard(shape, rate, true, speed, paths)
    times_s = 0.05 + interval_s * (np.arange(count) + rng.uniform(0, 0.1, count))
    samples = coloured(rng, (int((times_s[-1] + 0.1) * rate), len(positions)), rng.choice([0, -1]))
    for time_s in times_s:
        add(samples, (part * gains * 10 ** ((snr_db + rng.uniform(-2, 2)) / 20), lead), rate, time_s)
    return samples, rate, positions, speed, times_s, bearing_deg


def bat_calls(rng):
    """Falling sweeps of 2 to 10 ms with a harmonic, and up to four echoes."""
    high_hz, length_s, taper = rng.uniform(45e3, 60e3), rng.uniform(0.002, 0.01), rng.uniform(0.2, 1)
    first, second = (chirp(250000, k * high_hz, k * 25e3, length_s, taper, "hyperbolic") for k in (1, 2))
    shape, positions = first + rng.uniform(0, 0.4) * second, rng.uniform(0.03, 0.3) * TETRAHEDRON
    return _in_the_open(rng, 250000, positions, AIR, shape, rng.uniform(0.06, 0.12), rng.uniform(5, 35))


def sonar_chirps(rng):
    """Sweeps of 5 to 50 ms under water, from 5 dB under the noise, with up to four echoes."""
    low_hz = rng.uniform(5e3, 20e3)
    shape = chirp(96000, low_hz, low_hz * rng.uniform(1.3, 2), rng.uniform(0.005, 0.05), 0.1)
    positions = line(4, 0.6) if rng.random() < 0.5 else rng.uniform(0.2, 1) * TETRAHEDRON
    return _in_the_open(rng, 96000, positions, WATER, shape, rng.uniform(0.12, 0.25), rng.uniform(-5, 30))


def clicks_with_echoes(rng):
    """Clicks at 20 to 130 kHz, 8 to 30 a second, on a tetrahedron of up to 1 m."""
    shape = click(384000, rng.uniform(20e3, 130e3), rng.uniform(0.7, 3))
    positions = rng.uniform(0.05, 1) * TETRAHEDRON
    return _in_the_open(rng, 384000, positions, WATER, shape, rng.uniform(0.033, 0.12), rng.uniform(18, 45))


def pings_on_a_wide_array(rng):
    """Tones of 1 to 10 ms at 20 to 40 kHz, on an array 10 to 40 cm wide."""
    shape = ping(192000, rng.uniform(20e3, 40e3), rng.uniform(0.001, 0.01), rng.uniform(0.02, 0.2))
    positions = rng.uniform(0.1, 0.4) * [TETRAHEDRON, ring(4, 1), line(3, 1)][rng.integers(3)]
    return _in_the_open(rng, 192000, positions, WATER, shape, 0.15, rng.uniform(5, 40), 3)


SCENES = (
    claps_on_a_pair,
    claps_on_a_ring,
    chirps_in_a_room,
    bat_calls,
    sonar_chirps,
    clicks_with_echoes,
    pings_on_a_wide_array,
)
