"""The bearing-time picture, drawn without a screen."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ...core import InputError
from ...core.aliases import Array
from ...core.output import atomic_output, check_output
from ..streaming.frame import Frame
from .tables import COLUMNS, rows

PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
_MOST_COLUMNS = 2000
_MOST_POINTS = 40_000
_RANGE_DB = 25.0
_COLOURS = ("#ff4d4d", "#00e5ff", "#ff7bff", "#6bff6b", "#ff9d2e", "#8fa8ff", "#b5651d", "#ffffff")


def check_picture(path: str | os.PathLike[str], force: bool) -> None:
    if Path(path).suffix.lower() not in PICTURE_SUFFIXES:
        raise InputError(f"cannot tell the format of {path}: end its name in .png, .pdf or .svg")
    check_output(path, force)


class BearingPlot:
    """Collects frames for a picture, thinning them as they come so that memory stays bounded."""

    def __init__(self) -> None:
        self._columns: list[tuple[float, float, Array | None]] = []
        self._bearings_deg: Array | None = None
        self._points: list[Any] = []
        self._frames, self._column_stride, self._point_stride = 0, 1, 1

    def add(self, frame: Frame) -> Frame:
        """Take a frame in, and hand it on."""
        start_s, end_s = frame.time_s - frame.duration_s / 2, frame.time_s + frame.duration_s / 2
        beam_db = None
        if frame.panorama is not None:
            self._bearings_deg, beam_db = frame.panorama.bearings_deg, frame.panorama.beam_db
        self._columns.append((start_s, end_s, beam_db))
        if self._frames % self._column_stride:
            self._columns[-2:] = [_merged(*self._columns[-2:])]
        elif len(self._columns) > _MOST_COLUMNS:
            self._columns[:-1] = map(_merged, self._columns[:-1:2], self._columns[1::2])
            self._column_stride *= 2
        if self._frames % self._point_stride == 0:
            self._points += [(self._frames, *row) for row in rows([frame])]
        if len(self._points) > _MOST_POINTS:
            self._point_stride *= 2
            self._points = [point for point in self._points if point[0] % self._point_stride == 0]
        self._frames += 1
        return frame

    def save(
        self,
        path: str | os.PathLike[str],
        title: str = "",
        truth: Callable[[float], Array | None] | None = None,
        force: bool = False,
    ) -> None:
        from matplotlib.figure import Figure

        check_picture(path, force)
        if not self._columns:
            raise InputError("there are no frames to draw: process a recording first")
        figure = Figure(figsize=(10, 5.5), dpi=110, layout="constrained")
        axes = figure.subplots()
        axes.set_facecolor("#101018")
        points = np.array(self._points).reshape(-1, 1 + len(COLUMNS))[:, 1:]
        is_line = (
            np.isnan(points[:, COLUMNS.index("elevation_deg")]).all()
            if self._bearings_deg is None
            else self._bearings_deg[0] < 0
        )
        span_s = self._columns[0][0], self._columns[-1][1]
        self._draw_beams(figure, axes)
        if truth is not None:
            _draw_truth(axes, truth, span_s)
        _draw_tracks(axes, points)
        low_deg, high_deg, step_deg = (-90, 90, 30) if is_line else (0, 360, 45)
        axes.set(xlim=span_s, ylim=(low_deg, high_deg), yticks=range(low_deg, high_deg + 1, step_deg))
        meaning = "from broadside; front and back look alike" if is_line else "clockwise from +y"
        axes.set(xlabel="Time (s)", ylabel=f"Bearing (°, {meaning})")
        axes.set_title(title, fontsize=10, parse_math=False)
        if axes.get_legend_handles_labels()[0]:
            style = {"facecolor": "#30303a", "labelcolor": "white", "fontsize": 8, "ncols": 9}
            figure.legend(loc="outside lower center", columnspacing=1.0, handletextpad=0.2, **style)
        with atomic_output(path, force) as draft:
            figure.savefig(draft)

    def _draw_beams(self, figure: Any, axes: Any) -> None:
        if self._bearings_deg is None:
            return
        blank = np.full(len(self._bearings_deg), np.nan)
        edges_s = np.maximum.accumulate([edge for column in self._columns for edge in column[:2]])
        image = np.array(
            [row for column in self._columns for row in (blank if column[2] is None else column[2], blank)]
        )
        heard = image[np.isfinite(image)]
        if not len(heard):
            return
        top_db = np.percentile(heard, 99.8)
        bottom_db = min(max(top_db - _RANGE_DB, np.percentile(heard, 2)), top_db - 3)
        half_deg = (self._bearings_deg[1] - self._bearings_deg[0]) / 2
        edges_deg = np.append(self._bearings_deg - half_deg, self._bearings_deg[-1] + half_deg)
        shown = np.where(np.isneginf(image), bottom_db, image)[:-1].T
        mesh = axes.pcolormesh(
            edges_s, edges_deg, shown, cmap="cividis", vmin=bottom_db, vmax=top_db, rasterized=True
        )
        figure.colorbar(mesh, label="Beam power (dB re full scale)", pad=0.01)


def _merged(first: Any, second: Any) -> tuple[float, float, Array | None]:
    return (
        first[0],
        second[1],
        None if first[2] is None or second[2] is None else np.fmax(first[2], second[2]),
    )


def _draw_truth(axes: Any, truth: Callable[[float], Array | None], span_s: tuple[float, float]) -> None:
    known = [(time_s, truth(time_s)) for time_s in np.linspace(*span_s, 600)]
    dots = [(time_s, bearing) for time_s, bearings in known if bearings is not None for bearing in bearings]
    if dots:
        axes.plot(*zip(*dots), ".", color="white", markersize=1.5, label="truth")


def _draw_tracks(axes: Any, points: Array) -> None:
    """Draw bearings with ±2σ bars. The longest tracks get their own colour and a legend entry."""
    numbers, lengths = np.unique(points[:, 1], return_counts=True)
    named = np.sort(numbers[np.argsort(-lengths, kind="stable")[: len(_COLOURS) - 1]])
    groups = [(f"track {number:.0f}", points[:, 1] == number) for number in named]
    groups.append(("other tracks", ~np.isin(points[:, 1], named)))
    crowded = len(points) > 500
    for (label, chosen), colour in zip(groups, _COLOURS):
        if chosen.any():
            time_s, _, bearing_deg, std_deg = points[chosen, :4].T
            bars_deg = None if crowded else 2 * std_deg
            style = {"markersize": 2 if crowded else 5, "markeredgecolor": "black", "elinewidth": 1}
            axes.errorbar(
                time_s,
                bearing_deg,
                bars_deg,
                fmt="o",
                color=colour,
                label=label,
                mew=0.5 * (not crowded),
                **style,
            )


def plot_bearings(
    frames: Iterable[Frame],
    path: str | os.PathLike[str],
    *,
    title: str = "",
    truth: Callable[[float], Array | None] | None = None,
    force: bool = False,
) -> None:
    """Draw bearings against time into a .png, .pdf or .svg file.

    Frames made with ``panorama=True`` get the beam power behind them. `truth` gives the true bearings
    at a time, as `Source.true_bearings_deg` does.
    """
    check_picture(path, force)
    plot = BearingPlot()
    for frame in frames:
        plot.add(frame)
    plot.save(path, title, truth, force)
