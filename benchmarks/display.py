"""The live window under load: 16 channels at 48 kHz, recording on, each method in turn.

    python -m benchmarks.display [--duration 600] [--method auto] [--size 1920 1080]

`auto` runs on the whole band, with the defaults and on 0.1 s windows. Then each method runs twice at one
frequency: on 0.1 s windows, counting the sources; and told the count, on windows so short that more
than 30 new estimates arrive each second. It needs a quiet machine and 1 GB in the temporary folder.
Without a screen Qt paints into memory, which is the same software rendering.
"""

import os

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import argparse  # noqa: E402
import tempfile  # noqa: E402
import time  # noqa: E402
from array import array  # noqa: E402
from collections import deque  # noqa: E402
from dataclasses import dataclass, field  # noqa: E402
from pathlib import Path  # noqa: E402

import numpy as np  # noqa: E402
import psutil  # noqa: E402
from PySide6.QtCore import QTimer  # noqa: E402

from gridless.acquire import open_recording  # noqa: E402
from gridless.acquire.simulator import SimulatedSource  # noqa: E402
from gridless.core import Block, Profile, SensorArray, Source  # noqa: E402
from gridless.gui import screen_problem  # noqa: E402
from gridless.gui.application import open_window, run  # noqa: E402
from gridless.gui.sessions.analysis import Analyser, Choices  # noqa: E402
from gridless.gui.sessions.live import LiveSession  # noqa: E402
from gridless.process import Settings  # noqa: E402

METHODS = ("auto", "irregular-root-music", "ap-gridless", "grid-free-cs")
RATE_HZ, TONE_HZ, SENSORS = 48000, 3000.0, 16
LOOP_S, BLOCK_S = 30.0, 0.02
LIMIT_S = 0.1
SETTINGS = [Settings("auto", "auto", window_s=window_s) for window_s in (0.5, 0.1)] + [
    Settings(method, sources, TONE_HZ, window_s=window_s)
    for window_s, sources in ((0.1, "auto"), (0.03, 3))
    for method in METHODS
]


def scene():
    """An uneven line at half a wavelength on average, and three sources, of which two move.

    Each is a narrow noise about the tone, and a wide one.
    """
    rng = np.random.default_rng(0)
    positions = (np.arange(SENSORS) + rng.uniform(-0.3, 0.3, SENSORS)) * 343.0 / TONE_HZ / 2
    paths = [
        {"bearing_deg": -40.0},
        {"bearing_deg": -5.0, "swing_deg": 12.0, "swing_period": LOOP_S / 2},
        {"bearing_deg": 40.0, "swing_deg": 15.0, "swing_period": LOOP_S},
    ]
    bands = [TONE_HZ - 40, TONE_HZ + 40], [300.0, 8000.0]
    sources = [{**path, "band": band, "level_db": -26.0} for band in bands for path in paths]
    device = {"driver": "simulated", "sample_rate": RATE_HZ, "sample_format": "int16", "noise_db": -36.0}
    return Profile("benchmark", SensorArray(positions), device={**device, "sources": sources})


class Loop(Source):
    """Plays a simulated scene over and over in real time. Like a sound card, it costs next to nothing."""

    def __init__(self, profile):
        self._simulator = SimulatedSource(profile)
        self.info, self.profile, self.name = self._simulator.info, profile, profile.name
        blocks = self._simulator.blocks(0, round(LOOP_S * RATE_HZ))
        self._samples = np.concatenate([block.samples for block in blocks])

    def blocks(self, start=0, end=None):
        began_s, size = time.monotonic(), round(BLOCK_S * RATE_HZ)
        for at in range(start, end, size):
            time.sleep(max(began_s + (at + size) / RATE_HZ - time.monotonic(), 0.0))
            yield Block(self._samples[at % len(self._samples) :][: min(size, end - at)].copy(), at)

    def true_bearings_deg(self, time_s):
        return self._simulator.true_bearings_deg(time_s % LOOP_S)[:3]


@dataclass
class Stage:
    """One method's share of the run. Plain arrays keep the measuring out of the memory measured."""

    settings: Settings
    began: tuple = ()
    ended: tuple = ()
    paints_s: array = field(default_factory=lambda: array("d"))
    latencies_s: array = field(default_factory=lambda: array("f"))
    drawing_s: array = field(default_factory=lambda: array("f"))
    errors_deg: array = field(default_factory=lambda: array("f"))

    def row(self):
        wall_s, cpu_s, drawing_s, skipped = np.subtract(self.ended, self.began)
        seconds = (np.array(self.paints_s) - self.began[0]).astype(int)
        slowest = np.bincount(seconds, minlength=int(wall_s))[: max(int(wall_s), 1)].min()
        latencies_ms = 1000 * np.percentile(self.latencies_s or [np.nan], [50, 99, 100])
        drawing_ms = 1000 * np.percentile(self.drawing_s or [np.nan], 99)
        settings = self.settings
        return (
            f"| `{settings.method}`, {'tone' if settings.frequency_hz else 'band'} "
            f"| {settings.window_s:g} s, {settings.sources} | {len(self.paints_s) / wall_s:.1f} ({slowest}) "
            f"| {len(self.latencies_s)} ({skipped:.0f}) "
            f"| {' / '.join(f'{value:.0f}' for value in latencies_ms)} | {drawing_ms:.0f} "
            f"| {np.median(self.errors_deg or [np.nan]):.2f}° "
            f"| {drawing_s / wall_s:.0%} / {cpu_s / wall_s:.0%} |"
        )


class Observer:
    """Counts the waterfall's real paint events, and changes the settings as the controls do."""

    def __init__(self, window, duration_s, settings, analysed_s):
        self._window, self._duration_s, self._view = window, duration_s, None
        self._settings, self._analysed_s = settings, analysed_s
        self.stages, self.memory_mb = [], []
        window.painted.connect(self._painted)
        window.finished.connect(self._end_stage)

    def _counters(self):
        return time.monotonic(), time.process_time(), time.thread_time(), self._window.session.skipped

    def _end_stage(self):
        if self.stages:
            self.stages[-1].ended = self._counters()

    def _painted(self, latencies_s):
        share = self._window.session.now_s() / self._duration_s
        if not 0 < share < 1:
            return
        if share >= len(self.stages) / len(self._settings):
            self._end_stage()
            choices = Choices(self._settings[len(self.stages)])
            self.stages.append(Stage(choices.settings, self._counters()))
            QTimer.singleShot(0, lambda: self._window.choose(choices))
        if share >= (len(self.memory_mb) + 0.5) / 10:
            self.memory_mb.append(psutil.Process().memory_info().rss / 1e6)
        stage, view = self.stages[-1], self._window.board.view
        stage.paints_s.append(time.monotonic())
        stage.latencies_s.extend(latencies_s)
        while latencies_s and self._analysed_s:
            stage.drawing_s.append(time.monotonic() - self._analysed_s.popleft())
        if view is not None and view is not self._view:
            self._view, found_deg = view, view.frame.estimate.bearings_deg
            for true_deg in view.truth_deg.mean(axis=1):
                stage.errors_deg.append(np.abs(found_deg - true_deg).min(initial=90.0))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--duration", type=float, default=600.0, help="seconds, shared by the methods")
    parser.add_argument("--size", type=int, nargs=2, default=(1920, 1080), metavar=("W", "H"))
    parser.add_argument("--method", choices=METHODS, help="only this one")
    asked = parser.parse_args()
    settings = [each for each in SETTINGS if asked.method in (None, each.method)]
    profile, offscreen = scene(), screen_problem() is not None
    device = Loop(profile)
    for each in settings:
        Analyser(device.info, profile, Choices(each)).rehearse()
    analysed_s = deque()  # when each window that is not yet painted left the analysis
    session = LiveSession(
        device, Choices(settings[0]), asked.duration, lambda _: analysed_s.append(time.monotonic())
    )
    with tempfile.TemporaryDirectory() as folder:
        session.start_recording(Path(folder, "benchmark.h5"))
        window = open_window(session, tuple(asked.size), None, offscreen)
        observer = Observer(window, asked.duration, settings, analysed_s)
        stolen_s = getattr(psutil.cpu_times(), "steal", 0.0)
        run(window, until_finished=True)
        stolen_s = getattr(psutil.cpu_times(), "steal", 0.0) - stolen_s
        with open_recording(Path(folder, "benchmark.h5")) as recording:
            stored = sum(len(block.samples) for block in recording.blocks())
    where = "into memory" if offscreen else "on the screen"
    print(f"{asked.duration:g} s, {asked.size[0]}×{asked.size[1]} painted {where}\n")
    print(
        "| Method | Window, sources | Frames/s (slowest second) | Windows (skipped) "
        "| Latency in ms: median / 99 % / worst | Of it, drawing: 99 % "
        "| Median error | Share of a core: drawing / all |"
    )
    print("|---" * 8 + "|")
    print("\n".join(stage.row() for stage in observer.stages))
    latencies_s = np.concatenate([stage.latencies_s for stage in observer.stages])
    timely = np.sum(latencies_s < LIMIT_S) / (len(latencies_s) + session.skipped)
    print(f"\n{timely:.2%} of all windows were on the screen within {1000 * LIMIT_S:.0f} ms.")
    print(f"Memory in each tenth of the run, in MB: {', '.join(f'{mb:.0f}' for mb in observer.memory_mb)}.")
    print(f"The recording holds {stored} of {round(asked.duration * RATE_HZ)} samples per channel.")
    stolen = stolen_s / (asked.duration * psutil.cpu_count())
    print(f"A virtual machine's host took {stolen:.0%} of the processor time.")


if __name__ == "__main__":
    main()
