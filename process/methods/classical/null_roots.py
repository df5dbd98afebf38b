"""The roots of a null spectrum along the bearing, on any array, compiled.

D(u) = M - Σ_k |f_kᴴ a(u)|² is continued to complex bearings by its Taylor series about each of its
deepest minima. Two sources whose minima have merged still have a root each. The series runs in the sine
on a line or an upright flat array, and otherwise round the circle at the minimum's elevation.
"""

import numpy as np

from ....core.aliases import Array
from ...kernels.jit import helper, kernel, short_loops
from ...manifold.beam_peaks import SearchTable, grid_maxima, refine_peaks
from ...manifold.chart import TERMS, Chart, beams_apart, phase_series, phase_variance, steering_rows
from ...manifold.fourier_series import taylor_terms
from .null_search import is_grating_lobe

_SAME_BEAMS = 2e-5
_PEAK_TOLERANCE = 1e-10


@kernel
def _wave_series(first: Array, phases: Array, known: int) -> Array:
    """Return the series (n, M) of the waves a = exp(j·phase) that start from `first` (M,)."""
    sensors = len(first)
    waves = np.zeros((TERMS, sensors), np.complex128)
    for m in range(sensors):
        waves[0, m] = first[m]
    for n in range(1, TERMS):  # a′ = j·phase′·a
        for i in range(1, min(n + 1, known)):
            share = i / n
            for m in range(sensors):
                rate, wave = share * phases[i, m], waves[n - i, m]
                waves[n, m] += complex(-rate * wave.imag, rate * wave.real)
    return waves


@kernel
def _null_series(rows: Array, waves: Array, has_gains: bool) -> Array:
    """Return the series of D / M from that of the waves. If they have gains, ‖a‖² takes the place of M."""
    sensors, series, beam = waves.shape[1], np.zeros(TERMS), np.empty(TERMS, np.complex128)
    for n in range(1, TERMS if has_gains else 0):
        for i in range(n + 1):
            for m in range(sensors):
                series[n] += (waves[i, m].conjugate() * waves[n - i, m]).real
    series[0] = sensors * (1 + 4e-15)  # keeps a perfect null from dipping below zero
    for k in range(len(rows)):
        for n in range(TERMS):
            total = 0j
            for m in range(sensors):
                total += rows[k, m].conjugate() * waves[n, m]
            beam[n] = total
            for i in range(n + 1):
                series[n] -= beam[i].real * beam[n - i].real + beam[i].imag * beam[n - i].imag
    for n in range(TERMS):
        series[n] /= sensors
    return series


@helper
def _divided(top: complex, bottom: complex) -> complex:
    return top * bottom.conjugate() * (1 / (bottom.real**2 + bottom.imag**2 + 1e-300))


@kernel
def _take_root(series: Array, terms: int) -> complex:
    """Find a root near 0 of a real polynomial (Laguerre's method), and divide it and its conjugate out.

    A root with |t| > 1 stands for none.
    """
    short_loops()
    t, degree = 0j, terms - 1
    if 4 * series[0] * series[2] > series[1] ** 2 and 0 < series[0] < 0.1 * series[2]:  # a lone null
        t = complex(-series[1], np.sqrt(4 * series[0] * series[2] - series[1] ** 2)) * (0.5 / series[2])
    for attempt in range(50):
        value, slope, curve = 0j, 0j, 0j
        for n in range(degree, -1, -1):
            curve, slope, value = curve * t + slope, slope * t + value, value * t + series[n]
        root = np.sqrt((degree - 1) * ((degree - 1) * slope * slope - 2 * degree * value * curve))
        step = _divided(degree * value, slope + (root if (root * slope.conjugate()).real > 0 else -root))
        t -= step * (0.6 if attempt % 8 == 7 else 1.0)  # breaks a cycle
        length, size = step.real**2 + step.imag**2, t.real**2 + t.imag**2
        if length < 1e-8 * t.imag**2 + 1e-18 or size > 1 + 4 * length:
            break
    twice, size = 2 * t.real, t.real**2 + t.imag**2
    above, higher = 0.0, 0.0
    for n in range(degree, 1, -1):
        above, higher = series[n] + twice * above - size * higher, above
        series[n] = above
    for n in range(degree - 1):
        series[n] = series[n + 2]
    return t


@kernel
def _roots_about(chart: Chart, rows: Array, minima: Array, count: int) -> Array:
    """Return a row for each root that is nearest its own minimum: its location, distance, and D / M there.

    The distance is the variance of the phase between the root and the real directions. A minimum with no
    root in reach stands for itself. With more than `count` rows the strongest sources are wanted, and a
    broad one has a deep null but a distant root, so the depth replaces the distance.
    """
    short_loops()
    found, taken = np.empty((len(minima) * (count + 1), 5)), 0
    waves, metric = steering_rows(chart, minima), chart.metric
    for k in range(len(minima)):
        x, y, z = minima[k, 0], minima[k, 1], minima[k, 2]
        if len(chart.series):
            unit = chart.series_step
            near = taylor_terms(chart.series, x, y, z, unit, TERMS)
        else:
            phases, known, unit = phase_series(chart, x, y, z)
            near = _wave_series(waves[k], phases, known)
        whole = _null_series(rows, near, len(chart.series) > 0)
        series, before = whole.copy(), taken
        for terms in range(TERMS, max(TERMS - 2 * count - 2, 2), -2):
            t = _take_root(series, terms)
            if not t.real**2 + t.imag**2 <= 1:
                break
            along, off = t.real * unit, t.imag * unit
            if chart.is_straight:
                edge = np.sqrt(max(1 - y * y, 0.0))
                east, north = min(max(x + along, -edge), edge), y
                up = np.sqrt(max(edge * edge - east * east, 0.0))
                distance, along = metric[0, 0] * (off * off + (x + along - east) ** 2), east - x
            else:
                cos, sin = np.cos(along), np.sin(along)
                east, north, up = x * cos + y * sin, y * cos - x * sin, z
                distance = np.sinh(off) ** 2 * phase_variance(metric, north, -east, 0.0)
                distance += (np.cosh(off) - 1) ** 2 * phase_variance(metric, east, north, 0.0)
            depth = 0.0
            for n in range(TERMS - 1, -1, -1):
                depth = depth * (along / unit) + whole[n]
            found[taken, 0], found[taken, 1], found[taken, 2] = east, north, up
            found[taken, 3], found[taken, 4] = depth if len(rows) > count else max(distance, depth / 2), depth
            own, is_own = beams_apart(chart, found, taken, minima, k), True
            for j in range(len(minima)):  # the slight bias settles a root that lies just between two
                is_own &= j == k or beams_apart(chart, found, taken, minima, j) > own * (
                    1 + 0.01 * np.sign(k - j)
                )
            taken += is_own
        if taken == before and abs(whole[1]) + abs(whole[2]) > 1e-13:  # a flat spectrum has no minima
            found[taken, 0], found[taken, 1], found[taken, 2] = x, y, z
            found[taken, 3], found[taken, 4] = (
                whole[0] if len(rows) > count else -np.log(max(1 - whole[0], 1e-300)),
                whole[0],
            )
            taken += 1
    return found[:taken]


@kernel
def _distinct(chart: Chart, found: Array, count: int, same_beams: float) -> tuple[Array, bool]:
    """Return the first `count` locations of `found` by distance, less repeats, and whether there was one."""
    short_loops()
    locations, kept, repeated = np.empty((count + 1, 3)), 0, False
    for _ in range(len(found)):
        best = 0
        for i in range(len(found)):
            best = i if found[i, 3] < found[best, 3] else best
        for i in range(3):
            locations[kept, i] = found[best, i]
        found[best, 3], is_new = np.inf, True
        waves, on_edge = (
            steering_rows(chart, locations[: kept + 1]),
            chart.is_half and locations[kept, 2] == 0,
        )
        for j in range(kept):
            apart, total = beams_apart(chart, locations, kept, locations, j), 0j
            for m in range(waves.shape[1]):
                total += waves[j, m].conjugate() * waves[kept, m]
            coherence = (total.real**2 + total.imag**2) / waves.shape[1] ** 2
            is_lobe = apart > 1 and is_grating_lobe(coherence, found[best, 4], on_edge and chart.dims == 1)
            is_new &= apart > same_beams and not is_lobe
        kept, repeated = kept + is_new, repeated or not is_new
        if kept == count:
            break
    return locations[:kept], repeated


@kernel
def _minima(chart: Chart, rows: Array, starts: Array, count: int) -> tuple[Array, bool]:
    """Descend from `starts`, and return `_distinct` of the minima, deepest first."""
    short_loops()
    heights, found = (
        refine_peaks(chart, rows, rows[:0], starts, _PEAK_TOLERANCE)[0],
        np.empty((len(starts), 5)),
    )
    for k in range(len(starts)):
        found[k, 0], found[k, 1], found[k, 2] = starts[k, 0], starts[k, 1], starts[k, 2]
        found[k, 3] = found[k, 4] = 1 - heights[k] ** 2 / rows.shape[1]
    return _distinct(chart, found, count, 50 * _SAME_BEAMS)


@kernel
def null_locations(chart: Chart, table: SearchTable, rows: Array, count: int, rooting: bool) -> Array:
    """Return the locations (≤ `count`, 3) of the roots nearest the real directions, or of the deepest minima.

    `rows` (r, M) are the f_k, with Σ f fᴴ ≤ I.
    """
    short_loops()
    # Round a circle and along a straight line the series is exact, so a grid point is centre enough.
    is_exact = chart.dims == 1 and not (chart.is_straight and (chart.bend > 0 or chart.range_rad > 0))
    is_exact &= not len(chart.series)  # whose Taylor series may not reach from one grid point to the next
    most = count + 2
    while True:
        minima, crowded = grid_maxima(table, rows, np.empty(0), 0.0, most), False
        is_all = len(minima) < most or most > count + 2
        if not (is_exact and rooting):
            minima, crowded = _minima(chart, rows, minima, len(minima))
            if count > 1:  # a root may lead to a minimum that the grid hides
                twins = _distinct(chart, _roots_about(chart, rows, minima, count), 2 * count, _SAME_BEAMS)[0]
                minima = _minima(chart, rows, np.concatenate((minima, twins)), most)[0]
        locations, repeated = minima[:count], False
        if rooting:
            locations, repeated = _distinct(
                chart, _roots_about(chart, rows, minima, count), count, _SAME_BEAMS
            )
        if is_all or not (repeated or (crowded and len(minima) <= count)):
            return locations
        most *= 6
