"""The waterfall's memory and picture, and the curves and numbers beside it."""

import numpy as np
import pytest
from gui_driver import need_qt
from hypothesis import given
from hypothesis import strategies as st

from gridless.core import SensorArray
from gridless.gui import formatting
from gridless.gui.sessions.events import Stretch, View
from gridless.gui.sessions.evidence import evidence_curve
from gridless.gui.sessions.history import MOST_WINDOWS, History
from gridless.process import Estimate, Frame, Panorama

BEARINGS_DEG = np.arange(360.0)


def view(start_s, length_s, bearings_deg=(), tracks=None, peak_deg=100, peak_db=10.0):
    found = np.array(bearings_deg, float)
    estimate = Estimate(found, 0 * found, 0 * found + 2, 0 * found + 1, "auto")
    beam_db = np.where(peak_deg == BEARINGS_DEG, peak_db - 50, -50.0)
    panorama = Panorama(BEARINGS_DEG, beam_db, *[np.zeros(0)] * 3)
    frame = Frame(start_s + length_s / 2, length_s, estimate, tracks or tuple(range(len(found))))
    return View(frame, panorama, None, (None, None), np.stack([found, found + 1], axis=1), ())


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


def test_a_source_keeps_its_colour_under_a_new_track_number_and_never_shares_it():
    history = History(BEARINGS_DEG)
    first = history.add(view(0, 1, [10, 200], (0, 1)))
    for index in range(1, 30):
        colours = history.add(view(index, 1, [10, 20 + 5 * index, 201], (0, 100 + index, 7)))
        assert [colours[0], colours[2]] == first and colours[1] not in first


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


def test_numbers_are_written_without_misleading_rounding():
    assert formatting.bearing_text(359.99, is_line=False) == "0.0°"
    assert formatting.bearing_text(-0.01, is_line=True) == "+0.0°"
    assert formatting.spread_text(1e-6) == "±0.01°"
    assert formatting.frequency_text(433.925e6) == "433.925 MHz"
