"""The real window on a live stream."""

import csv
import threading
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from gui_driver import HIGH_DEG, LINE, LOW_DEG, SQUARE, Driver, Gate, Tap, need_qt, scene, with_claps

need_qt()

from PySide6.QtCore import QPoint, QPointF, Qt  # noqa: E402
from PySide6.QtGui import QWheelEvent  # noqa: E402
from PySide6.QtWidgets import QApplication, QFileDialog, QMessageBox  # noqa: E402

from gridless.acquire import Radio, open_recording  # noqa: E402
from gridless.core import DeviceError, Profile, SensorArray  # noqa: E402
from gridless.gui.sessions.analysis import Analyser, Choices  # noqa: E402
from gridless.gui.sessions.events import RIVAL  # noqa: E402
from gridless.gui.sessions.live import LiveSession  # noqa: E402
from gridless.process import METHODS, Pipeline, Settings  # noqa: E402

LOW_BAND = Settings("music", 1, band_hz=(600.0, 1200.0), window_s=0.25)


@pytest.fixture
def ui(qtbot):
    return Driver(qtbot)


def live(ui, profile=None, settings=LOW_BAND):
    tap = Tap(profile or scene())
    ui.open(LiveSession(tap, Choices(settings)), history_s=4.0)
    return tap


def test_the_bearings_are_painted_where_the_sources_are(ui):
    sources = [{"bearing_deg": at_deg, "band": [500.0, 3000.0]} for at_deg in (LOW_DEG, HIGH_DEG)]
    tap = live(ui, scene(sources), Settings(window_s=0.25))
    assert ui.pour(tap, 3) == pytest.approx([LOW_DEG, HIGH_DEG], abs=0.5)
    assert ui.board.view.truth_deg.mean(axis=1) == pytest.approx([LOW_DEG, HIGH_DEG])
    assert ui.painted_bearings_deg(0.375) == pytest.approx([LOW_DEG, HIGH_DEG], abs=1.0)
    rays = [(round(angle_deg), is_mirror) for angle_deg, is_mirror, _ in ui.board.compass.rays_deg()]
    assert rays == [(-35, False), (20, False), (215, True), (160, True)]
    assert [row[1][0] for row in ui.board.table.rows()] == ["−", "+"]
    ui.until(lambda: ui.window.status.latency.text().count("ms") == 1)

    ui.board.zoom(10, 30)
    assert ui.painted_bearings_deg(0.375) == pytest.approx([HIGH_DEG], abs=0.5)


def test_a_flat_array_shows_the_whole_circle_and_no_mirror(ui):
    source = {"bearing_deg": 300.0, "band": [600.0, 2000.0]}
    tap = live(ui, scene([source], SQUARE), replace(LOW_BAND, band_hz=(600.0, 2000.0)))
    ui.pour(tap, 2)
    assert ui.board.waterfall.range_deg == (0, 360)
    assert ui.painted_bearings_deg(0.125) == pytest.approx([300], abs=2)
    assert [is_mirror for _, is_mirror, _ in ui.board.compass.rays_deg()] == [False]
    curve = ui.board.evidence.curves[0]
    assert curve.bearings_deg[np.argmax(curve.values)] == pytest.approx(300, abs=8)
    # On the plan, 300° is up and to the left: count the pixels of the ray's colour in each quarter.
    pixels = ui.pixels(ui.board.compass)
    rows, columns = np.nonzero((pixels[..., 0] > 200) & (pixels[..., 2] < 100))
    east, north = columns.mean() - pixels.shape[1] / 2, pixels.shape[0] / 2 - rows.mean()
    assert np.degrees(np.arctan2(east, north)) % 360 == pytest.approx(300, abs=4)


def test_the_method_changes_at_once_and_shows_its_evidence(ui):
    tap = live(ui, settings=Settings("bartlett", 1, frequency_hz=900.0, window_s=0.25))
    ui.pour(tap)
    tap.pour(0.125)
    ui.until(lambda: ui.window.session._newest_s == 0.375)
    ui.window.controls.method.setCurrentText("irregular-root-music")
    tap.pour(0.125)
    # The half window from before the change is not lost.
    assert ui.drawn(0.5) == pytest.approx([LOW_DEG], abs=1)
    assert ui.board.view.frame.estimate.method == "irregular-root-music"
    curve = ui.board.evidence.curves[0]
    assert ui.board.evidence.isVisible() and curve.kind == "null_spectrum"
    assert curve.bearings_deg[np.argmin(curve.values)] == pytest.approx(LOW_DEG, abs=1.5)
    assert [each.label for each in ui.board.history.stretches] == ["irregular-root-music"]

    ui.window.controls.compare.setCurrentText("music")
    ui.pour(tap)
    second = ui.marks()[ui.marks()["track"] == RIVAL]
    assert second["bearing_deg"] == pytest.approx([LOW_DEG], abs=1)
    assert "music" in ui.board.legend.text() and ui.board.evidence.curves[1] is not None


@pytest.mark.parametrize("above", [[], [[0.0, 0.01, 0.06]]], ids=["flat", "solid"])
def test_the_gridless_methods_show_their_evidence_off_a_line(ui, above):
    positions = [[x, y, 0.0] for x, y in (*SQUARE, (0.0, 0.0))] + above
    source = {"bearing_deg": 300.0, "elevation_deg": 25.0, "band": [1800.0, 2200.0]}
    tap = live(ui, scene([source], positions), Settings("music", 1, frequency_hz=2000.0, window_s=0.25))
    for method in ("irregular-root-music", "ap-gridless", "grid-free-cs"):
        ui.window.controls.method.setCurrentText(method)
        assert ui.pour(tap) == pytest.approx([300], abs=2)
        curve, is_dual = ui.board.evidence.curves[0], method == "grid-free-cs"
        assert ui.board.evidence.isVisible() and curve.kind == (
            "dual_polynomial" if is_dual else "null_spectrum"
        )
        at = curve.values.argmax() if is_dual else curve.values.argmin()
        assert curve.bearings_deg[at] == pytest.approx(300, abs=8)
        assert curve.values[at] == pytest.approx(1, abs=0.03) if is_dual else curve.values[at] < -15


def test_unsuitable_methods_are_disabled_with_the_reason(ui):
    live(ui, scene(positions=SQUARE))
    box = ui.window.controls.method
    items = {box.itemData(index): box.model().item(index) for index in range(box.count())}
    family = None
    for name, item in items.items():
        family = family if name in METHODS else name
        assert METHODS[name].family == family if name in METHODS else not item.isEnabled()
    assert set(items) == set(METHODS) | {method.family for method in METHODS.values()}
    assert not items["fd-root-music"].isEnabled() and "needs a line" in items["fd-root-music"].toolTip()
    seen = set()
    for _ in range(sum(item.isEnabled() for item in items.values())):
        ui.press("M")
        seen.add(ui.window.session.analyser.plan.method)
    assert {"auto", "music"} <= seen and all(METHODS[name].geometry == "any" for name in seen)


def test_dragging_the_band_and_the_tone_changes_what_is_heard(ui):
    tap = live(ui)
    assert ui.pour(tap) == pytest.approx([LOW_DEG], abs=1)
    ui.drag_frequency(1200, 2900)
    ui.drag_frequency(600, 2100)
    assert ui.window.session.analyser.plan.band_hz == pytest.approx((2100, 2900), rel=0.06)
    assert ui.pour(tap) == pytest.approx([HIGH_DEG], abs=1)
    assert ui.board.frequencies.high.value() == ui.window.session.analyser.plan.band_hz[1]

    ui.press("T")
    assert 2000 <= ui.window.session.analyser.plan.frequency_hz <= 3000
    ui.drag_frequency(ui.window.session.analyser.plan.frequency_hz, 900)
    assert ui.pour(tap) == pytest.approx([LOW_DEG], abs=1)
    ui.press("B")
    assert ui.pour(tap) == pytest.approx([HIGH_DEG], abs=1)


def test_a_radio_tone_is_dragged_and_typed_in_absolute_megahertz(ui):
    sources = [{"bearing_deg": -30.0, "frequency": 433.91e6}, {"bearing_deg": 40.0, "frequency": 433.93e6}]
    profile = scene(sources, sample_rate=48000, centre_frequency=433.92e6)
    profile = replace(profile, array=SensorArray([0, 0.3, 0.5, 0.85], 299792458.0), channels=())
    tap = live(ui, profile, Settings("bartlett", 1, frequency_hz=433.91e6, window_s=0.1))
    assert ui.pour(tap) == pytest.approx([-30], abs=0.5)
    ui.type_in(ui.board.frequencies.low, "433,93")
    assert ui.pour(tap) == pytest.approx([40], abs=0.5)
    assert ui.window.session.analyser.plan.sources == 1  # the digits went to the field, not to the shortcuts
    ui.drag_frequency(433.93e6, 433.905e6)
    assert ui.window.session.analyser.plan.frequency_hz == pytest.approx(433.905e6, abs=400)


def test_count_and_window_act_and_a_refused_value_changes_nothing(ui):
    tap = live(ui)
    ui.press("2")
    ui.press("]")
    assert len(ui.pour(tap)) <= 2 and ui.board.view.frame.duration_s == 0.5
    ui.press("9")
    ui.says("at most 7 source")
    ui.window.controls.window.setValue(1e-4)
    ui.says("too short")
    controls, plan = ui.window.controls, ui.window.session.analyser.plan
    assert (
        (plan.sources, plan.window_s) == (controls.sources.currentData(), controls.window.value()) == (2, 0.5)
    )


def test_calibration_can_be_switched_off(ui):
    """The sensors' delays turn a wave from -35° into one from broadside, unless they are taken out."""
    delays_s = np.array(LINE) * np.sin(np.radians(LOW_DEG)) / 343
    tap = Tap(scene([{"bearing_deg": 0.0, "band": [600.0, 1200.0]}]))
    tap.profile = replace(tap.profile, array=SensorArray(LINE, delays_s=delays_s))
    ui.open(LiveSession(tap, Choices(LOW_BAND)))
    assert ui.pour(tap) == pytest.approx([LOW_DEG], abs=1)
    ui.press("C")
    assert ui.pour(tap) == pytest.approx([0], abs=1)


def test_the_record_button_stores_every_sample_and_the_export_every_bearing(ui, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tap = live(ui)
    assert not ui.window.controls.calibration.isEnabled()
    ui.pour(tap)
    ui.press("R")
    ui.pour(tap)
    ui.window.controls.method.setCurrentText("bartlett")
    ui.pour(tap)
    ui.press("R")
    ui.says("Recorded 0:00.5")
    ui.pour(tap)
    (path,) = tmp_path.glob("gridless-*.h5")
    with open_recording(path) as recording:
        stored = np.concatenate([block.samples for block in recording.blocks()])
    assert np.array_equal(stored, np.concatenate([b.samples for b in tap.simulator.blocks(2000, 6000)]))

    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "out"), ""))
    ui.press("Ctrl+E")
    ui.says("Wrote 4 bearings")
    with open(tmp_path / "out.csv") as table:
        rows = list(csv.DictReader(table))
    assert [float(row["bearing_deg"]) for row in rows] == pytest.approx(ui.marks()["bearing_deg"], abs=1e-4)
    assert [row["track"] for row in rows] == ["0"] * 4  # through the change of method
    assert all(row["utc"].endswith("Z") for row in rows)
    ui.press("Ctrl+E")
    ui.says("already exists")
    ui.press("Ctrl+S")
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_a_slow_method_skips_windows_and_the_recording_loses_nothing(ui, tmp_path, monkeypatch):
    tap = live(ui)
    ui.window.files.record(tmp_path / "take.h5")
    ui.pour(tap)
    released, threads, analyse = threading.Event(), set(), Pipeline.analyse

    def stuck(*arguments):
        threads.add(threading.current_thread())
        released.wait()
        return analyse(*arguments)

    monkeypatch.setattr(Pipeline, "analyse", stuck)
    try:
        tap.pour(0.25)
        ui.until(lambda: threads)
        tap.pour(1.0)
        ui.queued(1.5)
        ui.qtbot.wait(600)  # the waiting windows grow stale, while the window goes on drawing
    finally:
        released.set()
    assert ui.drawn(1.5) == pytest.approx([LOW_DEG], abs=1)
    assert threading.main_thread() not in threads
    assert [(each.kind, each.start_s, each.end_s) for each in ui.board.history.stretches] == [
        ("skipped", 0.5, 1.25)
    ]
    ui.window.picture()
    assert ">3<" in ui.window.status.skipped.text()
    monkeypatch.setattr("gridless.gui.sessions.live._SKIP_NOTICE_S", np.inf)
    ui.says("music cannot keep up, so the display skips windows. The recording loses nothing")
    ui.window.controls.method.setCurrentText("bartlett")
    ui.pour(tap)
    ui.window.picture()
    assert not any("keep up" in notice.text for notice in ui.board.messages.notices)
    ui.window.close()
    with open_recording(tmp_path / "take.h5") as recording:
        assert (recording.info.length, recording.gaps) == (tap.poured, ())


def test_nothing_is_read_before_the_method_is_ready(ui, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(Analyser, "rehearse", lambda self: released.wait())
    try:
        tap = live(ui)
        tap.pour(0.25)
        ui.says("Preparing music")
        assert ui.window.session.now_s() == 0
    finally:
        released.set()
    assert ui.drawn(0.25) == pytest.approx([LOW_DEG], abs=1)


def test_gaps_bad_blocks_and_dead_channels_are_shown_and_survived(ui, monkeypatch):
    for name in ("_STALE_S", "_LATE_S"):  # two windows come at once, and a busy machine must skip neither
        monkeypatch.setattr(f"gridless.gui.sessions.live.{name}", np.inf)
    tap = live(ui, scene(dropouts=[[0.4, 0.35]]))
    ui.pour(tap)
    tap.pour(0.75)
    ui.drawn(1.0)
    (gap,) = ui.board.history.stretches
    assert (gap.kind, gap.start_s, gap.end_s) == ("gap", 0.4, 0.75)
    assert ui.painted_bearings_deg(0.875) == pytest.approx([LOW_DEG], abs=1)
    assert ui.painted_bearings_deg(0.46) == []  # no dot, and no track through it
    assert "1 (0.35 s)" in ui.window.status.drops.text()

    tap.pour(0.25, spoil=lambda samples: samples * np.float32("nan"))
    ui.says("NaN")
    assert ui.pour(tap, 2, spoil=lambda samples: samples * (np.arange(8) != 5)) == pytest.approx(
        [LOW_DEG], abs=1
    )
    ui.says("channel 5 is dead")
    ui.until(lambda: ui.board.meters.faults == {5: "dead"})
    assert ui.board.table.fault == "channel 5 dead (left out)"
    assert ui.board.meters.levels_db[0] == pytest.approx(-23, abs=2)
    assert len(ui.pour(tap, spoil=np.zeros_like)) == 0
    assert ui.painted_bearings_deg(1.875) == []


def test_an_unplugged_device_gives_a_message_an_intact_file_and_can_be_reconnected(ui, tmp_path):
    tap = live(ui)
    ui.window.files.record(tmp_path / "take.h5")
    ui.pour(tap)
    tap.fail(DeviceError("the array was unplugged: plug it in again"))
    ui.says("unplugged")
    ui.says("Recorded")
    with open_recording(tmp_path / "take.h5") as recording:
        assert recording.info.length == tap.poured
    ui.press("F5")
    ui.until(lambda: ui.window.session.source.name == "scene" and ui.board.view)
    assert ui.board.view.frame.estimate.bearings_deg == pytest.approx([LOW_DEG], abs=1)
    ui.until(lambda: tap.is_closed)


def test_a_start_time_dates_the_recording_and_no_later_stream(ui, tmp_path):
    start = datetime(2024, 5, 17, 9, 30, tzinfo=UTC)
    tap = live(ui, settings=replace(LOW_BAND, start_utc=start))
    ui.window.files.record(tmp_path / "take.h5")
    ui.pour(tap)
    assert ui.board.view.frame.utc - start < timedelta(seconds=1)
    tap.fail(DeviceError("the array was unplugged: plug it in again"))
    ui.says("Recorded")
    with open_recording(tmp_path / "take.h5") as recording:
        assert recording.info.start_utc == start
    ui.press("F5")
    ui.until(lambda: ui.window.session.source.name == "scene" and ui.board.view)
    assert abs(ui.board.view.frame.utc - datetime.now(UTC)) < timedelta(minutes=1)


@pytest.mark.parametrize("is_utc", [False, True])
def test_headings_in_seconds_do_not_start_over_with_a_later_stream(ui, tmp_path, is_utc):
    first_s = is_utc * (datetime.now(UTC).timestamp() - 100)
    (tmp_path / "log.csv").write_text(f"time_s,heading_deg\n{first_s},20\n{first_s + 1000},20\n")
    tap = live(ui, settings=replace(LOW_BAND, heading=str(tmp_path / "log.csv")))
    ui.pour(tap)
    assert ui.board.view.frame.heading_deg == pytest.approx(20)
    tap.fail(DeviceError("the array was unplugged: plug it in again"))
    ui.says("unplugged")
    ui.press("F5")
    ui.until(lambda: ui.window.session.source.name == "scene" and ui.board.view)
    assert (ui.board.view.frame.heading_deg == pytest.approx(20)) == is_utc
    assert any("log.csv" in notice.text for notice in ui.board.messages.notices) != is_utc


def test_overlapping_windows_go_on_without_a_hole_when_the_method_changes(ui):
    tap = live(ui, settings=replace(LOW_BAND, step_s=0.125))
    ui.pour(tap)
    ui.window.controls.method.setCurrentText("bartlett")
    tap.pour(0.125)
    assert ui.drawn(0.375) == pytest.approx([LOW_DEG], abs=1)
    assert ui.board.view.frame.estimate.method == "bartlett"


def test_closing_while_it_runs_leaves_no_thread(ui):
    before = set(threading.enumerate())
    tap = live(ui)
    ui.pour(tap)
    tap.pour(1.0)
    ui.press("Ctrl+Q")
    assert tap.is_closed and not ui.window.isVisible()
    ui.until(lambda: set(threading.enumerate()) <= before)


def test_freezing_holds_the_picture_for_the_cursor(ui):
    tap = live(ui)
    ui.pour(tap, 2)
    ui.press("Space")
    waterfall, top_s = ui.board.waterfall, ui.board.waterfall.top_s
    tap.pour(0.25)
    ui.until(lambda: len(ui.marks()) == 3)
    assert (waterfall.top_s, ui.board.beam.view.end_s) == (top_s, 0.5)
    area = waterfall.area.sceneBoundingRect()
    x, y = area.left() + area.width() * (90 + LOW_DEG) / 180, area.top() + area.height() * (top_s - 0.125) / 4
    ui.qtbot.mouseMove(waterfall.viewport(), QPoint(round(x), round(y)))
    ui.until(ui.board.readout.text)
    assert ui.board.readout.text().startswith("0:00.1")
    assert f"track 0: −{-ui.marks()['bearing_deg'][0]:.2f}°" in ui.board.readout.text()
    ui.press("Space")
    ui.drawn(0.75)


def test_the_wheel_and_the_keys_change_the_view(ui):
    def wheel(modifier):
        at, none = QPointF(waterfall.rect().center()), Qt.MouseButton.NoButton
        on_screen = waterfall.viewport().mapToGlobal(at)
        event = QWheelEvent(
            at, on_screen, QPoint(), QPoint(0, 120), none, modifier, Qt.ScrollPhase.NoScrollPhase, False
        )
        QApplication.sendEvent(waterfall.viewport(), event)

    ui.pour(live(ui), 2)
    waterfall = ui.board.waterfall
    wheel(Qt.KeyboardModifier.NoModifier)
    assert np.ptp(waterfall.range_deg) < 170 and ui.board.beam.range_deg == pytest.approx(waterfall.range_deg)
    assert ui.painted_bearings_deg(0.125) == pytest.approx([LOW_DEG], abs=1)
    wheel(Qt.KeyboardModifier.ControlModifier)
    assert waterfall.span_s == 2
    for key in ("Z", "-", "-", "N", "U", "F1"):
        ui.press(key)
    assert (waterfall.range_deg, waterfall.span_s) == ((-90, 90), 8)
    assert waterfall.canvas.levels_db[1] == pytest.approx(-26, abs=1.5)  # the source's own level
    assert "truth" not in ui.board.legend.text()
    assert "Calibration on or off" in ui.window.findChild(QMessageBox).text()


def test_no_old_bearing_stands_under_the_name_of_a_method_that_is_being_compiled(ui, monkeypatch):
    monkeypatch.setattr("gridless.gui.sessions.live._SKIP_NOTICE_S", np.inf)
    tap = live(ui)
    ui.pour(tap)
    with Gate(monkeypatch, Analyser, "rehearse") as compiling:
        ui.window.controls.method.setCurrentText("bartlett")
        assert ui.board.beam.view is None and not ui.board.table.rows() and not ui.board.compass.rays_deg()
        tap.pour(0.25)
        ui.until(lambda: compiling.is_holding)
        tap.pour(0.75)
        ui.queued(1.25)
        ui.says("Preparing bartlett")
        assert ui.board.beam.view is None
        assert "music, ±2σ" in ui.board.legend.text() and "waiting for bartlett" in ui.board.legend.text()
    ui.drawn(1.25)
    assert "bartlett, ±2σ" in ui.board.legend.text() and "music" not in ui.board.legend.text()
    assert ui.window.session.activity() is None or "keep up" not in ui.window.session.activity()


def test_a_tiny_window_and_back_leaves_the_history_as_it_was(ui):
    ui.open(LiveSession(Tap(scene(sample_rate=48000)), Choices(Settings("bartlett", 1))), history_s=30.0)
    ui.type_in(ui.window.controls.window, "0.001")
    assert ui.board.waterfall.span_s < 5
    ui.type_in(ui.window.controls.window, "0.5")
    assert ui.board.waterfall.span_s == 30


def test_a_profile_of_another_array_is_never_taken_silently(ui, tmp_path):
    def drop(name, positions, channels=()):
        (tmp_path / "new.toml").write_text(Profile(name, SensorArray(positions), channels).to_toml())
        ui.window.attempt(lambda: ui.window.files.open([str(tmp_path / "new.toml")]))
        ui.window.picture()
        return ui.window.status.source.text()

    tap = live(ui)
    assert "profile scene" in drop("kinect", [-0.113, 0.036, 0.076, 0.113])
    ui.says("profile 'kinect' does not fit this stream")
    ui.window.files.record(tmp_path / "take.h5")
    assert ui.pour(tap) == pytest.approx([LOW_DEG], abs=1)
    ui.window.session.stop_recording()
    with open_recording(tmp_path / "take.h5") as recording:
        assert recording.profile.name == "scene"

    assert "profile fewer" in drop("fewer", np.array(LINE[1:]) + 1.002, range(1, 8))
    assert "profile whole" in drop("whole", LINE)
    assert not any(notice.level in ("refusal", "caution") for notice in ui.board.messages.notices)
    assert "profile turned" in drop("turned", -np.array(LINE))
    ui.says("new recordings will hold it. Unlike 'whole', it has the sensors in other places")


def test_the_range_and_the_confidence_reach_the_analysis(ui):
    near = scene([{"bearing_deg": 50.0, "range": 0.45, "band": [2000.0, 3000.0]}])
    tap = live(ui, replace(near, processing={"range": 0.45}), replace(LOW_BAND, band_hz=(2000.0, 3000.0)))
    assert ui.pour(tap) == pytest.approx([50], abs=0.5) and ui.board.range.text() == "0.45 m"
    ui.type_in(ui.board.range, "100")
    assert abs(ui.pour(tap)[0] - 50) > 2
    ui.type_in(ui.board.range, "auto")
    assert ui.pour(tap) == pytest.approx([50], abs=0.5) and ui.board.range.text() == "auto"
    ui.type_in(ui.board.range, "0,45")
    assert ui.pour(tap) == pytest.approx([50], abs=0.5)

    assert not ui.board.confidence.isEnabled()  # the count is given
    ui.press("0")
    ui.press(".")
    assert ui.window.session.analyser.plan.min_confidence == 0.6
    ui.type_in(ui.board.confidence, "80")
    ui.says("confidence")
    assert ui.window.session.analyser.plan.min_confidence == ui.board.confidence.value() == 0.6


@pytest.mark.parametrize("given_by", ["settings", "profile"])
def test_far_sources_are_shown_typed_and_given_no_range(ui, given_by):
    def ranges_after(text):
        ui.type_in(ui.board.range, text)
        ui.pour(tap)
        return ui.board.view.frame.estimate.ranges_m

    near = scene([{"bearing_deg": 30.0, "range": 1.0, "band": [2000.0, 3000.0]}])
    settings = Settings(sources=1, window_s=0.25, range_m="far" if given_by == "settings" else None)
    tap = live(ui, replace(near, processing={"range": "far"} if given_by == "profile" else {}), settings)
    ui.pour(tap)
    assert ui.board.range.text() == "far"
    assert ranges_after("auto") == pytest.approx([1.0], abs=0.1)
    assert np.isnan(ranges_after("far")).tolist() == [True] and ui.board.range.text() == "far"
    assert [each.label for each in ui.board.history.stretches] == ["range estimated", "far sources"]
    ui.board.range.stepBy(-1)
    assert ui.window.session.analyser.plan.range_m == 1


@pytest.mark.parametrize(("positions", "bearing_deg"), [(LINE, -35.0), (SQUARE, 300.0)])
def test_north_up_turns_everything_and_loses_no_past(ui, positions, bearing_deg):
    true_deg, band = (bearing_deg + 100) % 360, [600.0, 2000.0]
    settings = replace(LOW_BAND, band_hz=tuple(band), heading=100.0)
    ui.pour(live(ui, scene([{"bearing_deg": bearing_deg, "band": band}], positions), settings), 2)
    assert ui.painted_bearings_deg(0.125) == pytest.approx([true_deg], abs=2)
    beam_db = ui.board.history.beams.between()["above_db"][0]
    assert beam_db[round(true_deg)] == pytest.approx(beam_db.max(), abs=0.1) and beam_db.max() > 1
    assert ui.board.compass.rays_deg()[0][0] % 360 == pytest.approx(true_deg, abs=2)
    assert float(ui.board.table.rows()[0][1][:-1]) == pytest.approx(true_deg, abs=2)
    ui.press("H")
    assert ui.painted_bearings_deg(0.125) == pytest.approx([bearing_deg], abs=2)
    assert ui.board.compass.rays_deg()[0][0] == pytest.approx(bearing_deg, abs=2)


def test_a_device_is_dated_by_its_first_block_so_headings_can_be_in_utc(ui, tmp_path):
    now = datetime.now(UTC)
    times = [(now + timedelta(hours=hours)).isoformat() for hours in (-1, 1)]
    (tmp_path / "gyro.csv").write_text("utc,heading_deg\n" + "".join(f"{time},100\n" for time in times))
    tap = live(ui, settings=replace(LOW_BAND, heading=str(tmp_path / "gyro.csv")))
    assert ui.pour(tap) == pytest.approx([LOW_DEG + 100], abs=1)
    frame = ui.board.view.frame
    assert frame.utc == ui.window.session.source.info.start_utc + timedelta(seconds=frame.time_s)


def test_claps_bring_advice_and_then_a_cross_each_on_a_track_that_outlasts_a_change(ui):
    def events():
        return ui.marks()[ui.marks()["start_s"] == ui.marks()["end_s"]]

    tap = live(ui, scene([]), Settings(window_s=0.5))
    ui.pour(tap, spoil=lambda samples: with_claps(samples, (0.25, 40)))
    ui.says("Events (E) gives one row for each")
    ui.press("E")
    for bearing_deg, count in ((40, 1), (-20, 2), (-20, 3)):
        if count == 3:
            ui.press(".")
        tap.pour(1.0, spoil=lambda samples, at_deg=bearing_deg: with_claps(samples, (0.75, at_deg)))
        ui.until(lambda count=count: len(events()) == count)
    assert events()["start_s"] == pytest.approx([1.25, 2.25, 3.25], abs=2e-3)
    assert events()["track"][0] != events()["track"][1] == events()["track"][2]
    assert ui.painted_bearings_deg(1.25) == pytest.approx([40], abs=1)
    assert float(ui.board.table.rows()[0][1][1:-1]) == pytest.approx(20, abs=1)


def test_every_frame_is_handed_on(ui):
    tap, frames = Tap(scene()), []
    ui.open(LiveSession(tap, Choices(LOW_BAND), on_frame=frames.append))
    ui.pour(tap, 2)
    ui.until(lambda: len(frames) == 2)
    assert [frame.estimate.bearings_deg[0] for frame in frames] == ui.marks()["bearing_deg"].tolist()


class TappedRadio(Tap, Radio):
    """Two transmitters, 1 MHz apart, of which it hears one at a time."""

    gain_db = 20.7

    def __init__(self):
        self._tune(433e6)

    def _tune(self, centre_hz):
        source = {"bearing_deg": -30.0 if centre_hz == 433e6 else 40.0, "frequency": centre_hz + 1e4}
        profile = scene([source], sample_rate=48000, centre_frequency=centre_hz)
        Tap.__init__(self, replace(profile, array=SensorArray([0, 0.3, 0.5, 0.85], 299792458.0), channels=()))

    def set_gain(self, gain_db):
        self.gain_db = gain_db
        return gain_db

    def retune(self, centre_frequency_hz):
        self._queue.put(None)
        self._tune(centre_frequency_hz)


def test_a_radio_is_tuned_and_its_gain_set_from_the_window(ui, tmp_path):
    radio, fields = TappedRadio(), lambda: ui.board.radio
    ui.open(
        first := LiveSession(radio, Choices(Settings("bartlett", 1, frequency_hz=433.01e6, window_s=0.1)))
    )
    assert ui.pour(radio) == pytest.approx([-30], abs=1)
    fields().gain.setCurrentText("40.2 dB")
    assert radio.gain_db == 40.2
    ui.type_in(fields().centre, "5")
    ui.says("choose from 24 MHz")
    ui.window.files.record(tmp_path / "take.h5")
    ui.type_in(fields().centre, "434")
    ui.says("a recording is running")
    assert fields().centre.value() == 433
    first.stop_recording()
    ui.type_in(fields().centre, "434")
    ui.until(lambda: first.finished)
    radio.pour(0.01)  # a radio is handed over between two blocks
    ui.until(lambda: ui.window.session is not first)
    assert ui.pour(radio) == pytest.approx([40], abs=1)
    assert (fields().centre.value(), fields().gain.currentData(), radio.is_closed) == (434, 40.2, False)
