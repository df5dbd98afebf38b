"""What the receivers make of a strong signal elsewhere in a radio band: the spurs.

Such a spur is coherent between the antennas, and often fits a plane wave from somewhere else. But it is a
known function of the samples x, so it can be predicted:

- Unequal I and Q paths add the image c·x*, at the mirror frequency. Each receiver has its own c.
- Overload adds intermodulation, c·x|x|². Its part 2c·x·mean|x|² only changes the gain of a weak signal.
- Overload of I and Q, each by itself, adds the harmonic c·x*³/|x|².

There is no end of higher harmonics, but they are weaker than that one. And if the converter clips the share q
of a signal's samples, none has more than about q/10 of that signal's power.
"""

import numpy as np

from ...core.aliases import Array
from ..signals.clipping import clipped_samples
from ..signals.onsets import noise_floor
from ..signals.stft import hann, squared, stft

SPUR_GAIN = 0.1
"""The most that a spur has of the power of the signal that causes it."""
_IMAGE_GAIN = 0.01
_FRAMES, _FEWEST_BINS = 64, 32
_ABOVE_FLOOR = 4.0  # standard deviations
_CLEAR = 7.0  # for each sensor. Chance gives 1, and overlapping cells double that
_SKIRT, _POOLED = 2, 15  # bins


def without_images(rows: Array, power: Array) -> Array:
    """Return IQ samples (M, n) less each receiver's image, which may lie on top of a real signal.

    Independent signals at f and -f have no product on average, so c = Σ X(f) X(-f) / Σ (|X(f)|² + |X(-f)|²).
    `power` is that of the samples' `Spectrogram`. If they show no image, the same samples come back.
    """
    size, (floor, faintest) = len(power), _floor(rows, power)
    excess, mirror = power - floor, -np.arange(size)
    is_covered = np.minimum(excess, _IMAGE_GAIN * excess[mirror]) > faintest
    is_covered[size // 2 - _SKIRT : size // 2 + _SKIRT + 1] = False  # an offset is its own mirror
    if not (floor and is_covered.any()):
        return rows
    spectra, bins = stft(_loudest_stretch(rows, size), hann(size)), is_covered.nonzero()[0] - size // 2
    own, mirrored = (spectra[..., each].reshape(len(rows), -1).astype(complex) for each in (bins, -bins))
    products = own * mirrored
    means = products.mean(axis=1)
    shares = means / (np.mean(squared(own) + squared(mirrored), axis=1) + 1e-30)
    # Hotelling's test. Chance errs along the real signal's own wave, and that does no harm.
    is_clear = np.vdot(means, np.linalg.lstsq(np.cov(products), means)[0]).real * own.shape[1] > _CLEAR * len(
        rows
    )
    if not is_clear or squared(shares).mean() > 2 * _IMAGE_GAIN:
        return rows
    return (rows.T - shares.astype(np.complex64) * rows.T.conj()).T


def _floor(rows: Array, power: Array) -> tuple[float, float]:
    """Return the noise's power in a bin, and the least excess that is heard. Too few samples give 0."""
    size = len(power)
    if size < _FEWEST_BINS or rows.shape[1] < 4 * size:
        return 0.0, 0.0
    floor = float(noise_floor(power, 0.5))
    return floor, _ABOVE_FLOOR * floor * (size / rows.size) ** 0.5


def spur_bins(rows: Array, power: Array) -> Array:
    """Return which bins (size,) are spurs, for IQ samples (M, n) whose `Spectrogram` has this `power`."""
    size, spurs = len(power), np.zeros(len(power), bool)
    floor, faintest = _floor(rows, power)
    if not floor:
        return spurs
    excess, mirror = power - floor, -np.arange(size)
    is_heard = excess > faintest
    may_have_image = np.any(is_heard & (excess < _IMAGE_GAIN * excess[mirror]))
    is_beside = _pooled(excess > SPUR_GAIN * excess.max(), _POOLED) > 0
    may_have_products = excess.sum() > size * floor and np.any(is_heard & ~is_beside)
    if not (may_have_image or may_have_products):
        return spurs
    samples = _loudest_stretch(rows, size)
    heard = _Regression(stft(samples, taper := hann(size)))
    if may_have_image:
        spurs |= heard.explained(heard.spectra.take(mirror, axis=2).conj(), _IMAGE_GAIN)
    if may_have_products:
        levels = squared(samples) + np.float32(1e-30)
        product = samples * (levels / levels.mean(axis=1, keepdims=True) - 2)
        spurs |= heard.explained(stft(product, taper), SPUR_GAIN, is_common=True)
        is_harmonic = heard.explained(stft(samples.conj() ** 3 / levels, taper), SPUR_GAIN, is_common=True)
        bound = max(np.max(excess * is_harmonic), SPUR_GAIN * _clipped_share(samples, levels) * excess.max())
        spurs |= is_harmonic | is_heard & (excess < bound)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(power * spurs, _SKIRT), 2 * _SKIRT + 1)
    return power <= around.max(axis=1)


class _Regression:
    """Regresses each bin of `spectra` (M, L, size), which are in the FFT's order, on a prediction of it."""

    def __init__(self, spectra: Array) -> None:
        self.spectra, self._totals = spectra, np.fft.fftshift(squared(spectra).sum(axis=(0, 1)))
        self._noise = float(np.median(self._totals))

    def explained(self, predicted: Array, most_gain: float, is_common: bool = False) -> Array:
        """Return which bins, by rising frequency, hold mostly a weak multiple of what is `predicted`.

        Each sensor has its own coefficient, unless it `is_common`. That tells a spur from a carrier which
        happens to have its frequency.
        """
        totals, noise, axes = self._totals, self._noise, (0, 1) if is_common else (1,)
        norms, products = (
            np.fft.fftshift(each.sum(axis=axes).reshape(-1, len(totals)), axes=1)
            for each in (squared(predicted) + np.float32(1e-30), self.spectra * predicted.conj())
        )
        fitted = (squared(products).astype(float) / norms).sum(axis=0)
        needed, found = (totals - noise) / 2, np.zeros(len(totals), bool)
        for width in (1, _POOLED):  # a wide spur may be too faint to show in any one bin
            degrees = width * len(products)
            by_chance = (degrees + 7 * degrees**0.5 + 7) * noise / self.spectra[..., 0].size
            found |= _pooled(fitted, width) > np.maximum(_pooled(needed, width), by_chance)
        # What follows the prediction as closely as the strongest signal does is a part of that signal.
        gains = totals / norms.sum(axis=0, dtype=float)
        is_weak = fitted * gains < most_gain * min(gains[totals.argmax()], 1) * totals
        return found & is_weak & (fitted > needed - noise / 2)


def _clipped_share(samples: Array, levels: Array) -> float:
    """Return the share of the loud values of I and Q that lie on an extreme, for the worst sensor."""
    counts = np.count_nonzero(clipped_samples(samples.view(np.float32)), axis=1)
    loud = 2 * levels.sum(axis=1) ** 2 / np.vecdot(levels, levels).clip(1e-30)
    return float(np.max(counts / (loud + 1)).clip(max=1))


def _pooled(values: Array, width: int) -> Array:
    return np.convolve(values, np.ones(width), "same")


def _loudest_stretch(rows: Array, size: int) -> Array:
    """Return some frames' samples, with a mean square of about 1."""
    length, stride = min((_FRAMES + 1) * size // 2, rows.shape[1]), size // 8
    sums = np.convolve(squared(rows[0, ::stride]), np.ones(-(-length // stride)), "valid")
    scale = np.float32((sums.max() * stride / length + 1e-30) ** -0.5)
    return np.multiply(rows[:, stride * int(sums.argmax()) :][:, :length], scale, order="C")
