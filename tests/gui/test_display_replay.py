"""The real window on recordings."""

import csv
import functools
import io

import numpy as np
import pytest
import soundfile
from gui_driver import HIGH_DEG, LOW_DEG, TWO_BANDS, Driver, need_qt, record, scene

need_qt()

from PySide6.QtCore import QPoint, Qt  # noqa: E402
from PySide6.QtWidgets import QFileDialog  # noqa: E402

from gridless.acquire import open_recording  # noqa: E402
from gridless.acquire.simulator import SimulatedSource  # noqa: E402
from gridless.core import Profile, SensorArray, load_profile  # noqa: E402
from gridless.gui.sessions.analysis import Choices  # noqa: E402
from gridless.gui.sessions.replay import ReplaySession  # noqa: E402
from gridless.process import Settings  # noqa: E402

FLAGS = ("--method", "music", "--sources", 1, "--frequency", 900, "--window", 0.25)
TONE = Settings("music", 1, frequency_hz=900.0, window_s=0.25)
SWEEP = [{"bearing_deg": -60.0, "turn_deg_per_s": 10.0, "band": [600.0, 1200.0]}, TWO_BANDS[1]]


@pytest.fixture
def ui(qtbot):
    return Driver(qtbot)


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """Ten seconds of a source that turns from -60° at 10°/s, with a gap that shifts the later windows."""
    return record(tmp_path_factory.mktemp("replay") / "sweep.h5", scene(SWEEP, dropouts=[[3.2, 0.36]]), 10.0)


def replay(ui, path, settings=TONE, profile=None, paused=False, history_s=None, **how):
    session = ReplaySession(functools.partial(open_recording, path, profile), Choices(settings), **how)
    session.play(not paused)
    ui.open(session, history_s)
    return session


def written(result):
    rows = list(csv.DictReader(io.StringIO(result.stdout)))
    return np.array([[float(row[name]) for name in ("time_s", "track", "bearing_deg")] for row in rows])


def drawn(ui):
    marks = ui.marks()
    return np.stack([(marks["start_s"] + marks["end_s"]) / 2, marks["track"], marks["bearing_deg"]], axis=1)


def played(ui, session):
    ui.until(lambda: session.finished)
    ui.until(lambda: "At the end" in ui.window.status.state.text())
    return drawn(ui)


@pytest.mark.parametrize("span", [{}, {"start_s": 1.1, "end_s": 7.0}])
def test_replay_draws_and_exports_the_bearings_that_process_writes(ui, gridless, sweep, tmp_path, span):
    result = gridless("process", sweep, *FLAGS, *(f"--{key[:-2]}={value}" for key, value in span.items()))
    session = replay(ui, sweep, speed=64.0, **span)
    assert played(ui, session) == pytest.approx(written(result), abs=1e-4)
    for time_s, _, bearing_deg in written(result)[[2, -3]]:
        assert bearing_deg == pytest.approx(-60 + 10 * time_s, abs=2)
        assert ui.painted_bearings_deg(time_s) == pytest.approx([bearing_deg], abs=0.7)
    assert [(each.kind, each.start_s) for each in ui.board.history.stretches] == [("gap", 3.2)]
    session.export(tmp_path / "out.csv")
    ui.says("Wrote")
    assert (tmp_path / "out.csv").read_text() == result.stdout


def test_a_real_recording_is_drawn_as_it_is_processed(ui, gridless, field):
    folder = field / "respeaker-square4"
    expected = written(gridless("process", folder / "two-50cm.wav", "--profile", folder / "profile.toml"))
    session = replay(
        ui, folder / "two-50cm.wav", Settings(), load_profile(folder / "profile.toml"), speed=64.0
    )
    assert played(ui, session) == pytest.approx(expected, abs=1e-4)
    assert np.abs(expected[:, 2] - 270).min() < 5


def test_seeking_lands_on_the_windows_of_process(ui, gridless, sweep):
    expected = {
        round(time_s, 6): bearing for time_s, _, bearing in written(gridless("process", sweep, *FLAGS))
    }
    session = replay(ui, sweep, paused=True, history_s=2.0)
    ui.drawn(0.25)
    slider = ui.window.transport.slider
    ui.qtbot.mouseClick(slider, Qt.MouseButton.LeftButton, pos=QPoint(round(0.77 * slider.width()), 5))
    assert session.now_s() == pytest.approx(7.7, abs=0.1)
    # After the gap the windows count from its end, at 3.56 s.
    moves = (
        (session.now_s(), 7.56),
        ("Right", 7.81),
        ("PgUp", 5.81),
        ("Left", 5.56),
        (3.4, 3.2),
        ("Home", 0.25),
    )
    for move, end_s in moves:
        (ui.press if isinstance(move, str) else ui.window.seek)(move)
        assert ui.drawn(end_s) == pytest.approx([-60 + 10 * (end_s - 0.125)], abs=2)
        times_s, _, bearings_deg = drawn(ui).T
        assert bearings_deg == pytest.approx([expected[round(time_s, 6)] for time_s in times_s], abs=1e-3)
        assert times_s.min() <= max(session.now_s() - 1.75, 0.125)
        assert not session.playing


def test_play_pause_and_speed(ui, sweep):
    session = replay(ui, sweep, paused=True)
    ui.drawn(0.25)
    ui.press("Down")
    ui.press("Down")
    ui.press("Space")
    assert session.speed == 0.25 and session.playing
    ui.until(lambda: session.now_s() > 0.26)
    ui.press("Space")
    paused_s = session.now_s()
    ui.qtbot.wait(50)
    assert session.now_s() == paused_s
    ui.window.transport.speed.setCurrentText("64×")
    ui.press("Space")
    assert len(played(ui, session)) == 39
    ui.window.transport.speed.setCurrentText("0.25×")
    ui.press("Space")
    assert session.playing and session.now_s() < 5


def test_a_control_redraws_the_whole_screen_of_a_paused_replay(ui, sweep):
    replay(ui, sweep, paused=True, end_s=3.0)
    ui.press("End")
    assert ui.drawn(3.0) == pytest.approx([-31], abs=2)
    ui.drag_frequency(900, 2500)
    ui.until(lambda: ui.marks()["bearing_deg"].tolist() == pytest.approx([HIGH_DEG] * 12, abs=1))
    assert ui.painted_bearings_deg(0.375) == pytest.approx([HIGH_DEG], abs=1)


def test_hours_are_replayed_without_being_read(ui):
    class Counted(SimulatedSource):
        read = 0

        def blocks(self, start=0, end=None):
            for block in super().blocks(start, end):
                Counted.read += len(block.samples)
                yield block

    session = ReplaySession(lambda: Counted(scene(), duration_s=5 * 3600), Choices(TONE))
    session.play(False)
    ui.open(session, history_s=2.0)
    ui.window.seek(4 * 3600)
    assert ui.drawn(4 * 3600) == pytest.approx([LOW_DEG], abs=1)
    assert ui.painted_bearings_deg(4 * 3600 - 0.625) == pytest.approx([LOW_DEG], abs=1)
    assert Counted.read < 5 * 8000


def test_files_and_profiles_open_in_the_same_window(ui, sweep, tmp_path, monkeypatch):
    def choose(*paths):
        monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: ([str(path) for path in paths], ""))
        ui.press("Ctrl+O")

    first = replay(ui, sweep, paused=True)
    samples = np.concatenate([block.samples for block in SimulatedSource(scene(), duration_s=0.25).blocks()])
    soundfile.write(tmp_path / "eight.wav", samples, 8000)
    soundfile.write(tmp_path / "three.wav", samples[:, :3], 8000)
    (tmp_path / "broken.wav").write_text("not a sound")
    for name, words in (("broken.wav", "broken.wav"), ("three.wav", "select its profile")):
        choose(tmp_path / name)
        ui.says(words)
        assert ui.window.session is first

    choose(tmp_path / "eight.wav")
    ui.says("'scene' is still in use")
    assert ui.drawn(0.25) == pytest.approx([LOW_DEG], abs=1) and "eight.wav" in ui.window.windowTitle()

    turned = Profile("turned", SensorArray(-scene().array.positions))
    (tmp_path / "turned.toml").write_text(turned.to_toml())
    choose(tmp_path / "turned.toml")
    ui.until(lambda: ui.marks()["bearing_deg"].tolist() == pytest.approx([-LOW_DEG], abs=1))


def test_a_file_that_fails_half_way_gives_a_message(ui):
    class Failing(SimulatedSource):
        def blocks(self, start=0, end=None):
            yield from super().blocks(start, 4000)
            raise OSError(5, "Input/output error", "stick.wav")

    ui.open(ReplaySession(lambda: Failing(scene(), duration_s=2.0), Choices(TONE), speed=64.0))
    ui.says("stick.wav: Input/output error")
    assert ui.marks()["bearing_deg"] == pytest.approx([LOW_DEG] * 2, abs=1)
