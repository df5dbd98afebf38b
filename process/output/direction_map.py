"""The sound of a whole run over both angles, as a picture."""

import math
import os
import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core import InputError, Profile, SensorArray, unit_vectors
from ...core.aliases import Array
from ...core.input_guard import note_inputs
from ..manifold.base import Manifold
from ..manifold.patterned import manifold_of
from ..manifold.scan import tabulated_hz
from ..signals.covariance import compressed
from ..streaming.beam_power import decibels
from ..streaming.frame import Frame
from ..streaming.sound_field import SoundField, has_two_angles
from . import bearing_time_style as style
from .bearing_time_plot import check_picture
from .projection import MAP_COLOURS, Projection, map_range_db

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathName = str | os.PathLike[str]
_WIDTH, _PHOTO_PX = 128, 1600
_MOST_SENSORS = 256
_OVER_PHOTO_DB = 6.0
_RARE = 0.1  # of the longest track's rows


class DirectionMap:
    """Averages frames that were made with ``panorama=True``. Its work at the end does not grow with them."""

    def __init__(
        self, array: SensorArray, photo: PathName | None = None, field_of_view_deg: float | None = None
    ) -> None:
        if not has_two_angles(manifold_of(array, None).space):
            raise InputError("this array tells only one angle, so it has no direction map: use --plot")
        if len(array) > _MOST_SENSORS:
            raise InputError(f"a direction map takes at most {_MOST_SENSORS} sensors: list fewer of them")
        if photo is not None and field_of_view_deg is None:
            raise InputError(
                "a photo needs --field-of-view: give the degrees from its left edge to its right"
            )
        self._photo = None if photo is None else _read_photo(photo)
        aspect = 0.75 if self._photo is None else self._photo.shape[0] / self._photo.shape[1]
        self.projection = Projection(array, field_of_view_deg, aspect, _WIDTH)
        self._roots: dict[tuple[Manifold, float], Array] = {}
        self._windows, self._unit_power_db = 0, math.nan
        self._tracks: dict[int, Array] = {}  # the sums of their directions, powers and rows

    def add(self, frame: Frame) -> Frame:
        """Take a frame in, and hand it on."""
        found, self._unit_power_db = frame.estimate, frame.unit_power_db
        directions = unit_vectors(found.bearings_deg, found.elevations_deg)
        for track, direction, power in zip(frame.tracks, directions, found.powers):
            self._tracks[track] = self._tracks.get(track, 0) + np.array([*direction, power, 1])
        self._windows += frame.panorama is not None
        if field := frame.panorama and frame.panorama.field:
            for hertz, root in zip(tabulated_hz(field.manifold, field.frequencies_hz).tolist(), field.roots):
                joined = np.hstack(
                    [self._roots.get((field.manifold, hertz), root[:, :0]), root], dtype=complex
                )
                is_long = joined.shape[1] > 2 * len(joined)
                self._roots[field.manifold, hertz] = compressed(joined) if is_long else joined
        return frame

    def image_db(self) -> Array:
        """Return the mean power in each pixel of the projection: in dB SPL if that is known, else in dBFS."""
        if not self._roots:
            raise InputError(
                "there is no sound to map: the recording is silent, or the frames have no panorama"
            )
        power = np.zeros(len(self.projection.grid.directions))
        for manifold in {manifold for manifold, _ in self._roots}:
            roots = {hertz: compressed(root) for (own, hertz), root in self._roots.items() if own is manifold}
            padded = [np.pad(root, ((0, 0), (0, len(root) - root.shape[1]))) for root in roots.values()]
            power += SoundField(manifold, np.array([*roots]), np.array(padded)).power(self.projection.grid)
        return self._in_db(np.reshape(power, self.projection.shape) / self._windows)

    def _in_db(self, power: Array) -> Array:
        return decibels(np.maximum(power, 1e-300)) + np.nan_to_num(self._unit_power_db)

    def save(self, path: PathName | None, title: str = "", force: bool = False, ax: Any = None) -> "Figure":
        import matplotlib

        from .figures import DARK, finished, new_figure

        check_picture(path, force)
        image_db, aspect = self.image_db(), self.projection.aspect
        with matplotlib.rc_context(DARK if ax is None else {}):
            width_in = 9.0 if aspect < 1 else 8.0
            axes = ax or new_figure(width_in, min((width_in - 1.3) * aspect, 9) + 1.4, 110).subplots()
            self._draw_power(axes, image_db)
            plate = {"facecolor": style.WELL, "alpha": 0.6, "lw": 0, "pad": 1.5}
            for places, label, spot in self.projection.graticule:
                axes.plot(*places.T, color="white", alpha=0.2, lw=0.6)
                axes.text(
                    spot[0], spot[1], label, color=style.TEXT, size=7, ha="center", va="center", bbox=plate
                )
            self._draw_tracks(axes, plate | {"alpha": 0.8})
            axes.set(xlim=(-1, 1), ylim=(-aspect, aspect), xticks=[], yticks=[], frame_on=False)
            axes.set_xlabel("Bearings and elevations, as seen from the array")
            lines = [textwrap.fill(line, 95) for line in title.splitlines()]
            axes.set_title("\n".join(lines), fontsize=9, parse_math=False)
            return finished(axes.figure, path, force)

    def _draw_power(self, axes: Any, image_db: Array) -> None:
        from matplotlib import colormaps
        from matplotlib.colors import LinearSegmentedColormap, ListedColormap
        from matplotlib.patches import Circle

        extent = -1, 1, -self.projection.aspect, self.projection.aspect
        (low_db, top_db), unit = (
            map_range_db(image_db),
            "dBFS" if math.isnan(self._unit_power_db) else "dB SPL",
        )
        colours: Any = LinearSegmentedColormap.from_list("power", MAP_COLOURS)
        if self._photo is not None:  # which must show through wherever it is quiet
            axes.imshow(self._photo, extent=extent)
            shades = colormaps["plasma"](shares := np.linspace(0, 1, 256))
            shades[:, 3] = 0.7 * np.minimum(4 * shares, 1)
            low_db, colours = max((low_db + top_db) / 2, top_db - _OVER_PHOTO_DB), ListedColormap(shades)
        drawn = axes.imshow(
            image_db, colours, vmin=low_db, vmax=top_db, extent=extent, interpolation="bilinear"
        )
        if self.projection.is_disc:
            drawn.set_clip_path(Circle((0, 0), 1, transform=axes.transData))
        axes.figure.colorbar(drawn, ax=axes, label=f"Mean beam power ({unit})", pad=0.02, shrink=0.9)

    def _draw_tracks(self, axes: Any, plate: dict[str, Any]) -> None:
        """Mark the longest tracks at their mean directions, each with its mean level."""
        longest = sorted(self._tracks.items(), key=lambda item: -item[1][4])
        unit = "dBFS" if math.isnan(self._unit_power_db) else "dB"
        for index, ((track, sums), colour) in enumerate(zip(longest, style.TRACK_COLOURS)):
            place = self.projection.places(sums[None, :3] / np.linalg.norm(sums[:3]))[0]
            if np.isfinite(place).all() and sums[4] >= _RARE * longest[0][1][4]:
                axes.plot(*place, "o", color=colour, mec=style.WELL, ms=7, clip_on=False)
                text = f"track {track}: {self._in_db(sums[3] / sums[4]):.1f} {unit}".replace("-", "−")
                side, align = (-8, "right") if place[0] > 0.5 else (8, "left")
                shift = {"xytext": (side, -14 if index % 2 else 7), "textcoords": "offset points"}
                axes.annotate(text, place, color=colour, size=9, ha=align, bbox=plate, **shift)


def _read_photo(path: PathName) -> Array:
    from PIL import Image, ImageOps

    note_inputs(path)
    try:
        with Image.open(path) as stored:
            stored.thumbnail((_PHOTO_PX, _PHOTO_PX))
            return np.asarray((ImageOps.exif_transpose(stored) or stored).convert("RGB"))
    except (OSError, ValueError, Image.DecompressionBombError) as error:
        cause = getattr(error, "strerror", None) or "it is damaged, too large, or of another kind"
        raise InputError(f"the photo {path} cannot be read ({cause}): give a JPEG or PNG file") from None


def plot_direction_map(
    frames: Iterable[Frame],
    array: SensorArray | Profile,
    path: PathName | None = None,
    *,
    photo: PathName | None = None,
    field_of_view_deg: float | None = None,
    title: str = "",
    force: bool = False,
    ax: Any = None,
) -> "Figure":
    """Draw the mean power over both angles, with the tracks marked, and return the figure.

    The frames must have been made with ``panorama=True``. `photo` was taken from the array's centre, and
    spans `field_of_view_deg` from left to right. `path` and `ax` are as for `plot_bearings`.
    """
    check_picture(path, force)
    picture = DirectionMap(array.array if isinstance(array, Profile) else array, photo, field_of_view_deg)
    for frame in frames:
        picture.add(frame)
    return picture.save(path, title, force, ax)
