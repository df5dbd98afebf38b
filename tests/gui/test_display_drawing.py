"""The waterfall's memory and picture, and the curves and numbers beside it."""

import numpy as np
import pytest
from gui_driver import need_qt
from hypothesis import given
from hypothesis import strategies as st

from gridless.core import InputError, SensorArray
from gridless.gui import formatting
from gridless.gui.sessions.events import Stage, Stretch, View
from gridless.gui.sessions.evidence import evidence_curve
from gridless.gui.sessions.history import MOST_WINDOWS, History
from gridless.gui.sessions.kept import Coverage
from gridless.gui.sessions.loudspeaker import resampled
from gridless.process import Estimate, Frame, Panorama

BEARINGS_DEG = np.arange(360.0)


def view(start_s, length_s, bearings_deg=(), tracks=None, peak_deg=100, peak_db=10.0, stage=Stage.IN_ORDER):
    found = np.array(bearings_deg, float)
    estimate = Estimate(found, 0 * found, 0 * found + 2, 0 * found + 1, "auto")
    beam_db = np.where(peak_deg == BEARINGS_DEG, peak_db - 50, -50.0)
    panorama = Panorama(BEARINGS_DEG, beam_db, *[np.zeros(0)] * 3)
    frame = Frame(start_s + length_s / 2, length_s, estimate, tracks or tuple(range(len(found))))
    truth_deg, colours = np.stack([found, found + 1], axis=1), (0,) * len(found)
    return View(frame, panorama, None, (None, None), truth_deg, (), colours, ("auto", None), stage)


def test_the_history_keeps_the_newest_windows_in_the_same_memory():
    history, count = History(BEARINGS_DEG), MOST_WINDOWS * 3 // 2
    memory = history.beams.between().base
    for index in range(count):
        history.add(view(index, 1.0, peak_deg=index % 360))
    kept = history.beams.between()
    assert kept.base is memory and MOST_WINDOWS <= len(kept) < count
    assert np.array_equal(kept["start_s"], np.arange(count - len(kept), count))
    assert np.array_equal(kept["above_db"].argmax(axis=1), kept["start_s"] % 360)


@given(st.integers(0, 49), st.integers(1, 200))
def test_one_loud_window_shows_at_any_scale_and_a_hole_stays_a_hole(loud, rows):
    history = History(BEARINGS_DEG)
    for index in range(50):
        history.add(view(index, 1.0, peak_db=30.0 if index == loud else 5.0))
    edges_s = np.linspace(0, 100, rows + 1)
    image_db = history.image_db(edges_s, normalised=False)
    bright = np.flatnonzero(image_db[:, 100] == -20)
    assert len(bright) and np.all((edges_s[bright] <= loud + 1) & (edges_s[bright + 1] >= loud))
    assert np.isnan(image_db[edges_s[:-1] > 50]).all() and not np.isnan(image_db[edges_s[1:] <= 50]).any()


@given(st.permutations(range(8)))
def test_windows_come_in_any_order_and_a_later_stage_replaces_an_earlier_one(order):
    history = History(BEARINGS_DEG, rolls=False)
    for index in order:
        history.add(view(index, 1.0, [1, 2, 3], stage=Stage.SAMPLED))
    for index in order[:5]:
        history.add(view(index, 1.0, [50]))
    assert history.beams.between()["start_s"].tolist() == list(range(8))
    for index in range(8):
        expected_deg = [50] if index in order[:5] else [1, 2, 3]
        assert history.marks.between(index, index + 1)["bearing_deg"].tolist() == expected_deg


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30))), st.integers(0, 30), st.integers(0, 30))
def test_coverage_is_a_set_of_samples(stretches, start, end):
    coverage, samples = Coverage(), set()
    for stretch in stretches:
        coverage.add(*stretch)
        samples |= set(range(*stretch))
    for _ in range(2):
        for sample in range(31):
            assert coverage.reach(sample) == min(set(range(sample, 32)) - samples)
        coverage.trim(start, end)
        samples &= set(range(start, end))


@pytest.mark.parametrize("rate_hz", [4000, 44100, 48000, 384000])
def test_a_tone_reaches_the_loudspeaker_s_rate_without_seams(rate_hz):
    tone = np.sin(2 * np.pi * 440 * np.arange(rate_hz // 2) / rate_hz)
    played = np.concatenate(list(resampled(np.array_split(tone, 7), rate_hz, 48000.0)))
    expected = np.sin(2 * np.pi * 440 * np.arange(24000) / 48000)
    assert len(played) == 24000 and played[200:-200] == pytest.approx(expected[200:-200], abs=3e-3)


@pytest.mark.parametrize(("ratio", "length_s"), [(1.0, 0.5), (2.0, 0.07)])
def test_a_scrolled_picture_is_the_picture_drawn_afresh(request, ratio, length_s):
    need_qt()
    request.getfixturevalue("qapp")
    from PySide6.QtCore import QRectF

    from gridless.gui.widgets.canvas import Canvas

    def pixels(canvas, top_s):
        image = canvas.picture(QRectF(0, 0, 360, 200), ratio, (0, 360), top_s, 8.0)[1].toImage()
        return np.array(image.constBits()).reshape(image.height(), -1, 4).astype(int)

    history = History(BEARINGS_DEG)
    scrolled = Canvas(history, lambda *_: None)
    for index in range(40):
        start_s = 7200 + index * length_s
        if index == 33:
            history.add_stretch(Stretch(start_s, start_s + length_s, "skipped", "skipped"))
        else:
            history.add(view(start_s, length_s, [(220 + 4 * index) % 360], peak_deg=9 * index))
        for late in (1.1, 1.6):
            picture = pixels(scrolled, start_s + late * length_s)
    afresh = pixels(Canvas(history, lambda *_: None), start_s + 1.6 * length_s)
    assert np.mean(np.abs(picture - afresh).max(axis=2) > 60) < 2e-4
    # The track passed north. It is not drawn back across the middle.
    assert (picture[..., 2] > 200).any() and picture[:, int(40 * ratio) : int(200 * ratio), 2].max() < 150


def test_thinning_a_line_s_evidence_keeps_its_nulls():
    grid_deg = np.linspace(90, -90, 20001)
    evidence = {"grid_deg": grid_deg, "null_spectrum": np.minimum((grid_deg - 12.33) ** 2 + 1e-5, 1.0)}
    curve = evidence_curve(evidence, SensorArray([0, 1]))
    assert len(curve.values) <= 1024 and curve.values.min() == pytest.approx(-50, abs=0.1)
    assert curve.bearings_deg[curve.values.argmin()] == pytest.approx(12.33, abs=0.1)
    assert evidence_curve({"optimality_gap": 0.0}, SensorArray([0, 1])) is None


@given(st.floats(0, 1e6))
def test_a_clock_reads_back_as_its_time(time_s):
    parts = [float(part) for part in formatting.clock_text(time_s, 1).split(":")]
    assert np.polyval(parts, 60) == pytest.approx(time_s, abs=0.0501) and max(parts[1:]) < 60
    assert formatting.read_clock_s(formatting.clock_text(time_s, 1)) == pytest.approx(time_s, abs=0.0501)


@pytest.mark.parametrize("text", ["", "soon", "-3", "1::2", "1:2:3:4", "nan", "1e999"])
def test_what_is_not_a_time_is_refused(text):
    with pytest.raises(InputError, match="1:30"):
        formatting.read_clock_s(text)


def test_numbers_are_written_without_misleading_rounding():
    assert formatting.bearing_text(359.99, is_line=False) == "0.0°"
    assert formatting.bearing_text(-0.01, is_line=True) == "+0.0°"
    assert formatting.spread_text(1e-6) == "±0.01°"
    assert formatting.frequency_text(433.925e6) == "433.925 MHz"
