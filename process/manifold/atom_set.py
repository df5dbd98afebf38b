"""An array's steering vectors as the continuous set of atoms that the gridless methods work on."""

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from ...core.aliases import Array
from .beam_peaks import SearchTable
from .chart import TERMS, Chart, steering_rows
from .fourier_series import fourier_series, taylor_step
from .free_field import FreeField
from .narrowband import Narrowband
from .patterned import BEAM_TURN
from .space import Circle, Grid, is_upright

_OVERSAMPLING = {1: 6, 2: 4}  # points a beam width, by the number of angles
_MOST_BEND = 0.2
_OWN_AXES, _ORIGIN = np.eye(3), np.zeros(3)


@dataclass(frozen=True, eq=False)
class AtomSet:
    """The atoms a(u) at the locations (K, 3) of a `chart`.

    Attributes
    ----------
    axes, centre : a location's direction is location·`axes` + `centre`
    manifold : whose grid is searched. Without one the locations are a line's, and x is the sine over `reach`.
    periodic : whether the two ends of that line are the same atom
    """

    chart: Chart
    axes: Array = field(default_factory=lambda: _OWN_AXES)
    centre: Array = field(default_factory=lambda: _ORIGIN)
    manifold: Narrowband | None = None
    reach: float = 1.0
    periodic: bool = False
    oversampling: int = _OVERSAMPLING[1]

    @staticmethod
    def line(wavenumbers: Array, reach: float = 1.0, periodic: bool = False) -> "AtomSet":
        """Return the atoms exp(j·`wavenumbers`·u) for sines |u| ≤ `reach`."""
        sensors, metric = np.zeros((5, len(wavenumbers))), np.zeros((3, 3))
        sensors[0] = phases = wavenumbers * reach
        listed = phases.tolist()  # for a few sensors, NumPy's reductions cost far more
        centred, beam_width = phases - sum(listed) / len(listed), 2 * math.pi / (max(listed) - min(listed))
        metric[0, 0] = variance = float(centred @ centred) / len(phases)
        chart = Chart(sensors, metric, 1, True, True, 0.0, 0.0, beam_width, beam_width * math.sqrt(variance))
        return AtomSet(chart, reach=reach, periodic=periodic)

    @staticmethod
    @lru_cache(maxsize=4)
    def straight(manifold: Narrowband) -> "AtomSet":
        """Return a line's visible plane waves. Where it has grating lobes, only those nearest broadside."""
        # Looking for a lattice takes longer than solving, so first see if one could have grating lobes.
        sparse = all(b - a > 0.98 * math.pi for a, b in pairwise(manifold.wavenumbers.tolist()))
        reach = math.pi / manifold.lattice_wavenumber if sparse and manifold.lattice else math.inf
        return AtomSet.line(manifold.wavenumbers, min(reach, 1.0), reach < 1 + 1e-9)

    @staticmethod
    @lru_cache(maxsize=4)
    def of(manifold: Narrowband) -> "AtomSet":
        if manifold.is_plain_line:
            return AtomSet.straight(manifold)
        if not isinstance(manifold.wideband, FreeField):
            return AtomSet._from_series(manifold)
        unit, wavenumber = (
            AtomSet._at_unit_wavenumber(manifold.wideband),
            2 * math.pi * manifold.frequency_hz / manifold.array.speed,
        )
        beam_width = manifold.beam_width / math.hypot(*unit.axes[0].tolist())
        chart = _scaled(unit.chart, wavenumber, beam_width)
        return AtomSet(chart, unit.axes, unit.centre, manifold, oversampling=_OVERSAMPLING[chart.dims])

    @staticmethod
    @lru_cache(maxsize=4)
    def _at_unit_wavenumber(wideband: FreeField) -> "AtomSet":
        """Return the geometry that all frequencies share."""
        array, space, centre = wideband.array, wideband.space, np.zeros(3)
        axes, is_half, is_straight = array.axes, array.shape != "volume", array.is_line or is_upright(space)
        if isinstance(space, Circle):
            right, ahead, radius, centre[2] = space.right, space.ahead, space.radius, space.height
            rows = [right, np.zeros(3), ahead] if is_straight else [right, ahead, np.zeros(3)]
            axes, is_half = radius * np.array(rows), is_straight
        elif array.is_line:
            axes = np.array([axes[0], np.zeros(3), axes[1]])
        elif is_straight:
            level = np.cross(axes[2], [0, 0, 1]) / np.hypot(*axes[2, :2])
            axes = np.array([level, np.cross(axes[2], level), axes[2]])
        offsets = array.offsets_m
        sensors = np.vstack([axes @ offsets.T, offsets @ centre, np.vecdot(offsets, offsets)])
        return AtomSet(_chart(sensors, space.dims, is_half, is_straight, wideband.range_m or 0), axes, centre)

    @staticmethod
    def _from_series(manifold: Narrowband) -> "AtomSet":
        """Return a response's atoms, on a circle, a hemisphere or a sphere. Only its own part is searched."""
        space, axes, centre, seen = manifold.space, np.eye(3), np.zeros(3), np.eye(3)
        if isinstance(space, Circle):
            axes, centre[2] = space.radius * np.array([space.right, space.ahead, np.zeros(3)]), space.height
        elif space.is_line:
            axes = np.array([*space.axes[:2], np.zeros(3)])
        elif space.shape == "planar":
            axes, seen[2, 2] = space.axes, 0.0
        series = fourier_series(
            lambda places: manifold.wideband.response(manifold.frequencies_hz, places @ axes + centre)[0],
            space.dims,
        )
        width = min(manifold.beam_width / math.hypot(*axes[0]), math.pi)
        sensors, metric = np.zeros((5, len(manifold.array))), seen * (BEAM_TURN / width) ** 2
        step = min(taylor_step(series, TERMS), 1.0)
        chart = Chart(
            sensors, metric, space.dims, not seen[2, 2], False, 0.0, 0.0, width, BEAM_TURN, series, step
        )
        return AtomSet(chart, axes, centre, manifold, oversampling=_OVERSAMPLING[chart.dims])

    @property
    def sensors(self) -> int:
        return int(self.chart.sensors.shape[1])

    @cached_property
    def table(self) -> SearchTable:
        if self.chart.dims == 1 and self.chart.is_half:
            steps = math.ceil(self.oversampling * max(2 / self.chart.beam_width, 4))
            locations, neighbours = _line_grid(steps)
        else:
            assert self.manifold is not None
            grid = self.manifold.grid(self.oversampling)
            locations, neighbours = _located(grid, self.axes.tobytes(), self.centre.tobytes())
        waves = steering_rows(self.chart, locations)
        return SearchTable(locations, np.conjugate(waves, out=waves), neighbours)

    def noise_peak(self, snapshots: float) -> float:
        """Return the ‖aᴴN‖² / M that white noise N (M, L) of unit power passes anywhere once in 1000."""
        cells = len(self.table.locations) * (2 / self.oversampling) ** self.chart.dims
        tail = math.log(1000 * cells)
        return snapshots + math.sqrt(2 * snapshots * tail) + tail

    def steering(self, locations: Array) -> Array:
        """Return A, (M, K)."""
        return steering_rows(self.chart, np.ascontiguousarray(locations)).T

    def at_sines(self, sines: Array) -> Array:
        """Return a line's locations."""
        locations = np.zeros((len(sines), 3))
        locations[:, 0] = sines / self.reach
        locations[:, 2] = np.sqrt(np.maximum(1 - locations[:, 0] ** 2, 0.0))
        return locations

    def sines(self, locations: Array) -> Array:
        return locations[..., 0] * self.reach

    def directions(self, locations: Array, manifold: Narrowband) -> Array:
        """Return unit vectors (K, 3). A line's atoms may be those of `manifold`'s lattice or coarray."""
        if self.manifold is None:
            return manifold.from_sines(self.sines(locations))
        directions = locations @ self.axes + self.centre
        if len(self.chart.series) and len(directions):  # a step of nothing leads back into the space
            return manifold.space.move(directions, np.zeros((len(directions), self.chart.dims)))
        return directions


@lru_cache(maxsize=64)
def _line_grid(steps: int) -> tuple[Array, Array]:
    """Return locations evenly spaced along a line's x, and their neighbours."""
    along = np.linspace(-1, 1, steps + 1)
    locations = np.column_stack([along, np.zeros(steps + 1), np.sqrt(1 - along**2)])
    return locations, np.clip(np.arange(steps + 1)[:, None] + [-1, 1], 0, steps)


@lru_cache(maxsize=24)
def _located(grid: Grid, axes: bytes, centre: bytes) -> tuple[Array, Array]:
    """Return a grid's locations and neighbours. The axes and the centre come as bytes, to be a key."""
    rows = np.frombuffer(axes).reshape(3, 3)
    locations = (grid.directions - np.frombuffer(centre)) @ rows.T / np.vdot(rows[0], rows[0])
    locations[np.abs(locations[:, 2]) < 1e-7, 2] = 0.0
    return locations, np.ascontiguousarray(grid.neighbours)


def _scaled(unit: Chart, wavenumber: float, beam_width: float) -> Chart:
    """Return the chart at this wavenumber, from the one whose wavenumber and beam width are 1."""
    sensors, metric = unit.sensors * wavenumber, unit.metric * wavenumber**2
    sensors[4] *= wavenumber
    range_rad, beam_rad = unit.range_rad * wavenumber, unit.beam_rad * wavenumber * beam_width
    shape = unit.dims, unit.is_half, unit.is_straight, unit.bend
    return Chart(sensors, metric, *shape, range_rad, beam_width, beam_rad)


def _chart(sensors: Array, dims: int, is_half: bool, is_straight: bool, range_rad: float) -> Chart:
    """Return the chart whose wavenumber and beam width are 1."""
    centred = sensors[:3] - sensors[:3].mean(axis=1, keepdims=True)
    metric = centred @ centred.T / centred.shape[1]
    widest = float(np.linalg.eigvalsh(metric)[-1] if metric[1:].any() else metric[0, 0])
    bend = min(math.sqrt(np.mean(sensors[2] ** 2) / widest), _MOST_BEND) if is_half else 0.0
    if is_half and bend < 1e-7:  # rounding
        sensors[2] = bend = 0.0
    return Chart(sensors, metric, dims, is_half, is_straight, bend, float(range_rad), 1.0, math.sqrt(widest))
