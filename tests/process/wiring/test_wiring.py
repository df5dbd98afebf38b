"""Faults of the wiring: corrected where one correction wins, doubted where none does, and else left alone."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
import rooms
import soundfile
from faulty_arrays import (
    LINE,
    RATE,
    RING,
    SQUARE,
    bearings,
    claps_from,
    diagnosed,
    hiss_from,
    late,
    marks,
    said,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import complex_noise, delayed, travel_times, waves
from scipy import signal

from gridless.core import Block, Gap, Profile, SensorArray, StreamInfo
from gridless.process import Pipeline, Settings
from gridless.process.wiring import candidates, verdict
from gridless.process.wiring.examiner import Examiner
from gridless.process.wiring.faults import AS_DRAWN, Fault
from gridless.process.wiring.layout import Layout
from gridless.process.wiring.stage import WiringCheck

SOLID, EVEN_LINE, LIGHT = rooms.ARRAYS["solid6"], rooms.line(*0.04 * np.arange(4)), 299792458.0
FAULTS = {
    "channel 2 reversed (corrected)": lambda x: x * np.where(np.arange(x.shape[1]) == 2, -1, 1),
    "channels 1 and 2 swapped (corrected)": lambda x: x[:, [0, 2, 1, 3, 4, 5]],
    "channel 4 0.188 ms late (corrected)": lambda x: late(x, [4], 3),
    "channels 1 3 and 5 0.0625 ms late (corrected)": lambda x: late(x, [1, 3, 5], 1),
    "channels 4 and 5 45 ms late (corrected)": lambda x: late(x, [4, 5], 720),
    "channel 1 copied (left out)": lambda x: x[:, [0, 0, 2, 3, 4, 5]],
    "channel 3 copied (left out)": lambda x: np.c_[x[:, :3], 0.6 * x[:, 5], x[:, 4:]],
    "channel 5 copied (left out)": lambda x: np.c_[x[:, :5], x[:, :5] @ [0.4, 0.3, 0, 0.2, 0.1]],
    "channel 0 unplugged (left out)": lambda x: np.c_[
        np.random.default_rng(100).normal(0, 0.003, len(x)), x[:, 1:]
    ],
}


def pipeline(samples, positions=RING, **settings):
    info = StreamInfo(RATE, samples.shape[1], samples.dtype)
    return Pipeline(info, Profile("rig", SensorArray(positions)), Settings(**settings))


@pytest.mark.parametrize("mark", FAULTS)
def test_windows_are_corrected_from_the_first(mark):
    frames = rooms.frames_of(FAULTS[mark](hiss_from(np.random.default_rng(0), RING, 70)), RATE, RING)
    first, second = (frame.estimate for frame in frames)  # a long delay leaves the first one's start empty
    assert abs(first.bearings_deg - 70) < max(0.5, 2 * first.std_deg[0]) < 1.5
    assert second.bearings_deg == pytest.approx([70], abs=0.5) and marks(frames) == {mark}
    assert len(said(frames)) == 1 and min(frame.estimate.confidence[0] for frame in frames) > 0.9


@pytest.mark.parametrize("mark", FAULTS)
def test_events_are_corrected_from_the_first_and_keep_their_times(mark):
    samples = (FAULTS[mark](claps_from(np.random.default_rng(1), RING, 70)) * 2**14).astype(np.int16)
    frames = [frame for frame in rooms.frames_of(samples, RATE, RING, events=True) if frame.tracks]
    assert bearings(frames) == pytest.approx([70] * 3, abs=1) and marks(frames) == {mark}
    assert [frame.time_s for frame in frames] == pytest.approx([0.3, 0.8, 1.3], abs=5e-4)


@pytest.mark.parametrize("events", [False, True])
@settings(max_examples=5)
@given(cuts=st.lists(st.integers(1, RATE), max_size=6, unique=True), count=st.sampled_from([1.5, 90]))
def test_blocks_may_be_cut_anywhere(events, cuts, count):
    samples = late(claps_from(np.random.default_rng(2), RING, 70), [4, 5], count)

    def rows(edges):
        stream = pipeline(samples, events=events)
        frames = [
            f for a, b in zip(edges, edges[1:]) for f in stream.push(Block(samples[a:b], a))
        ] + stream.finish()
        return [
            (f.time_s, *f.estimate.bearings_deg, *f.estimate.confidence, f.fault) for f in frames if f.tracks
        ]

    assert rows([0, *sorted(cuts), len(samples)]) == rows([0, len(samples)]) != []


def test_a_correction_outlasts_a_gap_and_ends_with_its_fault():
    rng = np.random.default_rng(3)
    faulty, mended = late(hiss_from(rng, RING, 70), [4], 3), hiss_from(rng, RING, 70, seconds=8)
    stream, gap = pipeline(faulty), Gap(RATE, 999, "test")
    frames = stream.push(Block(faulty, 0)) + stream.push(Block(faulty[:4000], RATE + 999, gap))
    frames += stream.push(Block(mended, 2 * RATE)) + stream.finish()
    assert frames[2].gaps == (gap,) and "late" in frames[2].fault and not frames[-1].fault
    assert bearings([frames[2], frames[-1]]) == pytest.approx([70, 70], abs=0.5)


def test_a_copy_may_end_in_the_middle_of_a_stream():
    rng = np.random.default_rng(8)
    copied, louder = hiss_from(rng, RING, 70)[:, [0, 0, 2, 3, 4, 5]], 3 * hiss_from(rng, RING, 70, seconds=3)
    frames = rooms.frames_of(np.vstack([copied, louder]), RATE, RING)
    assert "copied" in frames[0].fault and not frames[-1].fault
    assert bearings(frames) == pytest.approx([70] * 8, abs=0.5)


@pytest.mark.parametrize("block", [1000, 8000, 10**6])
def test_a_late_fault_is_found_by_a_look_that_no_window_waits_for(block, monkeypatch):
    samples, looks = hiss_from(np.random.default_rng(9), RING, 70, seconds=16), []
    samples[8 * RATE :, 2] *= -1
    stream, look, frames = pipeline(samples), Examiner.look, []
    monkeypatch.setattr(Examiner, "look", lambda *given: looks.append((given[2].stop, end)) or look(*given))
    for end in range(block, len(samples) + block, block):
        frames += stream.push(Block(samples[end - block : end], end - block))
    marked = [frame.time_s for frame in frames if frame.fault == "channel 2 reversed (corrected)"]
    assert marked == pytest.approx(np.arange(11.25, 16, 0.5))
    assert (11 * RATE, 11.25 * RATE) in looks or block > 1000


def test_a_healthy_array_is_not_held_back_or_copied():
    samples = hiss_from(np.random.default_rng(4), RING, 70, seconds=2)
    stream = pipeline(samples)
    for start in range(0, len(samples), 8000):
        (window,) = stream.windows(Block(samples[start : start + 8000], start))
        assert np.shares_memory(window.samples, samples) and window.condition.trust == 1


def test_an_open_fault_holds_windows_back_for_a_few_seconds_only():
    samples = hiss_from(np.random.default_rng(5), SQUARE, 65, seconds=6)[:, [1, 0, 2, 3]]
    stream = pipeline(samples, SQUARE)
    counts = [len(stream.windows(Block(samples[at : at + 8000], at))) for at in range(0, len(samples), 8000)]
    assert counts == [0] * 6 + [7] + [1] * 5


def test_a_manifold_that_is_no_free_field_is_not_tested():
    samples = hiss_from(np.random.default_rng(6), RING, 70) * [1, 1, -1, 1, 1, 0]
    check = WiringCheck(StreamInfo(RATE, 6, float), Profile("rig", SensorArray(RING)), RATE, False, False)
    assert check.push(Block(samples, 0))[0].condition.fault == "channel 5 dead (left out)"


def test_as_wired_names_a_fault_and_leaves_it():
    samples = hiss_from(np.random.default_rng(7), RING, 70)
    swapped = samples[:, [0, 2, 1, 3, 4, 5]]
    assert np.shares_memory(pipeline(swapped, as_wired=True).windows(Block(swapped, 0))[0].samples, swapped)
    frames = rooms.frames_of(swapped, RATE, RING, as_wired=True, sources=1)
    assert marks(frames) == {"channels 1 and 2 swapped"} and "may be wrong" in said(frames)[0]


@given(st.integers(0, 2**32), st.integers(4, 12), st.booleans())
def test_any_reversed_channel_of_any_array_is_named(seed, sensors, is_flat):
    rng = np.random.default_rng(seed)
    positions = rng.uniform(-0.1, 0.1, (sensors, 3)) * [1, 1, not is_flat]
    samples = hiss_from(rng, positions, rng.uniform(0, 360), rng.uniform(0, 40), seconds=0.5)
    assert not diagnosed(samples, positions)
    channel = rng.integers(sensors)
    samples[:, channel] *= -1
    (warning,) = diagnosed(samples, positions)
    assert warning.startswith(f"channel {channel} seems reversed, which was corrected")


@pytest.mark.parametrize(
    "key, before", [("phase_deg", 0), ("phase_deg", 20), ("delay_s", 0), ("delay_s", 0.004)]
)
def test_the_streams_channel_is_named_and_the_advice_cures_it(key, before):
    rng, channels = np.random.default_rng(1), (4, 0, 2, 6, 1, 5)
    samples = np.zeros((RATE, 7))
    samples[:, channels] = hiss_from(rng, RING, 30)
    if key == "phase_deg":
        samples[:, 5] = -(signal.hilbert(samples[:, 5]) * np.exp(1j * np.radians(before))).real
    else:
        samples = late(samples, [5], before * RATE + 2.5)

    def frames(value):
        array = SensorArray(RING, **{key.replace("_", "s_"): [0] * 5 + [value]})
        stream = Pipeline(StreamInfo(RATE, 7, samples.dtype), Profile("rig", array, channels))
        return stream.push(Block(samples, 0)) + stream.finish()

    assert bearings(corrected := frames(before))[0] == pytest.approx(30, abs=0.5)
    cured = frames(float(re.search(rf"{key} = (\S+) for channel 5", said(corrected)[0])[1]))
    assert not said(cured) and bearings(cured)[0] == pytest.approx(30, abs=0.5)


@pytest.mark.parametrize(
    "positions, bearing_deg, signs, start",
    [
        (LINE[::3], 30, [-1, 1], "channel 1 seems reversed against channel 0"),
        (LINE, 0, [1, 1, -1, 1], "channel 2 seems reversed"),
        (RING, 100, [1, -1, 1, 1, 1, -1], "channels 1 and 5 seem reversed"),
        (RING, 100, [1, -1, 0, 1, 1, 1], "channel 1 seems reversed"),
    ],
    ids=["a pair", "at broadside", "two of them", "beside a dead one"],
)
def test_reversals(positions, bearing_deg, signs, start):
    frames = rooms.frames_of(
        hiss_from(np.random.default_rng(2), positions, bearing_deg) * signs, RATE, positions
    )
    (warning,) = said(frames)
    assert warning.startswith(start) and bearings(frames) == pytest.approx([bearing_deg] * 2, abs=0.5)


def test_a_square_takes_neighbouring_channels_for_the_swapped_ones():
    samples = hiss_from(np.random.default_rng(3), SQUARE, 65)
    frames = rooms.frames_of(samples[:, [0, 2, 1, 3]], RATE, SQUARE)
    assert bearings(frames) == pytest.approx([65, 65], abs=0.5)
    assert "channel = 2 for the sensor at [0.0, 0.07, 0.0] and channel = 1 for" in said(frames)[0]


def test_where_two_corrections_fit_alike_there_is_no_row_and_a_reason():
    samples = hiss_from(np.random.default_rng(3), SQUARE, 110)[:, [1, 0, 2, 3]]
    frames = rooms.frames_of(samples, RATE, SQUARE)
    (warning,) = said(frames)
    assert (
        not bearings(frames)
        and "0 and 1" in warning
        and "2 and 3" in warning
        and "no one correction" in warning
    )
    told = rooms.frames_of(samples, RATE, SQUARE, sources=1)
    assert all(frame.estimate.confidence[0] < 0.1 and "perhaps swapped" in frame.fault for frame in told)


@pytest.mark.parametrize("channels", [[3], [1, 3]])
def test_one_sample_on_a_line(channels):
    frames = rooms.frames_of(
        late(hiss_from(np.random.default_rng(4), EVEN_LINE, 30), channels, 1), RATE, EVEN_LINE
    )
    assert bearings(frames) == pytest.approx([30, 30], abs=0.5) and "0.0625 ms late" in frames[0].fault


def test_channels_that_all_start_at_other_times_are_named():
    samples = hiss_from(np.random.default_rng(5), SQUARE, 65)
    for channel, count in ((1, 200), (2, -30), (3, -70)):
        samples = late(samples, [channel], count)
    frames = rooms.frames_of(samples, RATE, SQUARE)
    assert not bearings(frames) and "channels 1, 2 and 3 are out of step" in said(frames)[0]


@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.parametrize("positions", [EVEN_LINE, RING], ids=["line", "ring"])
def test_a_second_clock_is_left_out(positions, offset):
    samples = hiss_from(np.random.default_rng(6), positions, 30, seconds=5)
    fine, places = signal.resample(samples[:, -2:], 16 * len(samples)), np.arange(len(samples)) * (1 - 40e-6)
    samples[:, -2:] = fine[np.rint(16 * (places - offset)).astype(int)]
    frames = rooms.frames_of(samples, RATE, positions)
    assert bearings(frames) == pytest.approx([30] * 10, abs=3) and "on another clock" in frames[-1].fault
    assert float(re.search(r"about (\S+) ppm", said(frames, "clocks")[0])[1]) == pytest.approx(40, rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_several_sources_of_which_one_moves_are_no_second_clock(seed):
    rng, positions, times_s = np.random.default_rng(seed), rooms.ARRAYS["line8"], np.arange(4 * RATE) / RATE
    real = positions + rng.uniform(-0.008, 0.008, (8, 1)) * [1, 0, 0]
    heard_s = times_s[:, None] - travel_times(real, 10 + 4 * times_s).T
    moving = sum(np.sin(2 * np.pi * (hz * heard_s + rng.random())) for hz in rng.uniform(500, 6000, 60)) / 130
    samples = moving + sum(hiss_from(rng, real, bearing_deg, seconds=4) for bearing_deg in (-20, -50))
    assert marks(rooms.frames_of(samples, RATE, positions)) == {""}


def test_half_of_the_channels_may_be_dead():
    rng = np.random.default_rng(7)
    samples = hiss_from(rng, EVEN_LINE, 30)
    samples[:, :2] = 2e-4 * rng.standard_normal((RATE, 2))
    frames = rooms.frames_of(samples, RATE, EVEN_LINE)
    assert bearings(frames) == pytest.approx([30, 30], abs=0.5)
    assert marks(frames) == {"channels 0 and 1 dead (left out)"}


def test_faults_among_many_sensors():
    rng, positions = np.random.default_rng(4), rooms.line(*0.02 * np.arange(96))
    samples = hiss_from(rng, positions, 25, seconds=0.5)
    assert not diagnosed(samples, positions, sources=1)
    assert (
        "channel 70 seems"
        in diagnosed(samples * np.where(np.arange(96) == 70, -1, 1), positions, sources=1)[0]
    )
    samples[:, [10, 31]] = samples[:, [31, 10]]
    assert "channels 10 and 31 seem swapped" in diagnosed(samples, positions, sources=1)[0]


@pytest.mark.parametrize("bearing_deg", range(60, 91, 3))
def test_waves_that_add_up_to_a_wrong_scale_on_a_hexagon_do_not_hide_it(bearing_deg):
    (warning,) = diagnosed(hiss_from(np.random.default_rng(0), RING, bearing_deg, speed=343 / 2.5), RING)
    assert "2.5 times" in warning


@pytest.mark.parametrize("positions, speed, scale", [(RING, 343 / 2.5, "2.5"), (5 * SOLID, 1480, "0.23")])
def test_a_wrong_scale_or_speed_is_measured(positions, speed, scale):
    (warning,) = diagnosed(hiss_from(np.random.default_rng(5), positions, 70, speed=speed), positions)
    assert float(warning.split(" are ")[1].split()[0]) == pytest.approx(float(scale), rel=0.1)


def test_delays_that_follow_no_geometry_need_calibration():
    rng = np.random.default_rng(6)
    samples = delayed(rng.standard_normal(RATE), 1e-4 * np.array([0, 3, -2, 1, 4, -3]), RATE) / 20
    (warning,) = diagnosed(samples + 0.005 * rng.standard_normal(samples.shape), RING)
    assert "fits no direction" in warning and "calibrat" in warning


@pytest.mark.parametrize("range_m", [0.5, 0.8, 2.0])
def test_a_near_source_is_no_fault_and_gets_its_range(range_m):
    rng, positions = np.random.default_rng(18), rooms.line(*0.12 * np.arange(8))
    samples = (
        delayed(rng.standard_normal(RATE), travel_times(positions, 20, range_m=range_m)[:, 0], RATE) / 20
    )
    samples += 0.005 * rng.standard_normal(samples.shape)
    assert not diagnosed(samples, positions) and not diagnosed(samples, positions, range_m=range_m)
    for frame in rooms.frames_of(samples, RATE, positions):
        assert frame.estimate.ranges_m == pytest.approx([range_m], rel=0.05)


def test_talkers_in_rooms():
    pytest.importorskip("pyroomacoustics")
    rng, reversals, swaps = np.random.default_rng(7), 0, 0
    for _ in range(8):
        samples, truth_deg = rooms.random_room(rng, RING, 1, duration_s=2.0)
        assert not diagnosed(samples, RING)
        first, second = rng.permutation(6)[:2]
        reversed_ = samples * np.where(np.arange(6) == first, -1, 1)
        reversals += any(f"channel {first} seems reversed" in w for w in diagnosed(reversed_, RING))
        samples[:, [first, second]] = samples[:, [second, first]]
        frames = rooms.frames_of(samples, RATE, RING)
        found, present, false, _ = rooms.score(frames, truth_deg)
        swaps += bool(said(frames, "swapped")) or (found >= 0.75 * present and not false)
    assert reversals == 8 and swaps >= 7


def test_a_fault_is_found_in_a_short_sound_after_long_quiet_at_little_cost(monkeypatch):
    rng, looks = np.random.default_rng(8), []
    look_at = candidates.look_at
    monkeypatch.setattr(candidates, "look_at", lambda *a: looks.append(0) or look_at(*a))
    sound = hiss_from(rng, LINE, 30, seconds=0.25) * [1, -1, 1, 1]
    frames = rooms.frames_of(
        np.vstack([0.005 * rng.standard_normal((40 * RATE, 4)), sound]), RATE, LINE, window_s=0.125
    )
    assert not said(frames[:-2]) and "channel 1 seems reversed" in said(frames[-2:])[0]
    assert len(looks) < len(frames) / 10


def carrier(rng, wavefront):
    tone = np.exp(2j * np.pi * 0.1 * np.arange(2**14))
    return 0.05 * np.outer(tone, wavefront) + 0.01 * complex_noise(rng, len(tone), len(wavefront))


def test_radio_carriers():
    rng, radio = np.random.default_rng(9), {"rate": 1e6, "speed": LIGHT, "centre_hz": 433e6}
    ring, line = rooms.ring(5, 0.2), rooms.line(*0.3 * np.arange(8))
    direct, echo = waves(ring, 433.1e6, [250, 120], speed=LIGHT).T
    assert not diagnosed(carrier(rng, direct), ring, **radio)
    assert not diagnosed(carrier(rng, direct + 0.6 * echo), ring, **radio)
    unaligned = direct * np.exp(1j * np.radians([0, 80, -60, 130, 10]))
    assert "calibrat" in diagnosed(carrier(rng, unaligned), ring, **radio)[0]
    reversed_ = waves(line, 433.1e6, 20, speed=LIGHT)[:, 0] * [1, 1, 1, 1, 1, -1, 1, 1]
    assert "channel 5 seems reversed" in diagnosed(carrier(rng, reversed_), line, **radio)[0]


def test_a_whine_is_no_fault_of_the_wiring():
    rng, t = np.random.default_rng(10), np.arange(3 * RATE)[:, None] / RATE
    noise = 0.001 * rng.standard_normal((len(t), 6))
    assert not diagnosed(noise + 0.01 * np.sin(2 * np.pi * 7000 * t) * [1, -1, 1, 1, 1, 1], RING)
    lines = sum(np.sin(2 * np.pi * hz * t + rng.uniform(0, 7, 6)) for hz in (1900, 3100, 4400, 5900, 7300))
    assert not diagnosed(noise + 0.01 * lines, RING)


@pytest.mark.parametrize(
    "folder, name, chosen, span_s, channel, bearing_deg",
    [
        ("volcano6", "recording.wav", {"band_hz": (0.5, 2), "window_s": 30}, (400, 720), 1, 65),
        ("reversed-line5", "speech.flac", {}, (0, 2), 0, 70.6),
    ],
)
def test_real_reversed_channels(field, folder, name, chosen, span_s, channel, bearing_deg):
    array = Profile.from_toml((field / folder / "profile.toml").read_text()).array
    frames = rooms.frames_of(*soundfile.read(field / folder / name), array.positions, array.speed, **chosen)
    assert len(said(frames)) == 1 and marks(frames) == {f"channel {channel} reversed (corrected)"}
    found_deg = bearings([frame for frame in frames if span_s[0] < frame.time_s < span_s[1]])
    # Near a line's end a degree is little: with the polarity set right, every method reads 78° to 80°.
    assert np.median(found_deg) == pytest.approx(bearing_deg, abs=10 if array.is_line else 5)


@pytest.mark.parametrize(
    "folder",
    ["hat-square4", "sphere32", "talkers-pair", "babble-line5", "head-around2", "fish-frame6", "room-spread"],
)
def test_real_sound_wiring(field, folder):
    profile = Profile.from_toml((field / folder / "profile.toml").read_text())
    takes = [path for path in (field / folder).iterdir() if path.suffix in (".wav", ".flac")]
    assert takes
    for path in takes:
        samples, rate = soundfile.read(path)
        for window in (rate // 2, None):
            check = WiringCheck(StreamInfo(rate, samples.shape[1], float), profile, window, False, True)
            assert {condition.fault for _, condition in check.push(Block(samples, 0)) + check.finish()} == {
                ""
            }


@pytest.mark.parametrize("phase_deg", [0, 180])
def test_check_says_the_same(gridless, tmp_path, phase_deg):
    device = {
        "driver": "simulated",
        "sample_rate": RATE,
        "sources": [{"bearing_deg": 30.0}, {"bearing_deg": 0.0, "frequency": 60.0}],
        "hardware": {"phases_deg": [0, 0, phase_deg, 0]},
    }
    (tmp_path / "rig.toml").write_text(Profile("rig", SensorArray(LINE), device=device).to_toml())
    result = gridless("check", "--profile", tmp_path / "rig.toml", "--duration", 1)
    assert "60 Hz mains hum" in result.stderr
    assert result.exit_code == ("channel 2 seems reversed" in result.stderr) == bool(phase_deg)


def test_a_guessed_correction_does_not_confirm_itself(monkeypatch):
    """On a square, a late channel looks much like the one opposite it."""
    faults = [AS_DRAWN, Fault("late", (1,), 1.0), Fault("late", (3,), 1.0)]
    judged = SimpleNamespace(confidence=np.array([0.0, 0.75, 0.25]))
    monkeypatch.setattr(verdict, "trained", lambda _: SimpleNamespace(judge=lambda *_: judged))
    slownesses, misfits = np.array([[0.0, 1], [1, 0], [0.6, -0.8]]), np.array([0.5, 0.05, 0.05])
    found = candidates.Candidates(faults, None, None, slownesses, misfits, None)
    layout = Layout(SensorArray(SQUARE), StreamInfo(RATE, 4, float))
    first = verdict.decide(found, AS_DRAWN, layout, False)
    again = verdict.decide(found, first.fault, layout, first.is_sure)
    assert first.is_corrected and again.fault == faults[1] and not again.is_sure
    assert again.trust == pytest.approx(0.75, abs=1e-6)
    assert verdict.decide(found, first.fault, layout, True).trust > 0.95
