"""Refining the candidate places of a gated sound, and weighing them against each other.

A candidate's likelihood has two parts. The envelopes must coincide once its delays are taken out, with each
sensor's gain and phase left free. Those phases must then be near zero, as far as noise and an array that is
a little wrong allow. Aliases differ only in the first part.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from ...core.aliases import Array
from ..kernels.jit import filler, helper, kernel, short_loops
from ..kernels.linalg import solve_gram
from ..manifold.base import Manifold
from ..manifold.free_field import FreeField, phasor
from .excerpt import Excerpt, power_of

_PHASE_ERROR_RAD, _POSITION_ERROR = 0.07, 0.002  # of a usual sensor; the second as a share of the aperture
_LONGEST_STEP = 0.7


class Fit(NamedTuple):
    """K candidates, which one Gauss-Newton step took from `starts` to `places`. All fields have K rows.

    Attributes
    ----------
    inverse_gram : (K, D, D) the covariance of their coordinates, if each phase has a variance of 1
    spectra : (K, M, F) gated and weighted, with the waves from `starts` taken out
    radians_per_s, spread : the angular frequency at which the phases were measured; its relative variance
    turned : by how many radians the step turned a phase at most
    energy, beam_energy : the weighted energy of the sensors, and of the wave that they share
    misfit : what is left with each sensor's gain and phase free
    noise, cells : what noise alone would leave at one sensor, and how many independent values there are
    clearness : the signal's mean share of those
    phase_variance : what the misfit, taken for noise, gives one sensor's phase
    off : the sum of the squared phases that are left
    """

    starts: Array
    places: Array
    inverse_gram: Array
    spectra: Array
    radians_per_s: Array
    spread: Array
    turned: Array
    energy: Array
    beam_energy: Array
    misfit: Array
    noise: Array
    cells: Array
    clearness: Array
    phase_variance: Array
    off: Array


def spare_phases(manifold: Manifold) -> int:
    """Return how many phases are left to test a wave with."""
    return max(len(manifold) - 1 - manifold.space.dims, 0)


def width_rad(radians_per_s: Any, manifold: Manifold) -> Any:
    """Return the array's aperture as a phase, or that of bare sensors with as narrow a beam."""
    return 2 * math.pi / manifold.beam_width_rad(radians_per_s / (2 * math.pi))


def usual_variance(radians_per_s: Any, manifold: Manifold, error: float = _POSITION_ERROR) -> Any:
    """Return the variance that an array's own error gives a phase."""
    return _PHASE_ERROR_RAD**2 + (error * width_rad(radians_per_s, manifold)) ** 2


def stepped(head: Excerpt, manifold: FreeField, places: Array, leads_s: Array, gates: Array) -> Fit:
    """Fit waves from `places` to the samples in their `gates` (K, F). `leads_s` come with their slopes."""
    signals = fft.ifft(head.advanced(leads_s[:, 0]), overwrite_x=True)
    signals *= gates[:, None]
    spectra = fft.fft(signals, overwrite_x=True)
    measures, errors = measured(head, spectra, gates)
    inverse, steps = _gauss_newton(leads_s, measures[0], errors, width_rad(measures.item(0), manifold))
    moved = manifold.space.move(places, steps)
    # A step ends at the horizon or at end-fire, so it may fall short.
    turned = (manifold.leads_s(moved).T - leads_s[:, 0]) * measures[0, :, None]
    return fit_of(places, moved, inverse, spectra, measures, errors, turned)


def measured(head: Excerpt, spectra: Array, gates: Array) -> tuple[Array, Array]:
    """Weight aligned `spectra` (K, M, F) in place. Return `Fit`'s last 11 fields, and the phases (K, M)."""
    widths = np.vecdot(gates, gates).astype(float) + 1e-6
    return _measures(spectra, head.frequencies_hz, widths, *_weighting(spectra[0], head.gains, widths[0]))


def fit_of(
    starts: Array,
    places: Array,
    inverse: Array,
    spectra: Array,
    measures: Array,
    errors: Array,
    turned: Array,
) -> Fit:
    """Complete what was `measured`, after a step that `turned` (K, M) the phases."""
    _fill_step(errors, np.ascontiguousarray(turned), measures[2], measures[10])
    return Fit(starts, places, inverse, spectra, *measures)


@filler
def _fill_step(errors: Array, turned: Array, largest: Array, off: Array) -> None:
    short_loops()
    count, sensors = errors.shape
    for k in range(count):
        mean = squares = off[k] = 0.0
        for m in range(sensors):
            mean += turned[k, m] / sensors
        for m in range(sensors):
            squares += (turned[k, m] - mean) ** 2
            off[k] += (errors[k, m] - turned[k, m] + mean) ** 2
        largest[k] = math.sqrt(squares * 2 / sensors)


@kernel
def _gauss_newton(leads_s: Array, radians_per_s: Array, errors: Array, width: float) -> tuple[Array, Array]:
    """Return the inverse Gram matrices (K, D, D) of the phases' slopes, and the steps (K, D)."""
    short_loops()
    count, dims, sensors = len(leads_s), leads_s.shape[1] - 1, leads_s.shape[2]
    inverse, steps, gram = np.zeros((count, dims, dims)), np.zeros((count, dims)), np.zeros((dims, dims))
    for k in range(count):
        slopes, length = leads_s[k, 1:], 0.0
        for d in range(dims):
            for e in range(dims):
                first = second = product = 0.0
                for m in range(sensors):
                    first, second = first + slopes[d, m], second + slopes[e, m]
                    product += slopes[d, m] * slopes[e, m]
                gram[d, e] = (product - first * second / sensors) * radians_per_s[k] ** 2
            gram[d, d], inverse[k, d, d] = gram[d, d] + 1e-9 * width * width, 1.0
        solve_gram(gram, inverse[k], 0.0)
        for d in range(dims):
            for e in range(dims):
                for m in range(sensors):
                    steps[k, d] += inverse[k, d, e] * slopes[e, m] * errors[k, m] * radians_per_s[k]
            length += steps[k, d] ** 2
        for d in range(dims):
            steps[k, d] *= _LONGEST_STEP / max(math.sqrt(length), _LONGEST_STEP)
    return inverse, steps


@kernel
def _measures(
    spectra: Array,
    frequencies_hz: Array,
    widths: Array,
    roots: Array,
    noise_share: float,
    cells_share: float,
    clearness: float,
) -> tuple[Array, Array]:
    short_loops()
    count, sensors, bins = spectra.shape
    values, errors = np.zeros((11, count)), np.zeros((count, sensors))
    beam, phased = np.zeros(bins, np.complex128), np.zeros(bins, np.complex128)
    for k in range(count):
        energy = beam_energy = first = second = phased_energy = 1e-30
        fitted = mean = 0.0
        for f in range(bins):
            total, angular = 0j, abs(2 * math.pi * frequencies_hz[f])
            for m in range(sensors):
                spectra[k, m, f] *= roots[f]
                total, energy = total + spectra[k, m, f], energy + power_of(spectra[k, m, f])
            power, beam[f], phased[f] = power_of(total), total * angular, 0
            beam_energy, first = beam_energy + power, first + power * angular
            second += power * angular * angular
        for m in range(sensors):
            product = _inner(beam, spectra[k, m]) + 1e-100
            errors[k, m], back = math.atan2(product.imag, product.real), product.conjugate() / abs(product)
            mean += errors[k, m] / sensors
            for f in range(bins):
                phased[f] += back * spectra[k, m, f]
        for f in range(bins):
            phased_energy += power_of(phased[f])
        for m in range(sensors):  # what free gains fit
            fitted += power_of(_inner(phased, spectra[k, m])) / phased_energy
            errors[k, m] -= mean
        misfit, noise = max(energy - fitted, 1e-6 * energy), noise_share * widths[k]
        cells = max(cells_share * widths[k], 1.0)
        share = (misfit + noise / cells) / ((cells * (1 - 1 / sensors) + (1.5 / sensors - 0.5)) * energy)
        values[0, k], values[1, k] = second / first, second / first * beam_energy / first - 1
        values[3, k], values[4, k], values[5, k] = energy, beam_energy / sensors, misfit
        values[6, k], values[7, k], values[8, k] = noise, cells, clearness
        values[9, k] = share * (0.5 + share * cells / (2 * sensors))
    return values, errors


@helper
def _inner(first: Array, second: Array) -> complex:
    total = 0j
    for f in range(len(first)):
        total += first[f].conjugate() * second[f]
    return total


@kernel
def _weighting(spectra: Array, gains: Array, width: float) -> tuple[Array, float, float, float]:
    """Return the roots (F,) of the ML weights M·S / (N·(N + M·S)) of `spectra` (M, F), gated to this `width`.

    N is the noise, plus a share of the signal S: that is how echoes and a wrong array look (Knapp and Carter
    1976). `Fit.noise` and `cells` for each sample of a gate follow, and `clearness`.
    """
    short_loops()
    sensors, bins = spectra.shape
    reach, work = min(round(bins / max(width, 1.0)), bins // 4), np.zeros((4, bins))
    values, noise, signal, coarse, beam = work[0], work[1], work[2], work[3], np.zeros(bins, np.complex128)
    for f in range(bins):
        values[f] = gains[f] * gains[f]
    smooth(values, reach // 2, noise)
    unfitted = noises = fitted = 0.0
    total = beam_energy = 1e-30
    for f in range(bins):
        power, noise[f] = 0.0, (noise[f] + 1e-3) * width / bins
        for m in range(sensors):
            power, beam[f] = power + power_of(spectra[m, f]), beam[f] + spectra[m, f]
        values[f], unfitted, noises = power / (noise[f] * sensors), unfitted + power, noises + noise[f]
        beam_energy += power_of(beam[f])
    smooth(values, reach, signal)
    smooth(values, min(6 * reach, bins // 3), coarse)  # a weak skirt shows only on average
    for f in range(bins):
        skirt = min(max(coarse[f] - (1 + 2 / math.sqrt(6 * sensors)), 1e-3), 1.0)
        signal[f] = max(signal[f] - (1 + 2 / math.sqrt(sensors)), skirt) * noise[f]
        total += signal[f]
    for m in range(sensors):
        fitted += power_of(_inner(beam, spectra[m])) / beam_energy
    echo = min(max((unfitted - fitted) / (sensors - 1) - 2 * noises, 0.0) / total, 0.2)
    shares = squares = passed = 0.0
    for f in range(bins):
        disturbance = noise[f] + echo * (signal[f] + 0.03 * total / bins)
        share = signal[f] / (disturbance / sensors + signal[f]) * min(10 * gains[f] * gains[f], 1.0) + 1e-12
        shares, squares, passed = (
            shares + share,
            squares + share * share,
            passed + share / disturbance * noise[f],
        )
        values[f] = math.sqrt(share / disturbance)
    return values, passed / width, 1.15 * shares * shares / (squares * bins), squares / shares


@helper
def smooth(values: Array, reach: int, out: Array) -> None:
    """Average over a Hann window of 2 · `reach` + 1 values. A sliding DFT does so at any width alike."""
    angle = 2 * math.pi / (2 * reach + 1)
    turn, edge = phasor(-angle), phasor(angle * reach)
    plain, turned = 0.0, 0j
    for f in range(-reach, len(values)):
        new = values[f + reach] if f + reach < len(values) else 0.0
        old = values[f - reach - 1] if f > reach else 0.0
        plain, turned = plain + new - old, turned * turn + (new - old) * edge
        if f >= 0:
            out[f] = max(plain + turned.real, 0.0) / (2 * reach + 1) if reach else values[f]


def costs(fit: Fit, manifold: Manifold) -> Array:
    """Return the negative log-likelihoods (K - 1,) of all candidates but the last, less the lowest.

    Both parts are Student's t, since neither the misfit's scale nor the array's error is known.
    """
    # A gate on noise alone has little misfit, so gates are compared at one energy.
    misfit, cells = fit.misfit[:-1] * (fit.energy[:-1].max() / fit.energy[:-1]), fit.cells[0]
    freedom, best = (len(manifold) - 1) * (cells - 0.5) + 1, misfit.argmin()
    variance = fit.phase_variance[best] + usual_variance(fit.radians_per_s[best], manifold)
    nats = freedom * np.log1p(
        (misfit - misfit[best]) * fit.clearness[0] / (misfit[best] + fit.noise[0] / cells)
    )
    nats += (4 + max(spare_phases(manifold), 1)) / 2 * np.log1p(fit.off[:-1] / (4 * variance))
    return nats - nats.min()
