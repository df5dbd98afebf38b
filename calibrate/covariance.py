"""Gains and phases from one covariance matrix of several sources at known directions.

The model is R = G A P Aᴴ Gᴴ + N, with the sensors' gains G, the sources' powers P and the noise N all
diagonal and unknown. So R's own diagonal says nothing, and the rest is fitted by alternating least squares
(Wijnholds and van der Veen 2009, "Multisource self-calibration for sensor arrays").
"""

from dataclasses import dataclass

import numpy as np
import scipy  # loads scipy.optimize, which is slow to import, on first use
from numpy.typing import ArrayLike

from ..core import InputError, SensorArray
from ..core.aliases import Array
from ..core.stream import check_hertz
from .pilots import check_bare
from .wording import listed

_ROUGH_DEG = 15.0


@dataclass(frozen=True, eq=False)
class CovarianceCalibration:
    """What `calibrate_covariance` found.

    Attributes
    ----------
    array : the array that was given, with the fitted gains and phases. Their means are kept.
    powers : (K,) of the sources, in the covariance's units
    gain_std_db, phase_std_deg : (M,) infinite for a sensor that hears nothing, which keeps its old values
    residual : the share of the off-diagonal energy that the sources do not explain
    warnings : reasons to doubt the result, each with its remedy
    """

    array: SensorArray
    powers: Array
    gain_std_db: Array
    phase_std_deg: Array
    residual: float
    warnings: tuple[str, ...]


def calibrate_covariance(
    covariance: ArrayLike,
    array: SensorArray,
    frequency: float,
    bearings_deg: ArrayLike,
    elevations_deg: ArrayLike = 0.0,
) -> CovarianceCalibration:
    """Estimate each sensor's gain and phase from uncorrelated far sources of unknown powers.

    Parameters
    ----------
    covariance : (M, M), the mean of x·xᴴ as recorded. Its diagonal may hold any noise.
    frequency : in Hz; for IQ data, the radio frequency
    bearings_deg, elevations_deg : (K,) as the array reports them. Sources that are silent may be listed.

    Raises
    ------
    InputError : if the input is unusable, or holds too little for the unknowns
    """
    check_hertz("frequency", frequency)
    check_bare(array)
    matrix, scales = _checked(covariance, len(array))
    steering = array.steering(frequency, *_checked_angles(bearings_deg, elevations_deg))
    sizes = np.linalg.norm(matrix, axis=1)
    live = sizes > 1e-3 * np.median(sizes)
    if live.sum() < 3:
        raise InputError("fewer than three sensors share a signal: give the covariance of louder sources")
    fit, rival = _best_fits(matrix[np.ix_(live, live)], steering[live])
    std, gains = np.full((2, len(array)), np.inf), np.ones(len(array), complex)
    std[:, live], spare = fit.uncertainties()
    if spare <= 0:
        raise InputError(
            f"{len(array)} sensors cannot tell the powers of so many sources: list fewer of them"
        )
    gains[live] = fit.gains * scales[live]
    gains[live] *= np.exp(-1j * np.angle(np.sum(fit.gains)))

    warnings, phase_std_deg = [], np.degrees(std[1])
    if (deaf := ~live | (phase_std_deg > max(2 * _ROUGH_DEG, 4 * np.median(phase_std_deg)))).any():
        warnings.append(f"sensor {listed(np.flatnonzero(deaf))} hardly hears the sources: leave it out")
        gains[deaf], std[:, deaf] = 1.0, np.inf
    size = np.exp(np.log(np.abs(gains[~deaf])).mean())
    gains = _shrunk(gains, std[0])
    if np.median(phase_std_deg) > _ROUGH_DEG or fit.residual > 0.25:
        warnings.append(
            f"the sources explain {1 - fit.residual:.0%} of the covariance, and the phases are good to about "
            f"{min(np.median(phase_std_deg), 180):.0f}°: check the directions and the positions, "
            "or average longer"
        )
    if rival is not None and rival.residual < fit.residual * (1 + 8 / np.sqrt(spare)) + 1e-9:
        warnings.append(
            "other phases fit about as well, with other powers: list only the sources that are there"
        )
    phases_deg = array.phases_deg + np.angle(gains, deg=True)
    found = SensorArray(
        array.positions, array.speed, array.gains * np.abs(gains), phases_deg, array.delays_s, array.coupling
    )
    return CovarianceCalibration(
        found,
        fit.powers * size**2,
        std[0] * 20 / np.log(10),
        np.degrees(std[1]),
        fit.residual,
        tuple(warnings),
    )


def _shrunk(gains: Array, log_std: Array) -> Array:
    """Draw the gains' sizes towards their mean, as far as noise explains their scatter (James and Stein)."""
    known = np.isfinite(log_std)
    logs = np.log(np.abs(gains) + 1e-300)
    logs = (logs - logs[known].mean()) * known
    share = max(known.sum() - 3, 0) / (np.sum((logs / (log_std + 1e-15)) ** 2) + 1e-300)
    return np.exp(logs * max(1 - share, 0.0) + 1j * np.angle(gains))


def _checked(covariance: ArrayLike, count: int) -> tuple[Array, Array]:
    """Return the correlation coefficients with a diagonal of 0, and what each sensor was divided by.

    The errors of a sample covariance are then about equal.
    """
    matrix = np.asarray(covariance)
    if matrix.shape != (count, count) or matrix.dtype.kind not in "fciu" or not np.isfinite(matrix).all():
        raise InputError(
            f"the covariance must be {count} rows of {count} finite numbers, one for each sensor"
        )
    matrix = matrix.astype(complex)
    if np.abs(matrix - matrix.conj().T).max() > 1e-4 * np.abs(matrix).max():
        raise InputError("the covariance is not Hermitian: give the mean of x·xᴴ, with both its triangles")
    powers = np.diag(matrix).real
    if not np.all(powers >= 0) or not powers.any():
        powers = np.full(count, np.abs(matrix).max() + 1e-300)  # a correlator that keeps no diagonal
    scales = np.sqrt(np.where(powers > 0, powers, powers.max()))
    return (matrix - np.diag(np.diag(matrix))) / np.outer(scales, scales), scales


def _checked_angles(bearings_deg: ArrayLike, elevations_deg: ArrayLike) -> Array:
    try:
        angles = np.array(np.broadcast_arrays(np.ravel(bearings_deg), np.ravel(elevations_deg)), float)
    except (TypeError, ValueError):
        angles = np.zeros(0)
    if not angles.size or not np.isfinite(angles).all() or np.abs(angles[1]).max() > 90:
        raise InputError(
            "give each source a bearing in degrees, and an elevation from -90 to 90 or one for all"
        )
    return angles


class _Fit:
    """Gains (M,) and powers (K,) for a matrix with no diagonal, from a first guess at the gains."""

    def __init__(self, matrix: Array, steering: Array, gains: Array) -> None:
        self._matrix, self._steering, self.gains = matrix, steering, gains
        self.powers, self.residual = np.zeros(steering.shape[1]), np.inf

    def _sky(self) -> Array:
        sky = self._steering * self.powers @ self._steering.conj().T
        return sky - np.diag(np.diag(sky))

    def solve(self, rounds: int) -> "_Fit":
        for _ in range(rounds):
            self._fit_powers()
            sky, before = self._sky(), self.residual
            for _ in range(4):
                model = sky * self.gains.conj()
                best = np.sum(self._matrix * model.conj(), axis=1) / (
                    np.sum(np.abs(model) ** 2, axis=1) + 1e-300
                )
                self.gains = (self.gains + best) / 2  # a full step overshoots, as all sensors move at once
            misses = self._matrix - sky * np.outer(self.gains, self.gains.conj())
            self.residual = float(np.sum(np.abs(misses) ** 2) / np.sum(np.abs(self._matrix) ** 2))
            if abs(before - self.residual) < 1e-6 * self.residual + 1e-16:
                break
        return self

    def _fit_powers(self) -> None:
        """Non-negative least squares, through a square root of the normal equations."""
        seen = self.gains[:, None] * self._steering
        squares = np.abs(seen) ** 2
        values, vectors = np.linalg.eigh(np.abs(seen.conj().T @ seen) ** 2 - squares.T @ squares)
        roots = np.sqrt(np.maximum(values, 1e-10 * values[-1]) + 1e-300)
        beams = np.sum(seen.conj() * (self._matrix @ seen), axis=0).real
        self.powers = scipy.optimize.nnls(
            roots[:, None] * vectors.T, beams @ vectors / roots, maxiter=100 * len(roots)
        )[0]

    def uncertainties(self) -> tuple[Array, int]:
        """Return those of the gains' logarithms and phases (2, M), and the spare degrees of freedom."""
        count, lit = len(self.gains), self.powers > 0
        first, second = np.triu_indices(count, 1)
        seen = (self.gains[:, None] * self._steering)[:, lit] * np.sqrt(self.powers[lit])
        parts = seen[first] * seen[second].conj()
        model, one, other = parts.sum(axis=1, keepdims=True), np.eye(count)[first], np.eye(count)[second]
        slopes = np.hstack([model * (one + other), 1j * model * (one - other), parts])
        normal, spare = (slopes.conj().T @ slopes).real, 2 * len(first) - slopes.shape[1] + 2
        weights = np.sum(np.abs(model) ** 2 * (one + other), axis=0)
        weights = weights / (weights.sum() + 1e-300)
        for own in (slice(count), slice(count, 2 * count)):
            normal[own, own] += 1e3 * np.trace(normal) * np.outer(weights, weights)  # holds the means
        inverse = np.linalg.inv(normal + (1e-14 * np.trace(normal) + 1e-300) * np.eye(len(normal)))
        # A sample covariance's errors are correlated as Rᵀ⊗R / L. The misses tell L.
        whole = self._matrix + np.eye(count) * max(1.0, -np.linalg.eigvalsh(self._matrix)[0])
        scores = np.zeros(normal.shape)
        for index, slope in enumerate(slopes.T):
            change = np.zeros((count, count), complex)
            change[first, second], change[second, first] = slope, slope.conj()
            scores[index] = ((whole @ change @ whole)[first, second].conj() @ slopes).real / 2
        expected = max(len(first) * whole[0, 0].real ** 2 - np.sum(inverse * scores), 0.1)
        variance = self.residual * np.sum(np.abs(self._matrix) ** 2) / 2 / expected
        variances = variance * np.abs(np.diag(inverse @ scores @ inverse))
        return np.sqrt(variances[: 2 * count]).reshape(2, count), spare


def _best_fits(matrix: Array, steering: Array) -> tuple[_Fit, _Fit | None]:
    """Return the best fit, and the best with clearly other phases.

    The starts take the sensors as nominal, the sources as equal, or each source as the strongest.
    """
    principal = np.linalg.eigh(matrix).eigenvectors[:, -1]
    equal = np.linalg.eigh(matrix * (steering @ steering.conj().T).conj()).eigenvectors[:, -1]
    starts = [np.ones(len(matrix)), equal, *(principal * steering.T.conj())]
    fits = [_Fit(matrix, steering, np.exp(1j * np.angle(gains))).solve(12) for gains in starts]
    fits = sorted(fits, key=lambda fit: fit.residual)[:8]
    best, *others = sorted((fit.solve(400) for fit in fits), key=lambda fit: fit.residual)

    def agreement(fit: _Fit) -> float:
        return float(np.abs(np.mean(np.exp(1j * np.angle(fit.gains * best.gains.conj())))))

    return best, next((fit for fit in others if agreement(fit) < 0.9), None)
