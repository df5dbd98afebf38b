"""The picture of `--plot`, read by its pixels, and the colours that it shares with the display."""

import math

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from gridless.process import Estimate, Frame, Panorama, plot_bearings
from gridless.process.output.bearing_time_style import (
    POWER_COLOURS,
    TRACK_COLOURS,
    TrackColours,
    over_true_bearing,
)

GRID_DEG = np.arange(360.0)


def frame(time_s, bearings_deg, tracks=None, level_db=-50.0, **more):
    """A window whose beam power is 10 dB up within 20° of its first bearing."""
    found = np.array(bearings_deg, float)
    beam_db = level_db + 10.0 * (np.abs((GRID_DEG - found[0] + 180) % 360 - 180) < 20)
    panorama = None if more.get("is_event") else Panorama(GRID_DEG, beam_db, *[np.zeros(0)] * 3)
    estimate = Estimate(found, 0 * found, 0 * found + 0.1, 0 * found + 1, "auto")
    return Frame(time_s, 1.0, estimate, tracks or tuple(range(len(found))), panorama=panorama, **more)


def picture(folder, frames):
    plot_bearings(frames, folder / "plot.png", force=True)
    return imread(folder / "plot.png")[..., :3]


def rows_of(pixels, colour):
    """The pixel rows that have this colour, above the legend and left of the colour bar."""
    return np.nonzero(np.abs(pixels[:-60, :900] - to_rgb(colour)).max(axis=2) < 0.02)[0]


def test_the_loudness_of_a_window_does_not_show(tmp_path):
    even = picture(tmp_path, [frame(index + 0.5, [90]) for index in range(10)])
    striped = picture(tmp_path, [frame(index + 0.5, [90], level_db=-9.0 * index) for index in range(10)])
    assert np.array_equal(even, striped)
    assert rows_of(even, POWER_COLOURS[-1]).mean() == pytest.approx(
        rows_of(even, TRACK_COLOURS[0]).mean(), abs=3
    )


def test_with_a_heading_a_turning_array_shows_a_steady_source(tmp_path):
    steady = picture(tmp_path, [frame(index + 0.5, [90]) for index in range(10)])
    turning = [frame(index + 0.5, [(90 - 30 * index) % 360], heading_deg=30.0 * index) for index in range(10)]
    for colour in (POWER_COLOURS[-1], TRACK_COLOURS[0]):
        rows, expected = rows_of(picture(tmp_path, turning), colour), rows_of(steady, colour)
        assert (rows.min(), rows.max()) == pytest.approx((expected.min(), expected.max()), abs=2)


def test_events_are_marked_without_any_window(tmp_path):
    pixels = picture(tmp_path, [frame(time_s, [90, 270], is_event=True) for time_s in (1.0, 1.5, 4.0)])
    assert rows_of(pixels, TRACK_COLOURS[0]).min() > rows_of(pixels, TRACK_COLOURS[1]).max() + 200


def test_a_source_keeps_its_colour_under_a_new_track_number_and_never_shares_it():
    colours = TrackColours()
    first = colours.assign(frame(0, [10, 200], (0, 1)))
    for index in range(1, 30):
        later = colours.assign(frame(index, [10, 20 + 5 * index, 201], (0, 100 + index, 7)))
        assert (later[0], later[2]) == first and later[1] not in first


def test_a_line_s_power_has_its_mirror_image_behind_it():
    grid_deg = np.linspace(-90, 90, 361)
    turned = over_true_bearing(grid_deg, np.exp(-np.abs(grid_deg - 30)), 350.0)
    assert np.flatnonzero(turned > 1 / math.e + 0.1).tolist() == [20, 140]
