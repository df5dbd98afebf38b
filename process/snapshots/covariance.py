"""Square roots of the sample covariance matrix at each frequency, and its sphericity."""

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import kernel
from ..kernels.simd import (
    LANES,
    above,
    conj,
    gather,
    larger,
    pair,
    power,
    scatter,
    size_of,
    spread,
    sqrt,
    table,
)
from ..kernels.simd_math import inner


@kernel
def covariance_roots(snapshots: Array, floor: float) -> tuple[Array, Array, Array]:
    """Return Z (F, M, min(M, L)) with Z Zᴴ = Y Yᴴ / rms², each frequency's RMS (F,), and its cells' powers.

    Those are (F, L), over the sensors, as a share of their mean. A `floor` above 0 makes Z (F, M, M), and
    stands for M more snapshots that add so much to the diagonal of Y Yᴴ.
    """
    bins, sensors, given = snapshots.shape
    count = given + (sensors if floor else 0)
    roots = np.zeros((bins, sensors, min(sensors, count)), np.complex128)
    rms, cells = np.empty(bins), np.empty((bins, given))
    rows, root = table(sensors, given, 0j), table(sensors if count > sensors else 0, sensors, 0j)
    inverses = table(1, sensors, 0.0)
    for f in range(0, bins, LANES):
        peak = spread(1e-300)
        for m in range(sensors):
            for t in range(given):
                rows[m, t] = value = gather(snapshots, (f, m, t))
                peak = larger(peak, size_of(value.real) + size_of(value.imag))
        unit, mean = 1.0 / peak, spread(0.0)
        for m in range(sensors):
            for t in range(given):
                rows[m, t] *= unit
                mean += power(rows[m, t])
        loading = floor * unit * unit
        mean = larger((mean + sensors * loading) / (sensors * count), 1e-300)
        scatter(rms, (f,), peak * sqrt(mean))
        scale = 1.0 / mean
        for t in range(given):
            cell = spread(0.0)
            for m in range(sensors):
                cell += power(rows[m, t])
            scatter(cells, (f, t), 1e-9 + cell * scale * (1 / sensors))
        for m in range(sensors):
            for n in range(m + 1 if count > sensors else count):
                if count <= sensors:
                    value = rows[m, n] * sqrt(scale)
                else:  # Cholesky, with empty columns past the rank
                    value = inner(rows, n, rows, m) * scale
                    for j in range(n):
                        value -= root[m, j] * conj(root[n, j])
                    if n == m:
                        pivot = value.real + loading * scale
                        inverses[0, m] = above(pivot, 1e-12 * count) / sqrt(larger(pivot, 1e-300))
                        value = pair(pivot, 0.0)
                    root[m, n] = value = value * inverses[0, n]
                scatter(roots, (f, m, n), value)
    return roots, rms, cells


def equalised(data: Array) -> Array:
    """Return data (F, M, r) with each sensor near unit power. For one source, its RMS estimates its gain."""
    levels = np.sqrt(np.vecdot(data, data).real.sum(axis=0))
    return data / (levels + 1e-3 * levels.max())[:, None]


def white_sphericity(sensors: int, snapshots: float) -> float:
    """Return the mean `sphericity` of so many snapshots of white noise."""
    return (sensors + snapshots) / (sensors * snapshots + 1)


@kernel
def sphericity(data: Array) -> Array:
    """Return ‖Y Yᴴ‖² / ‖Y‖⁴, (F,), for data (F, M, r): 1 at rank one, and 1/M for white noise."""
    bins, sensors, rank = data.shape
    result, columns = np.empty(bins), table(rank, sensors, 0j)
    for f in range(0, bins, LANES):
        trace = squares = spread(0.0)
        for i in range(rank):
            for m in range(sensors):
                columns[i, m] = gather(data, (f, m, i))
            for j in range(i):
                squares += 2.0 * power(inner(columns, i, columns, j))
            own = inner(columns, i, columns, i).real
            trace, squares = trace + own, squares + own * own
        scatter(result, (f,), squares / larger(trace * trace, 1e-300))
    return result
