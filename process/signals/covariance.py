"""Square roots of the sample covariance matrix at each frequency, and its sphericity."""

from typing import NamedTuple

import numpy as np

from ...core.aliases import Array
from ...core.spare_core import in_halves
from ..kernels.jit import filler, unaliased

_PIECE = 2**15  # values that are widened to double precision at a time, inside the cache
_MANY_FRAMES = 128  # which repay compiling the kernel for single precision too


class Roots(NamedTuple):
    """Snapshots Y (F, M, L), compressed.

    Attributes
    ----------
    data : Z (F, M, min(M, L)), with Z Zᴴ = Y Yᴴ / rms²
    rms : (F,) of each frequency's snapshots
    cell_powers : (F, L) each frame's power over the sensors, as a share of its frequency's mean
    sphericity : (F,) as the function of that name gives it
    """

    data: Array
    rms: Array
    cell_powers: Array
    sphericity: Array


def hermitian(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def covariance_roots(snapshots: Array, floor: float = 0.0) -> Roots:
    """A `floor` above 0 stands for M more snapshots, which add so much to the diagonal of Y Yᴴ."""
    bins, sensors, frames = snapshots.shape
    is_single = snapshots.dtype == np.complex64 and frames >= _MANY_FRAMES
    step = max(bins if is_single else _PIECE // max(sensors * frames, 1), 1)
    has_gram = floor or frames > sensors
    data = np.zeros((bins, sensors, sensors if has_gram else frames), complex)
    roots = Roots(data, np.empty(bins), np.zeros((bins, frames)), np.empty(bins))

    def fill(firsts: range) -> None:
        parts = np.empty((3, sensors, max(frames, 1)))
        for first in firsts:
            piece = np.require(snapshots[first : first + step], None if is_single else complex, ["C", "W"])
            _fill_roots(piece, floor, parts, *(field[first:] for field in roots))

    in_halves(fill, range(0, bins, step))
    return roots if has_gram else roots._replace(sphericity=sphericity(data))


@filler
def _fill_roots(
    snapshots: Array, floor: float, parts: Array, roots: Array, rms: Array, cells: Array, squares: Array
) -> None:
    """`parts` (3, M, L) is room for a bin's real and imaginary parts, and for the pivots' inverses."""
    unaliased()
    bins, sensors, given = snapshots.shape
    count, real, imag, inverses = given + (sensors if floor else 0), parts[0], parts[1], parts[2]
    share = 1 / (sensors * given)
    for f in range(bins):
        size, mean, total, root = 1e-300, 0.0, 0.0, roots[f]
        for m in range(sensors):
            for t in range(given):  # a sum scales as well as the largest would, and vectorises
                size += (abs(snapshots[f, m, t].real) + abs(snapshots[f, m, t].imag)) * share
        for m in range(sensors):
            for t in range(given):
                real[m, t], imag[m, t] = snapshots[f, m, t].real / size, snapshots[f, m, t].imag / size
                cells[f, t] += real[m, t] * real[m, t] + imag[m, t] * imag[m, t]
        for t in range(given):
            mean += cells[f, t]
        loading = floor / size / size if floor else 0.0
        mean = max((mean + sensors * loading) / (sensors * count), 1e-300)
        rms[f] = size * np.sqrt(mean)
        for t in range(given):
            cells[f, t] = 1e-9 + cells[f, t] / (mean * sensors)
        for m in range(sensors):
            for n in range(0 if count > sensors else count):
                root[m, n] = complex(real[m, n] / np.sqrt(mean), imag[m, n] / np.sqrt(mean))
            for n in range(m + 1 if count > sensors else 0):  # Cholesky, with empty columns past the rank
                x = y = u = v = 0.0  # four sums, so that none waits for another
                for t in range(given):
                    x, u = x + real[m, t] * real[n, t], u + imag[m, t] * imag[n, t]
                    y, v = y + imag[m, t] * real[n, t], v + real[m, t] * imag[n, t]
                x, y = (x + u + loading * (n == m)) / mean, (y - v) / mean
                value, total = complex(x, y), total + (x * x + y * y) * (1 + (n < m))
                for j in range(n):
                    value -= root[m, j] * root[n, j].conjugate()
                if n == m:
                    value = complex(value.real, 0.0)
                    inverses[m, 0] = 1 / np.sqrt(value.real) if value.real > 1e-12 * count else 0.0
                root[m, n] = value * inverses[n, 0]
        squares[f] = total / (sensors * count) ** 2


def compressed(columns: Array) -> Array:
    """Return at most M columns with the same product C·Cᴴ as `columns` (..., M, r)."""
    is_few = columns.shape[-1] <= columns.shape[-2]
    return columns if is_few else np.asarray(np.linalg.qr(columns.mT, mode="r")).mT


def equalised(data: Array) -> Array:
    """Return data (F, M, r) with each sensor near unit power. For one source, its RMS estimates its gain."""
    levels = np.sqrt(np.vecdot(data, data).real.sum(axis=0))
    return data / (levels + 1e-3 * levels.max())[:, None]


def white_sphericity(sensors: int, snapshots: float) -> float:
    """Return the mean `sphericity` of so many snapshots of white noise."""
    return (sensors + snapshots) / (sensors * snapshots + 1)


def sphericity(data: Array) -> Array:
    """Return ‖Y Yᴴ‖² / ‖Y‖⁴, (F,), for data (F, M, r): 1 at rank one, and 1/M for white noise."""
    gram = data @ hermitian(data) if data.shape[1] <= data.shape[2] else hermitian(data) @ data
    parts = gram.reshape(len(gram), gram.shape[1] ** 2).view(gram.real.dtype)
    return np.vecdot(parts, parts) / np.maximum(np.einsum("fmm->f", gram.real) ** 2, 1e-300)
