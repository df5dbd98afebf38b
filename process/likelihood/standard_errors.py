"""Powers and error bars for any method's bearings, from how well they fit the data."""

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import filler, kernel, short_loops
from ..kernels.linalg import row_product, solve_gram
from ..manifold.crb import uncorrelated_information
from ..manifold.line import bending, steer
from ..model.problem import Problem, Solution
from .dml import Fit

_STRETCHES = 8
_HINT = 1.8  # in standard deviations: well short of what a fit of the ranges goes on to suspect
_FEWEST_VALUES = 14  # with fewer, a fit can go far beyond its first step
_IN_PHASE = 1.5  # an array errs more in phase than in gain, and only the phase turns a bearing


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
    solve_gram(_inner(steering, steering), amplitudes, 1e-13)
    rest = columns.copy()
    for m in range(steering.shape[0]):
        for k in range(steering.shape[1]):
            for j in range(columns.shape[1]):
                rest[m, j] -= steering[m, k] * amplitudes[k, j]
    return amplitudes, rest


@kernel
def fit_statistics(
    steering: Array, derivatives: Array, data: Array, snapshots: int
) -> tuple[Array, Array, Array, Array]:
    """Return powers (K,), the coordinates' covariance (KD, KD), the `widening` (K,) and δ's scores (KD,).

    The covariance is the Cramér-Rao bound σ²/2 · H⁻¹ at the fitted noise power, plus δδᵀ for the
    Gauss-Newton step δ = H⁻¹g that is still to go. That step is what a grid, a bias or an
    inefficient method has cost. `derivatives` is (M, KD) and `data` is (M, r), for K < M sources.
    A score is a step over its standard deviation in white noise.

    The array's own error follows a source's signal, so no averaging removes it. Where the residual holds more
    along that signal than chance explains, the excess takes the noise's place: that factor is the widening.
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
    solve_gram(matrix, sides, 1e-13)
    cost = 0.0
    for value in residual.ravel():
        cost += value.real**2 + value.imag**2
    for i in range(size):
        cost -= (gradient[i] * sides[i, size]).real
    # One degree of freedom less gives Student's variance, for a noise power that is itself estimated.
    noise = max(cost, 0.0) / max((sensors - count) * snapshots - size / 2 - 1, 0.25)
    spare, widening = max(sensors - count - each / 2, 0.5), np.ones(count)
    for k in range(count if snapshots > 1 else 0):
        following = 0.0
        for m in range(sensors):
            along = row_product(amplitudes, k, residual, m)
            following += (along.real**2 + along.imag**2) / (powers[k] * snapshots + 1e-300)
        rest = max(cost - following, 1e-14 * cost) / ((sensors - count) * (snapshots - 1))
        excess = following / spare - rest * (1 + 3 / np.sqrt(spare) + 2 / spare) * (1 + 2 / (snapshots - 1))
        widening[k] += _IN_PHASE * (1 + 1 / spare) * max(excess, 0.0) / (noise + 1e-300)
    covariance, scores = np.empty((size, size)), np.empty(size)
    for i in range(size):
        scores[i] = sides[i, size].real / np.sqrt(abs(noise / 2 * sides[i, i].real) + 1e-300)
        for j in range(size):
            scale = noise / 2 * np.sqrt(widening[i // each] * widening[j // each])
            covariance[i, j] = scale * sides[i, j].real + sides[i, size].real * sides[j, size].real
    return powers, covariance, widening, scores


@kernel
def line_statistics(
    wavenumbers: Array, sines: Array, data: Array, snapshots: int, is_ranged: bool
) -> tuple[Array, Array, Array, Array]:
    """Return `fit_statistics` for a straight line, with the sines' variances (K,) as the covariance.

    If it `is_ranged`, each wave has a second coordinate: its curvature, which starts from 0.
    """
    each = 1 + is_ranged
    steering = np.empty((len(wavenumbers), len(sines)), np.complex128)
    derivatives = np.empty((len(wavenumbers), each * len(sines)), np.complex128)
    wave = np.empty(len(wavenumbers), np.complex128)
    for k in range(len(sines)):
        steer(wavenumbers, sines[k], wave)
        for m in range(len(wave)):
            steering[m, k], derivatives[m, each * k] = wave[m], 1j * wavenumbers[m] * wave[m]
            if is_ranged:
                derivatives[m, 2 * k + 1] = bending(wavenumbers[m], sines[k]) * wave[m]
    powers, covariance, widening, scores = fit_statistics(steering, derivatives, data, snapshots)
    variances = np.empty(len(sines))
    for k in range(len(sines)):
        variances[k] = covariance[each * k, each * k]
    return powers, variances, widening, scores


def seems_far(problem: Problem, directions: Array) -> bool:
    """Whether a score test finds no hint of curvature in these waves, which spares a fit of their ranges.

    It is only tried on a straight line, and where enough values are left over to show the noise. The test
    is linear, so the sines must need no long step either.
    """
    manifold, count = problem.manifold, len(directions)
    if not manifold.is_plain_line or (problem.sensors - count) * problem.snapshots - count < _FEWEST_VALUES:
        return False
    sines = manifold.sines(directions)
    scores = line_statistics(manifold.wavenumbers, sines, problem.data, problem.snapshots, True)[3]
    return all(abs(score) < _HINT for score in scores.tolist())


def source_blocks(covariance: Array, count: int) -> Array:
    """Return each source's own (D, D) block of a (KD, KD) matrix."""
    each = len(covariance) // count
    return np.einsum("kdke->kde", covariance.reshape(count, each, count, each))


def wider(first: Array, second: Array | None) -> Array:
    """Return the larger of each two covariances (K, D, D)."""
    if second is None:
        return first
    return np.where(
        (second.trace(axis1=1, axis2=2) > first.trace(axis1=1, axis2=2))[:, None, None], second, first
    )


def narrowband_powers(problem: Problem, solution: Solution, steering: Array) -> Array:
    """Return only the powers of `narrowband_statistics`, given the solution's `steering` vectors (M, K)."""
    if solution.powers is not None:
        return solution.powers
    amplitudes = _remove_waves(np.ascontiguousarray(steering), problem.data)[0]
    return np.vecdot(amplitudes, amplitudes).real / problem.snapshots


def narrowband_statistics(problem: Problem, solution: Solution) -> tuple[Array, Array, Array]:
    """Return powers (K,), relative to the problem's, covariances (K, D, D) and the widening (K,)."""
    manifold, directions = problem.manifold, solution.directions
    count, widening = len(directions), np.ones(len(directions))
    if solution.powers is not None and solution.covariances is not None:
        return solution.powers, solution.covariances, widening
    if count >= problem.sensors:
        assert solution.powers is not None
        noise = max(1.0 - solution.powers.sum(), 1e-6)
        information = uncorrelated_information(
            manifold, directions, solution.powers, noise, problem.snapshots
        )
        size = count * manifold.space.dims
        powers, covariances = solution.powers, source_blocks(np.linalg.pinv(information)[:size, :size], count)
    elif manifold.is_plain_line:
        sines = manifold.sines(directions)
        powers, variances, widening, _ = line_statistics(
            manifold.wavenumbers, sines, problem.data, problem.snapshots, False
        )
        covariances = variances[:, None, None]
    else:
        derivatives = manifold.derivatives(directions).reshape(problem.sensors, -1)
        steering = np.ascontiguousarray(manifold.steering(directions))
        powers, covariance, widening, _ = fit_statistics(
            steering, derivatives.copy(), problem.data, problem.snapshots
        )
        covariances = source_blocks(covariance, count)
    return (
        powers if solution.powers is None else solution.powers,
        wider(covariances, solution.least_covariances)
        if solution.covariances is None
        else solution.covariances,
        widening,
    )


def white_noise_std(fit: Fit, freedom: float) -> Array:
    """Return the root (K, D) of the Cramér-Rao bound of a fit to one frequency, which leaves `freedom`."""
    variances = np.abs(_inverse(fit.matrices[0], 1e-9).diagonal()) * (fit.cost / (2 * max(freedom, 0.25)))
    return np.sqrt(variances).reshape(len(fit.directions), -1)


def _inverse(matrix: Array, loading: float) -> Array:
    """Invert a positive semidefinite matrix, whose diagonal is first raised by this share."""
    inverse = np.zeros(matrix.shape)
    _fill_inverse(matrix.copy(), loading, inverse)
    return inverse


@filler
def _fill_inverse(matrix: Array, loading: float, inverse: Array) -> None:
    short_loops()
    for i in range(len(matrix)):
        matrix[i, i], inverse[i, i] = matrix[i, i] + loading * abs(matrix[i, i]) + 1e-150, 1.0
    solve_gram(matrix, inverse, 1e-40)


@np.errstate(over="ignore", invalid="ignore")  # two waves that have run together have no covariance
def scatter_covariances(fit: Fit, noise: Array, signal_share: Array, overlap: float) -> Array:
    """Return covariances (K, D, D) for the directions of a fit to one or more frequencies.

    They are the larger of the bound H⁻¹ (Σ_f σ²_f H_f / 2) H⁻¹ and the sandwich H⁻¹ (Σ g gᵀ) H⁻¹, which
    measures how far 8 stretches of the band disagree, plus the Gauss-Newton step still to go.

    Parameters
    ----------
    noise : σ², (F,)
    signal_share : (F, K), the share of each wave's fitted power that is signal. Only that curves the cost.
    overlap : how many frequencies make one independent one
    """
    (bins, size), count = fit.sides.shape, len(fit.directions)
    each = size // count
    roots = np.sqrt(signal_share).repeat(each, axis=1)
    curvatures = fit.matrices * (roots[:, :, None] * roots[:, None])
    inverse = _inverse(curvatures.sum(axis=0), 1e-12)
    step, spread = inverse @ fit.sides.sum(axis=0), (noise @ fit.matrices.reshape(bins, -1)) * (overlap / 2)
    bound = source_blocks(inverse @ spread.reshape(size, size) @ inverse, count)
    if bins >= _STRETCHES:
        passed = curvatures.diagonal(0, 1, 2).reshape(bins, count, each).sum(axis=2).cumsum(axis=0).T
        stretches = np.clip(_STRETCHES * passed // (passed[:, -1:] + 1e-300), 0, _STRETCHES - 1)
        pulls = ((fit.sides - curvatures @ step) @ inverse).reshape(bins, count, each).swapaxes(0, 1)
        pulls = (stretches[:, None] == np.arange(_STRETCHES)[:, None]) @ pulls
        # Student's variance, for a scatter that is itself estimated.
        scatter = pulls.mT @ pulls * (_STRETCHES / (_STRETCHES - 2))
        bound = wider(bound, scatter)
    return bound + step.reshape(count, each, 1) * step.reshape(count, 1, each)
