"""The experiments that judge calibration. The tests run a few of each, and the benchmark many."""

import numpy as np
from pilot_scenes import LINE8, RADIO_HZ, RADIO_LINE, Bench, Samples, rms
from scenes import complex_noise, delayed, travel_times

from gridless.calibrate import Pilot, calibrate
from gridless.core import InputError, load_profile, unit_vectors
from gridless.process import estimate

FIVE = (-60, -30, 0, 30, 60)
EIGHT = (-60, -45, -25, -10, 5, 25, 40, 60)
AROUND = (0, 40, 90, 135, 180, 230, 270, 320)
RADIO_TONE = {"tone_hz": RADIO_HZ + 1e4, "duration_s": 0.05}


def faulty_line(seed, **errors):
    return Bench(seed, LINE8, **{"position_m": 0.008, "delay_s": 200e-6, "gain_db": 3.0, **errors})


def faulty_radio(seed, positions=RADIO_LINE, **errors):
    return Bench(
        seed, positions, **{"position_m": 0.03, "gain_db": 3.0, "phase_deg": 180.0, **errors}, radio=True
    )


def errors_and_claims(bench, pilots):
    """Return (3, 2): the RMS error and stated uncertainty of positions, delays and gains."""
    result = calibrate(pilots, bench.nominal)
    positions_m, delays_s, gains_db, _ = bench.misses(result)
    pairs = (
        (positions_m, result.position_std_m),
        (delays_s, result.delay_std_s),
        (gains_db, result.gain_std_db),
    )
    return np.array([[np.linalg.norm(values) for values in pair] for pair in pairs]) / np.sqrt(len(delays_s))


def bearing_error_deg(bench, array, frequency_hz, up_to_freedoms=False):
    """The RMS error of `estimate` on pairs of sources 30° apart, from 50 snapshots at 40 dB.

    Without a known bearing, a line's sines are only known up to a scale and an offset.
    """
    rng, truth_deg, found_deg = np.random.default_rng(0), np.linspace(-48, 18, 8)[:, None] + [0, 30], []
    for pair_deg in truth_deg:
        steering = np.hstack([bench.heard(np.array([frequency_hz]), one).T for one in pair_deg])
        snapshots = steering @ complex_noise(rng, 2, 50) + 0.01 * complex_noise(rng, len(steering), 50)
        found_deg.append(estimate(snapshots, array, frequency_hz, method="ml", sources=2).bearings_deg)
    sines, truth_deg = np.sin(np.radians(found_deg)).ravel(), truth_deg.ravel()
    if up_to_freedoms:
        sines = np.polyval(np.polyfit(sines, np.sin(np.radians(truth_deg)), 1), sines)
    return rms(np.degrees(np.arcsin(np.clip(sines, -1, 1))) - truth_deg)


def radio_trial(seed):
    """Return the bearing error before and after, for arbitrary phases and tones at five bearings."""
    bench = faulty_radio(seed)
    result = calibrate(bench.pilots(FIVE, **RADIO_TONE), bench.nominal)
    return [bearing_error_deg(bench, profile.array, RADIO_HZ) for profile in (bench.nominal, result.profile)]


def self_trial(seed, radio, phase_deg=180.0):
    """Return the bearing error before and after, for ten pilots at unknown bearings."""
    bench = faulty_radio(seed, phase_deg=phase_deg) if radio else faulty_line(seed)
    pilots = bench.pilots(
        bench.rng.uniform(-60, 60, 10), [None] * 10, **(RADIO_TONE if radio else {"duration_s": 0.3})
    )
    result = calibrate(pilots, bench.nominal)
    hz = RADIO_HZ if radio else 1000.0
    return [bearing_error_deg(bench, profile.array, hz, True) for profile in (bench.nominal, result.profile)]


def mislabelled_trial(seed):
    """Return whether just the wrong pilot of eight was named, and the RMS position error."""
    bench, labels = faulty_line(seed), list(EIGHT)
    wrong = seed % 8
    labels[wrong] = np.clip(labels[wrong] + bench.rng.choice([-1, 1]) * bench.rng.uniform(8, 70), -90, 90)
    result = calibrate(bench.pilots(EIGHT, labels, duration_s=0.3), bench.nominal)
    named = [index for index, pilot in enumerate(result.pilots) if pilot.status == "mislabelled"]
    return named == [wrong], rms(bench.misses(result)[0][:, 0])


def turntable_trial(field, seed):
    """Return the RMS bearing error before and after on the 524 directions that 16 random ones leave."""
    data, nominal = (
        np.load(field / "turntable-line8/delays.npz"),
        load_profile(field / "turntable-line8/profile.toml"),
    )
    rng, delays_s, truth_deg = np.random.default_rng(seed), data["delays"], data["bearing_deg"]
    chosen = rng.choice(len(truth_deg), 16, replace=False)
    pilots = []
    for index in chosen:
        samples = delayed(rng.standard_normal(8000), delays_s[index], 16000) + 0.1 * rng.standard_normal(
            (8000, 8)
        )
        pilots.append(Pilot(Samples(samples, 16000), truth_deg[index]))
    others, grid_deg = np.setdiff1d(np.arange(len(truth_deg)), chosen), np.arange(-90, 90, 0.05)

    def error_deg(array):
        expected_s = travel_times(array.positions, grid_deg, speed=array.speed)
        heard_s = delays_s[others] - array.delays_s
        best = np.argmin(np.sum(expected_s**2, axis=0) - 2 * heard_s @ expected_s, axis=1)
        return rms(grid_deg[best] - truth_deg[others])

    return error_deg(nominal.array), error_deg(calibrate(pilots, nominal).profile.array)


def office_leads_s(field):
    """Return how much each odd channel leads the mean of its two neighbours, (15,)."""
    folder = field / "office-line32"
    delays_s = calibrate(folder / "pilots.csv", folder / "profile.toml").profile.array.delays_s
    return (delays_s[:-2:2] + delays_s[2::2]) / 2 - delays_s[1:-1:2]


def room_pilots(bench, bearings_deg, reverberation_s, range_m, duration_s=1.5):
    """Noise pilots at 28 dB in a room of 6 x 5.3 x 2.8 m, from pyroomacoustics."""
    import pyroomacoustics as pra

    size_m, centre_m = [6.0, 5.3, 2.8], np.array([3.1, 2.5, 1.2])
    absorption, order = pra.inverse_sabine(reverberation_s, size_m)
    pilots = []
    for bearing_deg in bearings_deg:
        room = pra.ShoeBox(
            size_m, fs=bench.rate, materials=pra.Material(absorption), max_order=min(order, 17)
        )
        room.add_microphone_array((bench.positions - bench.positions.mean(axis=0) + centre_m).T)
        sent = bench.rng.standard_normal(round(duration_s * bench.rate))
        room.add_source(centre_m + range_m * unit_vectors(bearing_deg), signal=sent)
        room.simulate()
        rows = zip(room.mic_array.signals[:, : len(sent)], bench.delays_s)
        heard = np.hstack([delayed(row, [delay_s], bench.rate) for row, delay_s in rows]) * bench.gains
        noisy = heard / heard.std() + 0.04 * bench.rng.standard_normal(heard.shape)
        pilots.append(bench.pilot(0.05 * noisy, bearing_deg, range_m=range_m))
    return pilots


def careless_session(seed):
    """Return a random array, random pilots with echoes and perhaps a mistake, and the usual wavelength."""
    rng = np.random.default_rng([seed, 99])
    radio, shape = rng.random() < 0.3, rng.choice(["line", "line", "plane", "plane", "solid"])
    count, wavelength_m = (
        int(rng.choice([3, 4, 5, 6, 8, 12])),
        0.69 if radio else rng.choice([0.05, 0.12, 0.3]),
    )
    limit_m = wavelength_m * rng.choice([0.002, 0.02, 0.06])
    channels = (0.0, 2.0, 180.0) if radio else (rng.choice([0, 50e-6, 500e-6]), 2.0, rng.choice([0, 0, 10]))
    bench = Bench(seed, wavelength_m * _layout(rng, shape, count), limit_m, *channels, radio)
    pilots = int(rng.choice([2, 3, 4, 5, 6, 8, 12]))
    all_round_deg = 65 if shape == "line" else 180
    steps = (np.arange(pilots) + rng.uniform(0.2, 0.8, pilots)) / pilots
    bearings_deg = rng.choice([0.15, 0.5, 1, 1, 1]) * all_round_deg * (2 * steps - 1)
    labels = list(bearings_deg + rng.choice([0, 0.3, 1.5]) * rng.standard_normal(pilots))
    mistake = rng.choice(["", "", "", "label", "swap", "polarity", "no labels", "half the labels"])
    if mistake == "label":
        labels[rng.integers(pilots)] = rng.uniform(-all_round_deg, all_round_deg)
    elif mistake == "swap":
        pair = rng.choice(len(bench.gains), 2, replace=False)
        bench.positions[pair] = bench.positions[pair[::-1]]
    elif mistake == "polarity":
        bench.gains[1] *= -1
    elif mistake:
        labels = [
            None if mistake == "no labels" or index % 2 else label for index, label in enumerate(labels)
        ]
    hz = RADIO_HZ + 1e4 if radio else min(343 / wavelength_m * rng.choice([0.5, 1, 2]), 7000)
    signal = rng.choice(
        [{"tone_hz": hz}, {}, {"tone_hz": hz} if radio else {"band_hz": (0.9 * hz, 1.1 * hz)}]
    )
    signal |= {"snr_db": rng.choice([5, 20, 40]), "duration_s": 0.03 if radio else 0.3}
    strength, made = rng.choice([0, 0, 0.2, 0.6]), []
    for index, (bearing_deg, label) in enumerate(zip(bearings_deg, labels)):
        where = {"elevation_deg": rng.uniform(-30, 50)} if shape == "solid" else {}
        late_s = rng.uniform(0.3, 3) * (1e-7 if radio else 3e-3)
        echoes = [(rng.uniform(-1, 1) * max(all_round_deg, 90), late_s, strength)]
        samples = bench.samples(bearing_deg, echoes=echoes, **signal, **where)
        made.append(bench.pilot(samples, label, f"pilot{index}", **where))
    return bench, made, wavelength_m


def _layout(rng, shape, count):
    """Positions in wavelengths, about half of one apart."""
    if shape == "line":
        return (np.arange(count) + rng.uniform(-0.3, 0.3, count) * (rng.random() < 0.7)) / 2
    count = max(count, 4 if shape == "plane" else 6)
    turns = 2 * np.pi * np.arange(count) / count
    ring = np.stack([np.sin(turns), np.cos(turns)], axis=1) * count / 14 * rng.uniform(0.8, 1.1, (count, 1))
    return ring if shape == "plane" else np.column_stack([ring, 0.25 * (-1) ** np.arange(count)])


def careless_outcome(seed):
    """Say whether a careless session was "refused", "right", "warned" or "wrong".

    It is right if the positions are within four stated deviations, or a hundredth of a wavelength.
    """
    bench, pilots, wavelength_m = careless_session(seed)
    try:
        result = calibrate(pilots, bench.nominal)
    except InputError:
        return "refused"
    limit_m = max(4 * rms(result.position_std_m), 0.01 * wavelength_m)
    if len(result.profile.array) == len(bench.gains) and rms(bench.misses(result)[0]) < limit_m:
        return "right"
    return "warned" if result.warnings else "wrong"
