"""What calibration finds, on pilots made apart from its own model, and on real arrays."""

import numpy as np
import pilot_trials as trials
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pilot_scenes import RADIO_HZ, RING7, Bench, rms
from pilot_trials import AROUND, EIGHT, FIVE, RADIO_TONE, faulty_line, faulty_radio

from gridless.calibrate import Pilot, calibrate
from gridless.core import Profile, SensorArray

SHORT = {"duration_s": 0.3}


def assert_close(bench, result, position_m=0.2e-3, delay_s=1e-6, gain_db=0.1, phase_deg=1.0):
    assert np.all(
        [rms(miss) for miss in bench.misses(result)] < np.array([position_m, delay_s, gain_db, phase_deg])
    )


def test_a_microphone_line_is_found_with_honest_uncertainties():
    results = np.array([trials.errors_and_claims(b, b.pilots(FIVE)) for b in map(faulty_line, range(8))])
    assert results[:, 0, 0].max() < 0.2e-3 and results[:, 1, 0].max() < 1e-6
    real, stated = np.sqrt(np.mean(results**2, axis=0)).T
    assert np.all(real < 1.5 * stated) and np.all(stated < 1.5 * real)


@pytest.mark.parametrize(
    ("errors", "signal"),
    [
        ({"position_m": [0.008, 0.008, 0.008]}, {}),
        ({"delay_s": 0.01}, {}),
        ({"phase_deg": 25}, {}),
        ({}, {"range_m": 1.0, "stated": {"range_m": 1.0}}),
        ({}, {"elevation_deg": 30, "stated": {"elevation_deg": 30}, "fix": ["shape"]}),
    ],
    ids=["bent", "delays of many periods", "phases", "near field", "raised"],
)
def test_lines(errors, signal):
    bench, signal = faulty_line(1, **errors), dict(signal)
    fix = signal.pop("fix", ())
    result = calibrate(bench.pilots(FIVE, **signal, **SHORT), bench.nominal, fix=fix)
    bench.positions[:, 2] = 0  # level pilots cannot see height
    assert_close(bench, result)
    assert not result.warnings and result.error_after_deg < 0.1


@pytest.mark.parametrize("plane", ["level", "upright", "solid"])
def test_planes_and_solids(plane):
    flat = np.column_stack([RING7, np.zeros(7)])
    positions = {
        "level": flat,
        "upright": flat[:, [0, 2, 1]],
        "solid": flat + [[0, 0, 0.04]] * (-1) ** np.c_[:7],
    }[plane]
    bench = Bench(2, positions, 0.004 * (np.ptp(positions, axis=0) > 0), 1e-4, 3)
    bearings_deg = (-55, -30, -25, 0, 10, 20, 35, 55) if plane == "upright" else AROUND
    elevations_deg = [20] * 8 if plane == "level" else (0, 35, -25, 0, 50, -35, 25, 0)
    pilots = [
        bench.pilot(
            bench.samples(bearing_deg, elevation_deg=up_deg, **SHORT), bearing_deg, elevation_deg=up_deg
        )
        for bearing_deg, up_deg in zip(bearings_deg, elevations_deg)
    ]
    result = calibrate(pilots, bench.nominal)
    assert_close(bench, result)
    assert not result.warnings


def test_tones_at_several_frequencies_separate_phase_from_delay():
    bench = faulty_line(3, phase_deg=30)
    pilots = [p for hz in (1100.0, 1700.0, 2900.0) for p in bench.pilots(FIVE, tone_hz=hz, **SHORT)]
    assert_close(bench, calibrate(pilots, bench.nominal))


def test_one_tone_gives_phases_and_says_where_they_hold():
    bench = faulty_line(4)
    pilots = bench.pilots(EIGHT, tone_hz=7000.3, **SHORT)
    result = calibrate(pilots, bench.nominal)
    assert_close(bench, result, delay_s=np.inf)
    assert not result.profile.array.delays_s.any() and "a delay looks like a phase" in result.report()
    assert result.profile.processing["frequency"] == pytest.approx(7000.3, abs=0.1)
    low = calibrate(bench.pilots(EIGHT, tone_hz=900.0, **SHORT), bench.nominal, fix=["phase"])
    assert_close(bench, low)


def test_radio_noise_gives_delays_of_whole_samples_and_phases():
    bench = faulty_radio(5, delay_s=1e-4)
    pilots = bench.pilots(FIVE, duration_s=0.05)
    for pilot in pilots:
        pilot.recording.samples += 0.1 * np.exp(1j * np.arange(6))  # each receiver's own offset
    assert_close(bench, calibrate(pilots, bench.nominal), position_m=1e-3, delay_s=2e-8)


@pytest.mark.parametrize("offset_hz", [0.0, 3000.0])
def test_a_radio_tone_is_found_beside_or_at_the_centre_frequency(offset_hz):
    bench = faulty_radio(6)
    pilots = bench.pilots(FIVE, tone_hz=RADIO_HZ + offset_hz, duration_s=0.05)
    for pilot in pilots:
        pilot.recording.samples += 0.2 * np.exp(1j * np.arange(6)) * (offset_hz > 0)
    assert_close(bench, calibrate(pilots, bench.nominal), position_m=1e-3)


@pytest.mark.parametrize(
    "trial",
    [
        trials.radio_trial,
        lambda seed: trials.self_trial(seed, True),
        lambda seed: trials.self_trial(seed, False),
    ],
    ids=["radio", "radio by itself", "microphones by themselves"],
)
def test_bearing_error_falls_five_fold(trial):
    before_deg, after_deg = trial(1)
    assert after_deg < before_deg / 5 and after_deg < 0.1


def test_two_known_bearings_anchor_the_unknown_ones():
    bench = faulty_radio(7)
    result = calibrate(bench.pilots(EIGHT, [-60, *[None] * 6, 60], **RADIO_TONE), bench.nominal)
    assert [pilot.fitted_deg for pilot in result.pilots] == pytest.approx(EIGHT, abs=1.0)


def test_echoes_in_a_room_hardly_matter():
    bench = faulty_line(8)
    result = calibrate(trials.room_pilots(bench, FIVE, 0.5, 2.0, duration_s=1.0), bench.nominal)
    assert_close(bench, result, position_m=0.3e-3, gain_db=0.5)


def test_a_clap_at_the_very_start_serves_as_a_pilot():
    bench, hz = faulty_line(9), np.fft.rfftfreq(4000, 1 / 16000)
    clap = np.exp(-2j * np.pi * hz * 0.004)[:, None] * np.hanning(len(hz))[:, None]
    claps = [np.fft.irfft(clap * bench.heard(hz, one), axis=0) for one in FIVE]
    pilots = [bench.pilot(x + 1e-4 * bench.rng.standard_normal(x.shape), one) for x, one in zip(claps, FIVE)]
    assert_close(bench, calibrate(pilots, bench.nominal))


def test_hum_and_a_weak_fan_do_not_distract():
    bench = faulty_line(10)
    pilots = bench.pilots(FIVE, band_hz=(300, 3000), snr_db=50, duration_s=0.5)
    for pilot in pilots:
        pilot.recording.samples += 0.03 * bench.samples(70, snr_db=50, duration_s=0.5)
        pilot.recording.samples += 0.2 * np.sin(2 * np.pi * 50.1 * np.arange(8000) / 16000)[:, None]
    assert_close(bench, calibrate(pilots, bench.nominal))


@pytest.mark.parametrize("what", ["position", "gain", "phase", "delay"])
def test_what_is_fixed_stays_as_in_the_profile(what):
    bench = faulty_line(11, phase_deg=10)
    truth = {
        "position": bench.positions,
        "gain": bench.gains,
        "phase": bench.phases_deg,
        "delay": bench.delays_s,
    }
    start = {"position": bench.nominal.array.positions, what: truth[what]}
    array = SensorArray(start["position"], 343.0, *map(start.get, ("gain", "phase", "delay")))
    result = calibrate(bench.pilots(FIVE, **SHORT), Profile("partly known", array), fix=[what])
    found = result.profile.array
    assert np.array_equal(
        dict(zip(truth, (found.positions, found.gains, found.phases_deg, found.delays_s)))[what], truth[what]
    )
    assert_close(bench, result)


@settings(max_examples=2)
@given(st.permutations(range(8)), st.floats(-30, 30), st.floats(-100, 100))
def test_order_scale_and_origin_do_not_matter(order, exponent, origin_m):
    bench = faulty_line(12)
    pilots = bench.pilots(FIVE, **SHORT)
    for pilot in pilots:
        pilot.recording.samples *= 10**exponent
    bench.nominal = Profile(
        "moved", SensorArray(bench.nominal.array.positions[order] + origin_m), tuple(order)
    )
    for name in ("positions", "gains", "phases_deg", "delays_s"):
        setattr(bench, name, getattr(bench, name)[order])
    result = calibrate(pilots, bench.nominal)
    assert_close(bench, result)
    assert result.profile.array.centre == pytest.approx(bench.nominal.array.centre, abs=1e-6)


def test_the_turntable(field):
    before_deg, after_deg = trials.turntable_trial(field, 0)
    assert before_deg == pytest.approx(2.4, abs=0.1) and after_deg <= 0.7


def test_the_office_lines_real_fault_is_found(field):
    assert np.abs(trials.office_leads_s(field) - 22.5e-6).max() < 5e-6


def test_real_speech_in_one_file_a_channel(field):
    folder = field / "kinect-line4"
    result = calibrate([Pilot(folder / "ch*.wav", 15.2)], folder / "profile.toml")
    assert abs(result.pilots[0].error_before_deg) < 2 and np.abs(result.profile.array.delays_s).max() < 20e-6


def test_the_report_keeps_the_labels_error_apart_from_the_arrays():
    said, true = [], []
    for seed in range(6):
        bench = Bench(seed, RING7, 0.005, 20e-6)
        errors_deg = 2 * bench.rng.standard_normal(len(trials.AROUND))
        result = calibrate(
            bench.pilots(trials.AROUND, trials.AROUND + errors_deg, duration_s=0.25), bench.nominal
        )
        found_deg = np.array([pilot.fitted_deg for pilot in result.pilots])
        said.append([result.stated_error_deg, result.array_error_after_deg])
        true.append([rms(errors_deg), rms((found_deg - trials.AROUND + 180) % 360 - 180)])
        assert result.array_error_after_deg < result.array_error_before_deg
        assert result.report().endswith("Verdict: use it.")
    assert np.mean(said, axis=0) == pytest.approx(np.mean(true, axis=0), rel=0.4)
    assert calibrate(bench.pilots([0, 10], duration_s=0.25), bench.nominal).verdict.startswith("record more")
