"""Each source's power, and where in frequency it lies, for any number of sources."""

import numpy as np

from ...core.aliases import Array
from ..model.problem import Band
from ..signals.covariance import hermitian

_RIDGE = 0.003  # shares a bin evenly among waves that look alike in it
_SIGNIFICANT = 4.0
_LOUDEST_SHARE = 0.2  # of a bin, which chance does not give a wave
_SMOOTHING = 9
_OCCUPIED = (0.05, 0.95)
_COMPACT = 2.0  # the aperture in wavelengths under which diffuse noise resembles a wave


def source_spectra(band: Band, directions: Array) -> tuple[Array, Array, Array]:
    """Return each wave's power, and the middle and the width in Hz of the band that holds 90 % of it, (K,).

    At each frequency Σ p a aᴴ + σ²I is fitted to the covariance by least squares with p ≥ 0, which allows
    more waves than sensors (Ottersten, Stoica and Roy, 1998).
    """
    (roots, rms, *_), (_, sensors, frames), count = band.roots, band.snapshots.shape, len(directions)
    waves = np.conj(band.manifold.steering(band.frequencies_hz, directions).swapaxes(1, 2), order="C")
    beams, pairs = (waves @ roots).view(float), sensors * (sensors - 1)
    heard = (np.vecdot(beams, beams) / frames - sensors) / pairs
    gram, scales = (np.abs(waves @ hermitian(waves)) ** 2 - sensors) / pairs, (rms / rms.max()) ** 2
    diffuse = _diffuse_shares(band, waves, heard, gram)
    # Where waves look alike, a bin far louder than all that is surely one wave's own is not that wave's.
    surely = scales @ np.maximum(heard - (gram * (1 - np.eye(count)) * heard[:, None]).max(axis=2), 1e-9)
    ridges = np.maximum(scales[:, None] / surely, 1)
    if band.occupancy:  # but a transmitter that is nowhere the loudest lies under another
        loudest = heard.argmax(axis=1)[heard.max(axis=1) > _LOUDEST_SHARE]
        ridges[np.ix_(band.occupancy.channels.owners < 0, np.bincount(loudest, minlength=count) == 0)] = 1
    # A bin that one wave fits almost exactly can tell that one from waves that are only like it.
    ridges *= (np.clip(0.1 * (1 - heard.max(axis=1)), 1e-5, _RIDGE) / ridges.min(axis=1))[:, None]
    gram, unshrunk = gram + ridges[:, None] * np.eye(count), np.minimum(1 + ridges, 2)
    unbiased = shares = _solved(gram, heard) * unshrunk
    for _ in range(min(count - 1, 3)):  # active-set steps
        if shares.min() >= 0:
            break
        active = shares > 0
        reduced = np.where(active[:, :, None] & active[:, None], gram, np.eye(count))
        shares = _solved(reduced, heard * active) * unshrunk
    shares = np.maximum(shares, 0)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)

    scores = (
        shares
        * np.sqrt(pairs * band.snapshot_count)
        / np.maximum(1 - shares.sum(axis=1, keepdims=True), 1e-3)
    )
    padded = np.arange(-(_SMOOTHING // 2) - 1, len(rms) + _SMOOTHING // 2)
    sums = np.minimum(scores, _SIGNIFICANT).take(padded, axis=0, mode="clip").cumsum(axis=0)
    around = (sums[_SMOOTHING:] - sums[:-_SMOOTHING]) / _SMOOTHING
    # A small array hears a rumble in every beam. That is no wave's, unless the data tell the two apart.
    own = np.clip(2 - 2 * diffuse / (shares + 1e-9), 0.003, 1)
    shares, unbiased = shares * own, unbiased * own
    spectra = (
        scales[:, None] * shares * (((scores > _SIGNIFICANT) | (around > _SIGNIFICANT / 2)) + 1e-3) + 1e-300
    )
    powers = np.maximum(spectra.sum(axis=0), scales @ unbiased if count < sensors else 0) * rms.max() ** 2
    # The array's error hands each wave a little of the others' bins, which must not widen its band.
    spectra *= spectra / spectra.sum(axis=1, keepdims=True)
    spectra *= np.clip(1 - diffuse / (shares + 1e-9), 0.03, 1) ** 2 / own
    summed = np.cumsum(spectra + 1e-300, axis=0)
    low_hz, high_hz = (
        band.frequencies_hz[np.argmax(summed >= share * summed[-1], axis=0)] for share in _OCCUPIED
    )
    return powers, (low_hz + high_hz) / 2, np.maximum(high_hz - low_hz, band.bin_hz)


def _solved(gram: Array, sides: Array) -> Array:
    """Return gram⁻¹·sides, (F, K). Most windows have one source, which is not worth F calls to LAPACK."""
    return sides / gram[..., 0] if sides.shape[1] == 1 else np.linalg.solve(gram, sides[..., None])[..., 0]


def _diffuse_shares(band: Band, waves: Array, heard: Array, gram: Array) -> Array:
    """Return the most that diffuse noise would take of each wave's share (F, K), if it joined the fit.

    It is coherent over a fraction of a wavelength, so a small array hears a rumble in every beam.
    """
    array, sensors, taken = band.array, len(band.array), np.zeros_like(heard)
    bins = slice(np.count_nonzero(band.frequencies_hz * array.aperture_m < _COMPACT * array.speed))
    waves, roots, pairs = waves[bins], band.roots.data[bins].view(float), sensors * (sensors - 1)
    field = band.manifold.diffuse_coherence(band.frequencies_hz[bins])
    field -= np.eye(sensors)
    # On real views, since a complex product would copy the field as complex.
    parts = np.ascontiguousarray(waves.swapaxes(1, 2)).view(float)
    squares = np.einsum("fmn,fmn->fn", field @ parts, parts)
    overlaps = (squares[:, ::2] + squares[:, 1::2]) / pairs
    alike = _solved(gram[bins] + 1e-5 * np.eye(heard.shape[1]), overlaps)
    total = np.einsum("fmn,fmn->f", field @ roots, roots) / (pairs * band.snapshots.shape[2])
    # The larger ridge leaves a bin to the waves where they can mimic the field, as two can on a pair.
    distinct = np.einsum("fmn,fmn->f", field, field) / pairs - np.vecdot(overlaps, alike) + 2e-4
    level = np.maximum(total - np.vecdot(alike, heard[bins]), 0) / distinct
    taken[bins] = alike * level[:, None] * (1 + _SIGNIFICANT / np.sqrt(band.snapshot_count))
    return taken
