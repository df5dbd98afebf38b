"""The noise behind the waves: each sensor's own, plus a diffuse field.

At each frequency its covariance is σ²(diag(d) + β·Γ). Γ is sin(kr)/(kr) for noise from all directions
or J₀(kr) for noise from the horizon (Cron and Sherman, 1962). β and Γ maximise the likelihood of
what the waves leave. d is shared by all frequencies.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import j0

from ..core import SensorArray
from ..core.aliases import Array
from .fitting import WHITE, WaveFitter
from .jit import kernel

_RATIOS = np.concatenate([[0.0], np.geomspace(0.1, 1000, 14)])  # the values of β that are tried
_UNEQUAL, _QUIETEST = 1.25, 0.3  # of the typical sensor's noise
_LEAST_WEIGHT = 0.05


@dataclass(frozen=True, eq=False)
class Weighed:
    """A `fitter` on whitened data, in which frequency f has the noise power `noise[f]` per value.

    `costs` (F,) is what the waves left when the noise was fitted. `unknown` (F,) marks noise that
    is more coherent than the most diffuse field that is tried.
    """

    fitter: WaveFitter
    noise: Array
    costs: Array
    unknown: Array


class Background:
    """Whitens and weighs the data of `plain`, which is worth `snapshots` independent ones.

    `tones` (F,) marks the frequencies that hold one.
    """

    def __init__(self, plain: WaveFitter, snapshots: float, tones: Array | None = None) -> None:
        self.plain, self.snapshots = plain, snapshots
        self.tones = np.zeros(len(plain.data), bool) if tones is None else tones
        self._fields = _diffuse_fields(plain.array, plain.frequencies_hz)
        self._fields[:, self.tones] = np.eye(len(plain.array))  # or a tone could pass for a diffuse field
        self._sensor_noise = np.ones(len(plain.array))

    def behind(self, directions: Array) -> Weighed:
        """Fit the noise that waves from `directions` leave, and return the fitter that suits it.

        Each frequency weighs SNR / (1 + SNR) over its noise power, as in the stochastic likelihood.
        """
        plain, count = self.plain, len(directions)
        bins, sensors, _ = plain.data.shape
        leads_s = np.ascontiguousarray(plain.array.leads_s(directions, plain.range_m))
        for _ in range(2):
            whitener, whitened, left, gains, rungs, by_sensor = _fit_fields(
                plain.data, leads_s, plain.frequencies_hz, self._fields, self._sensor_noise, _RATIOS
            )
            if not self._update_sensor_noise(by_sensor):
                break
        unknown = (rungs == len(_RATIOS) - 1) & (whitener[:, -1, -1] > 0.3)
        # By chance, white noise gains less than 1 at each frequency.
        white = self.snapshots * gains.sum() < bins + 3 * np.sqrt(bins) + 2
        unequal = self._sensor_noise.max() > 1
        if white:
            whitener = np.tile(np.diag(self._sensor_noise**-0.5), (bins, 1, 1)) if unequal else WHITE
            whitened = plain.data * self._sensor_noise[:, None] ** -0.5 if unequal else plain.data
        parts = whitened.reshape(bins, -1).view(float)
        total = np.einsum("fn,fn->f", parts, parts)
        residual = np.maximum(left[:, 0 if white else 1], 1e-12 * total)
        freedom = max(sensors - count, 0.5)
        noise = residual / (freedom * self.snapshots)
        explained = (total - residual) / (noise * self.snapshots) - (count - 1)
        weights = np.maximum(1 - 1 / np.maximum(explained, 1.0), _LEAST_WEIGHT)
        # A noise power from few values is sometimes far too small.
        typical = np.sort(residual / total)[bins // 2] * total / residual
        weights = weights / (1 + 2 * np.maximum(typical - 1, 0) / (2 + (freedom * self.snapshots / 4) ** 2))
        data = whitened * np.sqrt(weights / noise)[:, None, None]
        fitter = WaveFitter(data, plain.frequencies_hz, plain.array, plain.range_m, whitener)
        return Weighed(fitter, weights, left[:, 0 if white else 1] * weights / noise, unknown)

    def _update_sensor_noise(self, by_sensor: Array) -> bool:
        """Give each sensor its own noise power if they clearly differ. Say if that changed much."""
        ratios = by_sensor * self._sensor_noise
        ratios /= max(np.sort(ratios)[len(ratios) // 2], 1e-300)
        values = len(self.plain.data) * self.snapshots
        chance = max(1 + 8 / np.sqrt(values) + 8 / values, _UNEQUAL)
        if ratios.max() < chance and self._sensor_noise.min() == self._sensor_noise.max():
            return False
        # A sensor that seems very quiet may lie in a null between waves that are still to be found.
        fresh = np.clip(ratios, _QUIETEST, 1e6) if values >= 50 else np.where(ratios > chance, ratios, 1.0)
        fresh = fresh if ratios.max() > chance else np.ones(len(ratios))
        changed = np.abs(np.log(fresh / self._sensor_noise)).max() > 0.2
        self._sensor_noise = fresh if changed else self._sensor_noise
        return bool(changed)


@lru_cache(maxsize=16)
def _spacings_m(array: SensorArray) -> tuple[Array, Array]:
    """Return the distinct distances, and the index of each pair's in space and in the horizon, (2, M, M)."""
    level_m = array.distances_m
    if array.shape == "volume":
        level_m = np.linalg.norm(array.positions[:, None, :2] - array.positions[:, :2], axis=-1)
    shares = np.round(np.stack([array.distances_m, level_m]) / array.aperture_m, 9)
    distinct, index = np.unique(shares, return_inverse=True)
    return distinct * array.aperture_m, index.reshape(shares.shape)


def _diffuse_fields(array: SensorArray, frequencies_hz: Array) -> Array:
    """Return both kinds of Γ, (2, F, M, M)."""
    distances_m, index = _spacings_m(array)
    phases = np.maximum(np.outer(2 * np.pi / array.speed * frequencies_hz, distances_m), 1e-9)
    return np.stack([(np.sin(phases) / phases).take(index[0], axis=1), j0(phases).take(index[1], axis=1)])


def room_whitener(array: SensorArray, frequencies_hz: Array, ratio: float) -> Array:
    """Return the whitener (F, M, M) for I + ratio · sin(kr)/(kr)."""
    distances_m, index = _spacings_m(array)
    return _whiteners(
        np.sinc(np.outer(2 / array.speed * frequencies_hz, distances_m)).take(index[0], axis=1), ratio
    )


@kernel
def _whiteners(fields: Array, ratio: float) -> Array:
    size = fields.shape[1]
    whitener, ones, identity, root = (
        np.empty_like(fields),
        np.ones(size),
        np.eye(size),
        np.empty((size, size)),
    )
    for f in range(len(fields)):
        _whiten(fields[f], ratio, ones, identity, root, whitener[f])
    return whitener


@kernel
def _whiten(field: Array, ratio: float, diagonal: Array, rows: Array, root: Array, out: Array) -> float:
    """Factor Q = diag + ratio·field as root·rootᵀ, write root⁻¹·rows to `out`, and return log det Q."""
    log_determinant, product = 0.0, 1.0
    for m in range(len(diagonal)):
        for j in range(rows.shape[1]):
            out[m, j] = rows[m, j]
        pivot = diagonal[m] + ratio
        for n in range(m if ratio > 0 else 0):
            value = ratio * field[m, n]
            for j in range(n):
                value -= root[m, j] * root[n, j]
            root[m, n] = value = value * root[n, n]
            pivot -= value * value
            for j in range(rows.shape[1]):
                out[m, j] -= value * out[n, j]
        pivot = max(pivot, 0.1)
        root[m, m] = inverse = 1 / np.sqrt(pivot)  # the diagonal is kept inverted
        for j in range(rows.shape[1]):
            out[m, j] *= inverse
        product *= pivot
        if product > 1e100:
            log_determinant, product = log_determinant + np.log(product), 1.0
    return log_determinant + np.log(product)


@kernel
def _project_out(rows: Array, count: int, overlaps: Array) -> tuple[float, float]:
    """Take the first `count` columns out of the others, in place (Gram-Schmidt).

    Returns log det AᴴA and the power that is left.
    """
    sensors, width = rows.shape
    log_determinant = left = 0.0
    for k in range(count):
        for j in range(k, width):
            overlaps[j] = 0.0
        for m in range(sensors):
            factor = rows[m, k].conjugate()
            for j in range(k, width):
                overlaps[j] += factor * rows[m, j]
        norm = max(overlaps[k].real, 1e-18)
        log_determinant += np.log(norm)
        for m in range(sensors):
            factor = complex(rows[m, k].real / norm, rows[m, k].imag / norm)
            for j in range(k + 1, width):
                rows[m, j] -= factor * overlaps[j]
            rows[m, k] = factor * np.sqrt(norm)
    for m in range(sensors):
        for j in range(count, width):
            left += rows[m, j].real ** 2 + rows[m, j].imag ** 2
    return log_determinant, max(left, 1e-300)


@kernel
def _fit_fields(
    data: Array, leads_s: Array, frequencies_hz: Array, fields: Array, diagonal: Array, ratios: Array
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """Climb to each frequency's best β and Γ from the last frequency's.

    The restricted log-likelihood per snapshot is -(M - K) log(residual) - log det Q - log det AᴴQ⁻¹A.
    Returns the whitener, the whitened data, the residual without and with the field (F, 2), the
    likelihood that the field gains (F,), the index of β (F,), and each sensor's share of the residual (M,).
    """
    bins, sensors, rank = data.shape
    count = leads_s.shape[1]
    whitener, whitened = np.empty((bins, sensors, sensors)), np.empty((bins, sensors, rank), np.complex128)
    left, gains, by_sensor, room = np.empty((bins, 2)), np.empty(bins), np.zeros(sensors), np.zeros(sensors)
    rows, work = (
        np.empty((sensors, count + rank), np.complex128),
        np.empty((sensors, count + rank), np.complex128),
    )
    row_parts, work_parts = rows.view(np.float64), work.view(np.float64)
    root, identity, overlaps = (
        np.empty((sensors, sensors)),
        np.eye(sensors),
        np.empty(count + rank, np.complex128),
    )
    tried, rungs = np.empty((2, len(ratios))), np.empty(bins)
    kind = rung = 0
    for f in range(bins):
        for m in range(sensors):
            for k in range(count):
                phase = 2 * np.pi * frequencies_hz[f] * leads_s[m, k]
                rows[m, k] = complex(np.cos(phase), np.sin(phase))
            for t in range(rank):
                rows[m, count + t] = data[f, m, t]
        tried[:] = np.inf
        start_kind, start_rung, least, moved = kind, max(rung, 1), np.inf, True
        while moved and sensors - count > (1 if least < np.inf else -1):
            moved = False
            for step in range(5):  # white, here, one up, one down, the other kind
                side = start_kind if step < 4 else 1 - start_kind
                place = 0 if step == 0 else min(start_rung + (step == 2) - (step == 3), len(ratios) - 1)
                side = side if place else 0
                if tried[side, place] < np.inf or (step and sensors - count < 2) or (step == 2 and not rung):
                    continue
                value = _whiten(fields[side, f], ratios[place], diagonal, row_parts, root, work_parts)
                log_gram, residual = _project_out(work, count, overlaps)
                tried[side, place] = value = value + log_gram + (sensors - count) * np.log(residual)
                if value < least:
                    least, left[f, 1], kind, rung, moved = value, residual, side, place, place > 0
                left[f, 0] = residual if step == 0 else left[f, 0]
                for m in range(sensors if step == 0 else 0):
                    room[m] += 1.0
                    for j in range(count + rank):
                        power = work[m, j].real ** 2 + work[m, j].imag ** 2
                        room[m] -= power if j < count else 0.0
                        by_sensor[m] += 0.0 if j < count else power / residual
            start_kind, start_rung = kind, max(rung, 1)
        gains[f], rungs[f] = tried[0, 0] - least, rung
        _whiten(fields[kind, f], ratios[rung], diagonal, identity, root, whitener[f])
        for m in range(sensors):
            for t in range(rank):
                real = imag = 0.0
                for n in range(m + 1):
                    real += whitener[f, m, n] * data[f, n, t].real
                    imag += whitener[f, m, n] * data[f, n, t].imag
                whitened[f, m, t] = complex(real, imag)
    for m in range(sensors):
        by_sensor[m] /= max(room[m], 0.05 * bins)
    return whitener, whitened, left, gains, rungs, by_sensor
