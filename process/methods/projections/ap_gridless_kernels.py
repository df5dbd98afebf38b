"""Alternating projections on any array (Wagner et al. 2021, Alg. 3 and 4), compiled.

T = Σ c_k a_k a_kᴴ has rank K, so everything happens in the span of the K waves and the L snapshots:
the block matrix has K + 2L dimensions there, however many sensors there are.
"""

import numpy as np

from ....core.aliases import Array
from ...kernels.jit import helper, kernel, short_loops
from ...kernels.linalg import combinations, extend_basis, inner_products, leading_eigenpairs
from ...manifold.beam_peaks import SearchTable
from ...manifold.chart import Chart, beams_apart, steering_rows
from ...manifold.line import LineTable
from ..classical.null_roots import null_locations
from ..classical.null_search import deepest_minima, followed_minima


@kernel
def _semidefinite_corner(waves: Array, powers: Array, data: Array, corner: Array, size: int) -> Array:
    """Return the upper left block of [[T, Y], [Yᴴ, Q]], scaled to unit norm and projected (eq. 45).

    `waves` and `data` are rows of coordinates in a basis of `size` vectors; `corner` is Q's diagonal.
    """
    extra = len(data)
    block = np.zeros((size, size), np.complex128)
    negated = np.zeros((size + extra, size + extra), np.complex128)
    for i in range(size):
        for j in range(size):
            for k in range(len(waves)):
                block[i, j] += powers[k] * waves[k, i] * waves[k, j].conjugate()
            negated[i, j] = -block[i, j]
        for t in range(extra):
            negated[size + t, i] = -data[t, i].conjugate()
    for t in range(extra):
        negated[size + t, size + t] = -corner[t]
    values, vectors = leading_eigenpairs(negated, extra)  # T ≥ 0 leaves at most L negative eigenvalues
    shrink = -1 / values[size + extra - 1]
    for i in range(size):
        for j in range(size):
            for t in range(extra):
                block[i, j] += max(values[t], 0.0) * vectors[t, i] * vectors[t, j].conjugate()
            block[i, j] *= shrink
    return block


@kernel
def _wave_powers(block: Array, old_basis: Array, basis: Array, coordinates: Array) -> Array:
    """Return diag(W⁺ B W⁺ᴴ) (eq. 32), for B given in `old_basis` and W triangular in `basis`."""
    count, size = len(coordinates), len(block)
    duals, powers = inner_products(old_basis[:size], basis[:count]), np.zeros(count)
    for k in range(count - 1, -1, -1):
        for i in range(size):
            for later in range(k + 1, count):
                duals[i, k] -= coordinates[later, k] * duals[i, later]
            duals[i, k] *= 1 / max(coordinates[k, k].real, 1e-8)
        for i in range(size):
            for j in range(size):
                powers[k] += (duals[i, k] * block[i, j] * duals[j, k].conjugate()).real
    return powers


@kernel
def _span(waves: Array, data: Array) -> tuple[Array, Array, Array, float]:
    """Return a basis that spans the waves and then the data, both in it, and the data's squared misfit."""
    short_loops()
    room = len(waves) + len(data)
    basis = np.zeros((room, data.shape[1]), np.complex128)
    wave_parts = np.zeros((len(waves), room), np.complex128)
    data_parts = np.zeros((len(data), room), np.complex128)
    known = extend_basis(basis, 0, waves, wave_parts)
    size, misfit = extend_basis(basis, known, data, data_parts), 1e-14
    for t in range(len(data)):
        for i in range(known, size):
            misfit += data_parts[t, i].real ** 2 + data_parts[t, i].imag ** 2
    return basis[:size], wave_parts, data_parts, misfit


@helper
def _are_apart(chart: Chart, locations: Array, count: int) -> bool:
    """Whether there are `count` waves, all over a beam apart, so that each root has its own minimum."""
    apart = len(locations) == count
    for k in range(len(locations)):
        for j in range(k):
            apart &= beams_apart(chart, locations, k, locations, j) > 1
    return apart


@kernel
def alternate(
    chart: Chart,
    table: SearchTable,
    line: LineTable | None,
    data: Array,
    corner: Array,
    count: int,
    locations: Array,
    tolerance: float,
    limit: int,
    rooting: bool,
    patience: int,
    negligible: float,
) -> tuple[Array, Array, float, int, bool]:
    """Return the locations, their signal subspace (rows), the misfit, the rounds, and whether they converged.

    `data` is Y, as rows (L, M) of a total norm near 1. T starts from equal waves at `locations`, or from 0.
    The iteration stops when the relative change of T's factors √c_k·a_k is below `tolerance` times the
    part of Y that the waves leave unexplained. The sets are not convex, and later rounds can draw a close
    pair together, so with `rooting` the round that fits Y best is returned.
    A straight `line` has a quicker search for minima, which serves while the waves are well apart.
    It also stops after `patience` rounds in which the misfit has fallen by less than the share `negligible`.
    """
    short_loops()
    powers = np.full(len(locations), 1 / (data.shape[1] * count))
    old_locations, old_powers = locations, powers
    block = subspace = basis = np.zeros((0, 0), np.complex128)
    best, best_subspace, least, to_beat, since = locations, subspace, np.inf, np.inf, 0
    for iteration in range(limit + 1):
        old_basis = basis
        basis, wave_parts, data_parts, misfit = _span(steering_rows(chart, locations), data)
        if iteration:
            powers, since = _wave_powers(block, old_basis, basis, wave_parts), since + 1
            if misfit < least or not rooting:
                best, best_subspace, least = locations, subspace, misfit
            if misfit < to_beat or not rooting:
                to_beat, since = misfit * (1 - negligible), 0
            change, total = 0.0, 0.0
            for k in range(len(locations)):
                nearest = np.inf
                for j in range(len(old_locations)):
                    growth = (powers[k] - old_powers[j]) ** 2 / (2 * (powers[k] + old_powers[j]) + 1e-300)
                    turn = beams_apart(chart, locations, k, old_locations, j) * chart.beam_rad
                    nearest = min(nearest, growth + powers[k] * turn * turn)
                change, total = change + nearest, total + powers[k]
            if change <= tolerance**2 * misfit * total or since == patience:
                return best, best_subspace, least, iteration, True
            if iteration == limit:
                break

        block = _semidefinite_corner(wave_parts, powers, data_parts, corner, len(basis))
        values, vectors = leading_eigenpairs(block.copy(), min(count, len(basis)))
        rank = len(vectors)
        while values[rank - 1] < 1e-13 * values[0]:
            rank -= 1
        subspace = combinations(vectors[:rank], basis)
        old_locations, old_powers = locations, powers
        if line is None or (rooting and not _are_apart(chart, locations, count)):
            locations = null_locations(chart, table, subspace, count, rooting)
        elif line is not None:
            sines = locations[:, 0].copy()
            if not (rooting and followed_minima(subspace, sines, line.wavenumbers, line.waves)):
                sines = deepest_minima(subspace, count, line.wavenumbers, line.waves)
            locations = np.zeros((len(sines), 3))
            for k in range(len(sines)):
                locations[k, 0], locations[k, 2] = sines[k], np.sqrt(1 - sines[k] ** 2)
    return best, best_subspace, least, limit, False


@kernel
def residual_peak(
    chart: Chart, table: SearchTable, data: Array, locations: Array
) -> tuple[int, float, int, float, float]:
    """Return the grid point where one more wave would explain most of the data, and how much.

    Then return the wave of `locations` that explains least beyond the others, how much, and the misfit.
    """
    short_loops()
    waves, count = steering_rows(chart, locations), len(locations)
    basis, _, parts, misfit = _span(waves, data)
    known = min(count, len(basis))
    rows = np.zeros((known + len(data), data.shape[1]), np.complex128)  # the waves' basis, then the residual
    for i in range(len(basis)):
        for t in range(1 if i < known else len(data)):
            row, part = (i, 1 + 0j) if i < known else (known + t, parts[t, i])
            for m in range(data.shape[1]):
                rows[row, m] += part * basis[i, m]
    projections, peak, most = np.dot(table.waves, rows.T), 0, 0.0
    for g in range(len(projections)):
        outside, gain = float(data.shape[1]), 0.0
        for i in range(known):
            outside -= projections[g, i].real ** 2 + projections[g, i].imag ** 2
        for i in range(known, len(rows)):
            gain += projections[g, i].real ** 2 + projections[g, i].imag ** 2
        if outside > 1e-6 and gain > most * outside:
            peak, most = g, gain / outside
    weakest, least = 0, np.inf
    for k in range(count):
        for m in range(data.shape[1]):  # the first row takes its turn outside
            waves[0, m], waves[k, m] = waves[k, m], waves[0, m]
        own = _span(waves[1:], data)[3] - misfit
        if own < least:
            weakest, least = k, own
    return peak, most, weakest, least, misfit
