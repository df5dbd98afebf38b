"""Alternating projections on a line of any spacing (Wagner et al. 2021, Alg. 3 and 4), compiled.

T = Σ c_k a_k a_kᴴ has rank K, so everything happens in the span of the K waves and the L snapshots:
the block matrix has K + 2L dimensions there, however many sensors there are.
"""

import numpy as np

from ....core.aliases import Array
from ...kernels.jit import kernel
from ...kernels.linalg import combinations, extend_basis, inner_products, leading_eigenpairs
from ..classical.null_search import deepest_minima, steer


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
def alternate(
    data: Array, corner: Array, count: int, wavenumbers: Array, table: Array, tolerance: float, limit: int
) -> tuple[Array, Array, int, bool]:
    """Return the sines, the last signal subspace (rows), the iterations, and whether they converged.

    `data` is Y, as rows (L, M) of a total norm near 1. The iteration stops when the relative change of
    T's factors √c_k·a_k is below `tolerance` times the part of Y that the waves leave unexplained.
    """
    extra, sensors = data.shape
    spread = 0.0
    for m in range(sensors):
        spread += wavenumbers[m] ** 2 / sensors
    sines, powers = np.zeros(0), np.zeros(0)
    old_sines, old_powers = sines, powers
    block = subspace = basis = np.zeros((0, 0), np.complex128)
    for iteration in range(limit + 1):
        waves = np.empty((len(sines), sensors), np.complex128)
        for k in range(len(sines)):
            steer(wavenumbers, sines[k], waves[k])
        old_basis, basis = basis, np.zeros((count + extra, sensors), np.complex128)
        wave_parts = np.zeros((len(sines), count + extra), np.complex128)
        data_parts = np.zeros((extra, count + extra), np.complex128)
        size = extend_basis(basis, len(basis[:0]), waves, wave_parts)  # a literal 0 would compile it twice
        size = extend_basis(basis, size, data, data_parts)
        powers = _wave_powers(block, old_basis, basis, wave_parts)

        unexplained, change, total = 1e-14, 0.0, 0.0
        for t in range(extra):
            for i in range(len(sines), size):
                unexplained += data_parts[t, i].real ** 2 + data_parts[t, i].imag ** 2
        for k in range(len(sines)):
            nearest = np.inf
            for j in range(len(old_sines)):
                growth = (powers[k] - old_powers[j]) ** 2 / (2 * (powers[k] + old_powers[j]) + 1e-300)
                nearest = min(nearest, growth + powers[k] * spread * (sines[k] - old_sines[j]) ** 2)
            change, total = change + nearest, total + powers[k]
        if iteration and change <= tolerance**2 * unexplained * total:
            return sines, subspace, iteration, True
        if iteration == limit:
            break

        block = _semidefinite_corner(wave_parts, powers, data_parts, corner, size)
        values, vectors = leading_eigenpairs(block.copy(), min(count, size))
        rank = len(vectors)
        while values[rank - 1] < 1e-13 * values[0]:
            rank -= 1
        subspace = combinations(vectors[:rank], basis)
        old_sines, old_powers = sines, powers
        sines = deepest_minima(subspace, count, wavenumbers, table)
    return sines, subspace, limit, False
