"""Powers and error bars for any method's bearings, from how well they fit the data."""

import numpy as np

from ..core.aliases import Array
from .bounds import uncorrelated_information
from .directions import dimensions
from .fitting import Fit
from .jit import kernel
from .problem import Problem, Solution

_STRETCHES = 8


@kernel
def _solve_gram(gram: Array, sides: Array) -> None:
    """Overwrite `sides` with gram⁻¹·sides, for a Hermitian positive semidefinite `gram` (destroyed)."""
    size = len(gram)
    floor = 1e-300
    for i in range(size):
        floor = max(floor, 1e-13 * gram[i, i].real)
    for i in range(size):
        inverse = 1.0 / max(gram[i, i].real, floor)
        for j in range(i + 1, size):
            gram[i, j] *= inverse
        for j in range(sides.shape[1]):
            sides[i, j] *= inverse
        for row in range(size):
            if row != i:
                factor = gram[row, i]
                for j in range(i + 1, size):
                    gram[row, j] -= factor * gram[i, j]
                for j in range(sides.shape[1]):
                    sides[row, j] -= factor * sides[i, j]


@kernel
def _inner(left: Array, right: Array) -> Array:
    """Return leftᴴ·right. At these sizes a BLAS call costs more than the product."""
    product = np.zeros((left.shape[1], right.shape[1]), np.complex128)
    for m in range(left.shape[0]):
        for i in range(left.shape[1]):
            factor = left[m, i].conjugate()
            for j in range(right.shape[1]):
                product[i, j] += factor * right[m, j]
    return product


@kernel
def _remove_waves(steering: Array, columns: Array) -> tuple[Array, Array]:
    """Return A⁺·columns and Π⊥·columns."""
    amplitudes = _inner(steering, columns)
    _solve_gram(_inner(steering, steering), amplitudes)
    rest = columns.copy()
    for m in range(steering.shape[0]):
        for k in range(steering.shape[1]):
            for j in range(columns.shape[1]):
                rest[m, j] -= steering[m, k] * amplitudes[k, j]
    return amplitudes, rest


@kernel
def fit_statistics(steering: Array, derivatives: Array, data: Array, snapshots: int) -> tuple[Array, Array]:
    """Return powers (K,) and the covariance (KD, KD) of the coordinates, for K < M sources.

    The covariance is the Cramér-Rao bound σ²/2 · H⁻¹ at the fitted noise power, plus δδᵀ for the
    Gauss-Newton step δ = H⁻¹g that is still to go. That step is what a grid, a bias or an
    inefficient method has cost. `derivatives` is (M, KD) and `data` is (M, r).
    """
    sensors, count = steering.shape
    size = derivatives.shape[1]
    each = size // count
    amplitudes, residual = _remove_waves(steering, data)
    off = _remove_waves(steering, derivatives)[1]
    matrix, heard = _inner(off, off), _inner(off, residual)
    sides = np.zeros((size, size + 1), np.complex128)
    powers = np.zeros(count)
    for i in range(size):
        sides[i, i] = 1.0
        for j in range(size):
            shared = 0j
            for t in range(data.shape[1]):
                shared += amplitudes[i // each, t].conjugate() * amplitudes[j // each, t]
            matrix[i, j] = (matrix[i, j] * shared).real
            if i == j:
                powers[i // each] = shared.real / snapshots
        for t in range(data.shape[1]):
            sides[i, size] += (heard[i, t] * amplitudes[i // each, t].conjugate()).real
    gradient = sides[:, size].copy()
    _solve_gram(matrix, sides)
    cost = 0.0
    for value in residual.ravel():
        cost += value.real**2 + value.imag**2
    for i in range(size):
        cost -= (gradient[i] * sides[i, size]).real
    # One degree of freedom less gives Student's variance, for a noise power that is itself estimated.
    noise = max(cost, 0.0) / max((sensors - count) * snapshots - size / 2 - 1, 0.25)
    covariance = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            covariance[i, j] = noise / 2 * sides[i, j].real + sides[i, size].real * sides[j, size].real
    return powers, covariance


@kernel
def line_statistics(wavenumbers: Array, sines: Array, data: Array, snapshots: int) -> tuple[Array, Array]:
    """Return `fit_statistics`' powers and the sines' variances, both (K,), for a straight line."""
    steering = np.empty((len(wavenumbers), len(sines)), np.complex128)
    derivatives = np.empty_like(steering)
    for m in range(len(wavenumbers)):
        for k in range(len(sines)):
            phase = wavenumbers[m] * sines[k]
            steering[m, k] = complex(np.cos(phase), np.sin(phase))
            derivatives[m, k] = 1j * wavenumbers[m] * steering[m, k]
    powers, covariance = fit_statistics(steering, derivatives, data, snapshots)
    variances = np.empty(len(sines))
    for k in range(len(sines)):
        variances[k] = covariance[k, k]
    return powers, variances


def source_blocks(covariance: Array, count: int) -> Array:
    """Return each source's own (D, D) block of a (KD, KD) matrix."""
    each = len(covariance) // count
    return np.einsum("kdke->kde", covariance.reshape(count, each, count, each))


def narrowband_statistics(problem: Problem, solution: Solution) -> tuple[Array, Array]:
    """Return powers (K,), relative to the problem's, and covariances (K, D, D), where not given."""
    manifold, directions = problem.manifold, solution.directions
    count = len(directions)
    if solution.powers is not None and solution.covariances is not None:
        return solution.powers, solution.covariances
    if count >= problem.sensors:
        assert solution.powers is not None
        noise = max(1.0 - solution.powers.sum(), 1e-6)
        information = uncorrelated_information(
            manifold, directions, solution.powers, noise, problem.snapshots
        )
        size = count * dimensions(manifold.array)
        powers, covariances = solution.powers, source_blocks(np.linalg.pinv(information)[:size, :size], count)
    elif manifold.is_plain_line:
        sines = manifold.sines(directions)
        powers, variances = line_statistics(manifold.wavenumbers, sines, problem.data, problem.snapshots)
        covariances = variances[:, None, None]
    else:
        derivatives = manifold.derivatives(directions).reshape(problem.sensors, -1)
        steering = np.ascontiguousarray(manifold.steering(directions))
        powers, covariance = fit_statistics(steering, derivatives.copy(), problem.data, problem.snapshots)
        covariances = source_blocks(covariance, count)
    return (
        powers if solution.powers is None else solution.powers,
        covariances if solution.covariances is None else solution.covariances,
    )


def scatter_covariances(fit: Fit, noise: Array, purity: Array, overlap: float) -> Array:
    """Return covariances (K, D, D) for the directions of a fit to one or more frequencies.

    They are the larger of the bound H⁻¹ (Σ_f σ²_f H_f / 2) H⁻¹ and the sandwich H⁻¹ (Σ g gᵀ) H⁻¹, which
    measures how far 8 stretches of the band disagree, plus the Gauss-Newton step still to go.

    Parameters
    ----------
    noise : σ², (F,)
    purity : (F, K), the share of each wave's fitted power that is signal. Only that curves the cost.
    overlap : how many frequencies make one independent one
    """
    count = len(fit.directions)
    roots = np.repeat(np.sqrt(purity), fit.sides.shape[1] // count, axis=1)
    curvatures = fit.matrices * roots[:, :, None] * roots[:, None]
    matrix = curvatures.sum(axis=0)
    inverse = np.linalg.inv(matrix + np.diag(1e-12 * np.abs(matrix.diagonal()) + 1e-150))
    step = inverse @ fit.sides.sum(axis=0)
    bound = source_blocks(inverse @ np.tensordot(noise * (overlap / 2), fit.matrices, 1) @ inverse, count)
    if len(noise) >= _STRETCHES:
        pulls = ((fit.sides - curvatures @ step) @ inverse).reshape(len(noise), count, -1)
        information = np.cumsum(
            curvatures.diagonal(0, 1, 2).reshape(pulls.shape).sum(axis=2) + 1e-300, axis=0
        )
        stretch = np.minimum(_STRETCHES * information / information[-1], _STRETCHES - 1).astype(int)
        sums = np.einsum("fks,fkd->ksd", stretch[:, :, None] == np.arange(_STRETCHES), pulls)
        # Student's variance, for a scatter that is itself estimated.
        scatter = sums.swapaxes(1, 2) @ sums * (_STRETCHES / (_STRETCHES - 2))
        wider = scatter.trace(axis1=1, axis2=2) > bound.trace(axis1=1, axis2=2)
        bound = np.where(wider[:, None, None], scatter, bound)
    return bound + source_blocks(np.outer(step, step), count)
