"""Local coordinates on an array's manifold, with the second derivatives that Newton's method needs.

A location is a unit vector in an `AtomSet`'s own axes. A line's are (sin θ, 0, cos θ), a flat array's have
z ≥ 0, and a whole circle's have z = 0. Around a location u = c·P + √(1 - c²)·Q, the first coordinate is c,
and the second runs along P × Q. On a half space c is the cosine of the elevation, in which phase is linear
and the edge is a plain bound. A bend in the array adds to that elevation, which keeps every derivative
finite at the edge.
"""

from typing import NamedTuple

import numpy as np

from ...core.aliases import Array
from ...core.array import path_difference
from ..kernels.jit import helper, kernel, short_loops
from .fourier_series import NO_SERIES, taylor_terms
from .free_field import phasor

TERMS = 21
_REACH_RAD = 6.0  # the change of phase across the array up to which that many terms hold: about a beam width
_DIFFERENCE = 1e-4


class Chart(NamedTuple):
    """A sensor's phase at the location u is t = w·u + t₀ in the far field.

    Attributes
    ----------
    sensors : (5, M). The rows of w, then t₀, then (k|p|)² for the wavenumber k.
    metric : (3, 3), the covariance of w over the sensors
    dims : D, the number of coordinates
    is_half : whether the locations end at z = 0
    is_straight : whether the bearing runs straight along x, and not round z
    bend : the sine of the angle that is added to the elevation
    range_rad : k times the sources' range; 0 for the far field
    beam_width, beam_rad : the length of a beam, and the RMS change of phase over it
    series, series_step : a response's `fourier_series` and `taylor_step`. They take the place of `sensors`.
    """

    sensors: Array
    metric: Array
    dims: int
    is_half: bool
    is_straight: bool
    bend: float
    range_rad: float
    beam_width: float
    beam_rad: float
    series: Array = NO_SERIES
    series_step: float = 0.0


@helper
def phase_variance(metric: Array, x: float, y: float, z: float) -> float:
    """Return the variance over the sensors of the phase that a move by (x, y, z) adds."""
    squares = metric[0, 0] * x * x + metric[1, 1] * y * y + metric[2, 2] * z * z
    return max(squares + 2 * (metric[0, 1] * x * y + metric[0, 2] * x * z + metric[1, 2] * y * z), 0.0)


@helper
def beams_apart(chart: Chart, left: Array, i: int, right: Array, j: int) -> float:
    """Return the distance between two locations as the array sees it, in beam widths."""
    x, y, z = left[i, 0] - right[j, 0], left[i, 1] - right[j, 1], left[i, 2] - right[j, 2]
    return np.sqrt(phase_variance(chart.metric, x, y, z)) / chart.beam_rad


@helper
def near_field(chart: Chart, m: int, along: float) -> tuple[float, float, float]:
    """Return sensor m's phase for its far-field phase `along`, and two derivatives by that."""
    reach = chart.range_rad
    if reach == 0:
        return along, 1.0, 0.0
    phase, distance = path_difference(along, chart.sensors[4, m], 1 / reach)
    return phase, 1 / distance, 1 / (reach * distance * distance * distance)


@helper
def _axes(chart: Chart, x: float, y: float, z: float) -> tuple[float, ...]:
    """Return c, √(1 - c²), and the components of P and Q at a location."""
    radius = np.sqrt(x * x + y * y)
    east, north = (x / radius, y / radius) if radius > 1e-150 else (1.0, 0.0)
    if not chart.is_half:
        return 0.0, 1.0, north, -east, 0.0, x, y, z
    sin, cos = chart.bend, np.sqrt(1 - chart.bend**2)
    c, s = radius * cos - z * sin, max(z * cos + radius * sin, 1e-30)
    return c, s, cos * east, cos * north, -sin, sin * east, sin * north, cos


@helper
def room_to_edge(chart: Chart, locations: Array, k: int) -> float:
    """Return how far the first coordinate may grow."""
    if not chart.is_half:
        return np.inf
    if locations[k, 2] == 0:
        return 0.0
    return max(
        np.sqrt(1 - chart.bend**2) - _axes(chart, locations[k, 0], locations[k, 1], locations[k, 2])[0], 1e-16
    )


@helper
def longest_step(chart: Chart) -> float:
    return min(chart.beam_width / 4, 0.5)


@kernel
def step_location(
    chart: Chart, locations: Array, k: int, first: float, second: float, out: Array, i: int
) -> None:
    """Set `out[i]` to `locations[k]` after a step of at most ½ in each coordinate, stopping at the edge."""
    c, _, px, py, pz, qx, qy, qz = _axes(chart, locations[k, 0], locations[k, 1], locations[k, 2])
    room = room_to_edge(chart, locations, k)
    c = min(c + min(first, room), 1.0)
    s, rest = np.sqrt(1 - c * c), np.sqrt(1 - second * second)
    x = rest * (c * px + s * qx) + second * (py * qz - pz * qy)
    y = rest * (c * py + s * qy) + second * (pz * qx - px * qz)
    z = rest * (c * pz + s * qz) + second * (px * qy - py * qx)
    if chart.is_half and (first >= room or z < 0):
        z = 0.0
    norm = np.sqrt(x * x + y * y + z * z)
    out[i, 0], out[i, 1], out[i, 2] = x / norm, y / norm, z / norm


@kernel
def between(
    chart: Chart, left: Array, i: int, right: Array, j: int, share: float, out: Array, k: int
) -> None:
    """Set `out[k]` to the location that lies `share` of the way from `left[i]` to `right[j]`."""
    x = left[i, 0] + share * (right[j, 0] - left[i, 0])
    y = left[i, 1] + share * (right[j, 1] - left[i, 1])
    z = left[i, 2] + share * (right[j, 2] - left[i, 2])
    if chart.is_half and z > 0:
        out[k, 0], out[k, 1], out[k, 2] = x, y, np.sqrt(max(1 - x * x - y * y, 0.0))
    else:
        norm = np.sqrt(x * x + y * y + z * z) + 1e-300
        out[k, 0], out[k, 1], out[k, 2] = x / norm, y / norm, z / norm


@kernel
def steering_rows(chart: Chart, locations: Array) -> Array:
    """Return a(u), (K, M)."""
    w = chart.sensors
    sensors = w.shape[1]
    waves, phases = np.empty((len(locations), sensors), np.complex128), np.empty(len(locations) * sensors)
    for k in range(len(locations)):
        x, y, z = locations[k, 0], locations[k, 1], locations[k, 2]
        if len(chart.series):
            wave = taylor_terms(chart.series, x, y, z, 0.0, 1)
            for m in range(sensors):
                waves[k, m] = wave[0, m]
            continue
        for m in range(sensors):
            phase = w[0, m] * x + w[1, m] * y + w[2, m] * z + w[3, m]
            phases[k * sensors + m] = near_field(chart, m, phase)[0] if chart.range_rad else phase
    flat = waves.reshape(len(phases))  # one long loop vectorises, however few the sensors
    for i in range(0 if len(chart.series) else len(phases)):
        flat[i] = phasor(phases[i])
    return waves


@kernel
def _differences(chart: Chart, locations: Array) -> Array:
    """Return `steering_derivatives` by central differences, which unlike the angles hold at the poles."""
    short_loops()
    count, dims, h = len(locations), chart.dims, _DIFFERENCE
    waves, near = np.empty((3 * dims * count, chart.sensors.shape[1]), np.complex128), np.empty((3**dims, 3))
    for k in range(count):
        back = h if room_to_edge(chart, locations, k) < h else 0.0  # the stencil keeps inside the edge
        for i in range(len(near)):
            step_location(chart, locations, k, h * (i % 3 - 1) - back, h * (i // 3 - 1) * (dims - 1), near, i)
        a, mid = steering_rows(chart, near), len(near) // 2
        for m in range(waves.shape[1]):
            waves[k, m] = a[mid + (back > 0), m]
            for d in range(dims):
                after, before = a[mid + 1 + 2 * d, m], a[mid - 1 - 2 * d, m]
                waves[(1 + d) * count + k, m] = (after - before) * (0.5 / h)
                waves[(1 + dims + 2 * d) * count + k, m] = (after + before - 2 * a[mid, m]) * (1 / h**2)
            if dims == 2:
                waves[4 * count + k, m] = (a[8, m] + a[0, m] - a[2, m] - a[6, m]) * (0.25 / h**2)
                waves[count + k, m] += back * waves[3 * count + k, m]
                waves[2 * count + k, m] += back * waves[4 * count + k, m]
    return waves


@kernel
def steering_derivatives(chart: Chart, locations: Array) -> Array:
    """Return a(u) and its derivatives, in blocks of K rows: a, a₁, a₁₁, or a, a₁, a₂, a₁₁, a₁₂, a₂₂.

    So the derivative by coordinate d is block 1 + d, and that by d and e is block 1 + D + d + e.
    """
    short_loops()
    if len(chart.series):
        return _differences(chart, locations)
    w, count, dims = chart.sensors, len(locations), chart.dims
    plain, waves = steering_rows(chart, locations), np.empty((3 * dims * count, w.shape[1]), np.complex128)
    for k in range(count):
        x, y, z = locations[k, 0], locations[k, 1], locations[k, 2]
        c, s, px, py, pz, qx, qy, qz = _axes(chart, x, y, z)
        lean, bow = c / s, 1 / (s * s * s)
        for m in range(w.shape[1]):
            wx, wy, wz, wave = w[0, m], w[1, m], w[2, m], plain[k, m]
            along, upward = wx * x + wy * y + wz * z, wx * qx + wy * qy + wz * qz
            _, gain, curve = near_field(chart, m, along + w[3, m])
            first = wx * px + wy * py + wz * pz - lean * upward
            both = complex(-gain * gain, curve) * wave
            turned = complex(-gain * wave.imag, gain * wave.real)
            waves[k, m] = wave
            waves[count + k, m] = first * turned
            waves[(1 + dims) * count + k, m] = first * first * both - bow * upward * turned
            if dims == 2:
                second = wx * (py * qz - pz * qy) + wy * (pz * qx - px * qz) + wz * (px * qy - py * qx)
                waves[2 * count + k, m] = second * turned
                waves[4 * count + k, m] = first * second * both
                waves[5 * count + k, m] = second * second * both - along * turned
    return waves


@kernel
def phase_series(chart: Chart, x: float, y: float, z: float) -> tuple[Array, int, float]:
    """Return each sensor's phase as a series in t, (n, M), n, and the step in bearing for which t is 1."""
    short_loops()
    w, sensors = chart.sensors, chart.sensors.shape[1]
    series = np.zeros((TERMS, sensors))
    if chart.is_straight:  # a bend and the near field are taken to first order
        lean, low, high = x / max(z, chart.bend, 1e-30), np.inf, -np.inf
        for m in range(sensors):
            series[0, m], gain, _ = near_field(chart, m, w[0, m] * x + w[1, m] * y + w[2, m] * z + w[3, m])
            series[1, m] = gain * (w[0, m] - lean * w[2, m])
            low, high = min(low, series[1, m]), max(high, series[1, m])
        unit = _REACH_RAD / (high - low + 1e-9)
        for m in range(sensors):
            series[1, m] = (series[1, m] - (low + high) / 2) * unit
        return series, 2, unit
    # The bearing's own harmonics count as much as 3 radians across the array.
    unit, reach = _REACH_RAD / (2 * np.pi * np.sqrt(x * x + y * y) / chart.beam_width + 3), chart.range_rad
    for m in range(sensors):
        even, odd = w[0, m] * x + w[1, m] * y, w[0, m] * y - w[1, m] * x
        series[0, m], gain, _ = near_field(chart, m, even + w[2, m] * z + w[3, m])
        for n in range(1, TERMS):
            even, odd = odd * unit / n, -even * unit / n
            term = even
            for i in range(1, n if reach else 0):  # from (r - lead)² = r² - 2r·along + |p|²
                term += series[i, m] * series[n - i, m] / (2 * reach)
            series[n, m] = gain * term
    return series, TERMS, unit
