"""From one window of samples to its sources: STFT, calibration and the estimator."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from ...core import Profile, StreamInfo, channel_health, to_float
from ...core.aliases import Array
from ...core.spare_core import alongside
from ..auto.neighbours import REMEMBERED_WINDOWS
from ..detection.spurs import spur_bins, without_images
from ..estimation.channel_faults import ChannelFaults
from ..estimation.request import Request
from ..likelihood.bin_selection import resolving_power
from ..model.estimate import Estimate, empty_estimate
from ..model.problem import Band, prominence
from ..signals import stft
from ..signals.dropouts import without_clicks
from ..signals.windowing import Window
from ..signals.zoom import Zoom
from .ambisonic_balance import Levels, ambisonic_levels
from .beam_power import Panorama, beam_power, decibels, panorama_bearings_deg, sound_field
from .dc_offset import without_offsets
from .ignoring import IgnoringEstimator
from .radio_band import RadioWindow, has_channels
from .settings import EDGE_BINS, Plan

_MODEST = 2.0**-30, 2.0**30  # mean squares that single precision holds without scaling
_Spectra = TypeVar("_Spectra", bound=tuple[Array, ...])


class Findings(NamedTuple):
    """What one window held.

    Attributes
    ----------
    warnings : those beside the estimate's own
    panorama : if one was asked for
    ignored : how many sources were fitted but not reported
    unexplained : the coherence, weighed by power, if there was no source
    levels : of Ambisonics, if there was a source
    """

    estimate: Estimate
    warnings: tuple[str, ...]
    panorama: Panorama | None
    ignored: int
    unexplained: float
    levels: Levels | None


class WindowAnalyser:
    """Analyses one stream's windows, in order.

    Attributes
    ----------
    memory_samples : no window that starts more than this before another has any effect on that one
    """

    def __init__(
        self, info: StreamInfo, profile: Profile, plan: Plan, request: Request, panorama: bool
    ) -> None:
        self.info, self.profile, self.plan, self._request = info, profile, plan, request
        self._panorama = panorama
        self._bins_hz = stft.bin_frequencies_hz(info, plan.fft_size)
        low_hz, high_hz = plan.band_hz or (np.inf, np.inf)
        self._inside = (self._bins_hz >= low_hz) & (self._bins_hz <= high_hz)
        self._lowest = lowest = int(self._inside.argmax())
        bins = range(lowest, lowest + np.count_nonzero(self._inside))
        is_narrow = info.is_iq and not panorama and Zoom.suits(plan.fft_size, bins)
        self._spectrogram = (
            Zoom(plan.fft_size, bins) if is_narrow else stft.Spectrogram(plan.fft_size, info.is_iq, bins)
        )
        reach_hz, tuned_hz = 2 * info.sample_rate / plan.fft_size, info.centre_frequency_hz or 0.0
        first_hz, last_hz = plan.band_hz or (plan.frequency_hz or 0.0,) * 2
        self._holds_centre = (
            info.is_iq and tuned_hz > 0 and first_hz - reach_hz < tuned_hz < last_hz + reach_hz
        )
        self._faults = ChannelFaults(profile, request)
        self._estimators: dict[int, IgnoringEstimator] = {}  # by the end of the last window of each
        step = plan.hop_samples
        self._period = -(-plan.window_samples // step) * step  # between windows that do not overlap
        # A window hears the candidates of those before it, which each stood on the noise floor of as many.
        self.memory_samples = (2 * REMEMBERED_WINDOWS + 1) * self._period - 1

    def _estimator(self, window: Window, request: Request) -> IgnoringEstimator:
        """Return the estimator that remembers the latest window that shares no sample with this one.

        An overlapping window repeats the same noise, which would pass for the confirmation of a source.
        So each run of back-to-back windows has a memory of its own.
        """
        end = window.start + len(window.samples)
        oldest = window.start - REMEMBERED_WINDOWS * self.plan.window_samples
        kept = {
            at: one for at, one in self._estimators.items() if oldest <= at < end and one.request is request
        }
        before = max((at for at in kept if at <= window.start), default=None)
        kept[end] = IgnoringEstimator(request, self.plan.ignore_deg) if before is None else kept.pop(before)
        self._estimators = kept
        return kept[end]

    def analyse(self, window: Window) -> Findings:
        rows, peak = self._sensor_rows(window)
        left_out, warnings = window.condition.left_out, []
        request = self._faults.request_without(left_out)
        estimator = self._estimator(window, request)
        alive = np.delete(rows, left_out, axis=0) if left_out else rows
        if self._holds_centre:
            alive = without_offsets(alive, request.sensors, self.info.centre_frequency_hz or 0.0)
        if not self.info.is_iq:
            alive = without_clicks(alive, self.plan.fft_size)
        number, radio = window.start // self._period, None
        if self.info.is_iq and self.plan.band_hz and has_channels(request, self.plan.frames(alive.shape[1])):
            radio, power = self._radio_window(alive, request, peak, number)
            band = radio.occupied()
        else:
            band, power = self.band(alive, request, peak, number)
        if self.info.is_iq and band.peaks is not None and self._has_centre_spike(band):
            warnings.append(
                "there is a spike at the centre frequency: if it is the receivers' own offset, its bearing "
                "means nothing, so keep it out with --band or --frequency"
            )
        if not self.info.is_iq and self._is_mostly_below(power):
            warnings.append(
                f"most of the power lies below {self._bins_hz[EDGE_BINS]:.4g} Hz, the lowest that frames of "
                f"{self.plan.fft_size} samples can use: give a lower --band and a longer --window"
            )
        unexplained = 0.0
        panorama = None
        if self._panorama:
            whole = radio.averaged() if radio else band
            _ = whole.roots  # before two threads would both work them out
            panorama = alongside(self._panorama_of, rows, peak, whole, power)
        if self.info.is_iq or (rows[:, 0] != rows[:, -1]).any() or np.ptp(rows, axis=1).any():
            fitted = estimator.fit(band)
            if (
                request.sources != 0
                and not len(fitted.bearings_deg)
                and (band.snapshots[:, 0, 0].all() or band.snapshots.any(axis=(1, 2)).all())
            ):
                unexplained = _mean_coherence(band)
        else:
            fitted = empty_estimate(self.plan.method)
        estimate, count = estimator.reported(fitted), len(fitted.bearings_deg)
        if peak != 1:
            estimate = replace(estimate, powers=estimate.powers * peak**2)
        ignored, levels = count - len(estimate.bearings_deg), ambisonic_levels(band) if count else None
        return Findings(
            estimate, tuple(warnings), panorama() if panorama else None, ignored, unexplained, levels
        )

    def _panorama_of(self, rows: Array, peak: float, band: Band, power: Array) -> Panorama:
        levels_db = channel_health(rows.T).levels_db + 20 * np.log10(peak)
        beam_db, spectrum_db = decibels(beam_power(band) * peak**2), decibels(power * peak**2)
        bearings_deg = panorama_bearings_deg(band.space)
        return Panorama(bearings_deg, beam_db, self._bins_hz, spectrum_db, levels_db, sound_field(band, peak))

    def _has_centre_spike(self, band: Band) -> bool:
        offsets_hz = np.abs(band.frequencies_hz[band.lines] - (self.info.centre_frequency_hz or 0.0))
        return bool(np.any(offsets_hz < 0.05 * self.info.sample_rate / self.plan.fft_size))

    def _is_mostly_below(self, power: Array) -> bool:
        """Whether the bins under a band that reaches down to them hold most of what the array resolves."""
        if self.plan.band_hz is None or self.plan.band_hz[0] > self._bins_hz[EDGE_BINS]:
            return False
        resolved = power[1:] * resolving_power(self._request.manifold, self._bins_hz[1:])
        resolved[0] *= max(1 - power[0] / (4 * power[1] + 1e-300), 0)  # what an offset leaks in is no sound
        return bool(resolved[: EDGE_BINS - 1].sum() > resolved.sum() / 2)

    def _sensor_rows(self, window: Window) -> tuple[Array, float]:
        """Return the sensors' samples (M, n) in single precision, and the full-scale size of their unit."""
        samples, channels = np.ascontiguousarray(window.samples), self.profile.channels
        if tuple(channels) != tuple(range(samples.shape[1])):
            samples = samples.take(channels, axis=1)
        rows, single = to_float(samples).T, np.complex64 if self.info.is_iq else np.float32
        if (
            samples.dtype.kind == "i"
            or _MODEST[0] < float(np.vdot(samples, samples).real) / rows.size < _MODEST[1]
        ):
            return rows.astype(single, copy=False), 1.0
        peak = float(np.abs(rows).max())
        if not np.isfinite(peak):
            raise self._faults.not_finite(rows.T, window.start, self.info.sample_rate)
        unit = 2.0 ** np.ceil(np.log2(peak)) if peak > 1e-300 else 1.0
        return (rows / unit).astype(single), float(unit)

    def band(self, rows: Array, request: Request, unit: float = 1.0, number: int = 0) -> tuple[Band, Array]:
        """Return the calibrated snapshots, and every bin's power if a band or a panorama needs it."""
        plan, power, peaks, bins, width_hz = self.plan, np.zeros(0), None, None, 0.0
        if plan.band_hz is not None or self._panorama:
            rows, (snapshots, power) = self._transformed(rows, self._spectrogram.of)
        if plan.band_hz is None:
            assert plan.frequency_hz is not None
            snapshots, frequency_hz, width_hz = stft.tone_snapshots(
                rows, self.info, plan.fft_size, plan.frequency_hz
            )
            frequencies_hz = np.array([frequency_hz])
            snapshots = request.sensors.calibrated(snapshots[None], frequencies_hz)
        else:
            bins, frequencies_hz, peaks = self._used_bins(rows, snapshots, power)
            snapshots = request.sensors.calibrated_bins(snapshots, bins - self._lowest, frequencies_hz)
        band = Band(
            snapshots,
            frequencies_hz,
            request.manifold,
            plan.sources,
            overlapped=True,
            peaks=peaks,
            lone_bin_hz=width_hz,
            unit=unit,
            number=number,
            bins=bins,
        )
        return band, power

    def _radio_window(
        self, rows: Array, request: Request, unit: float, number: int
    ) -> tuple[RadioWindow, Array]:
        rows, (snapshots, power, covariances) = self._transformed(rows, self._spectrogram.with_covariances)
        bins, frequencies_hz, peaks = self._used_bins(rows, snapshots, power)
        levels = prominence(np.sqrt(power[bins])) if len(bins) else frequencies_hz
        bins, bin_hz = bins - self._lowest, self.info.sample_rate / self.plan.fft_size
        return RadioWindow(
            snapshots, bins, covariances[bins], frequencies_hz, peaks, levels, bin_hz, request, unit, number
        ), power

    def _transformed(self, rows: Array, transform: Callable[[Array], _Spectra]) -> tuple[Array, _Spectra]:
        """Return the samples and their spectra, which show if a radio's images must be taken out first."""
        spectra = transform(rows)
        if not (self.info.is_iq and self.plan.band_hz) or (clean := without_images(rows, spectra[1])) is rows:
            return rows, spectra
        return clean, transform(clean)

    def _used_bins(self, rows: Array, snapshots: Array, power: Array) -> tuple[Array, Array, Array]:
        """Return the numbers of the band's bins that are no leakage or spur, their frequencies and peaks."""
        is_used = self._inside & stft.own_bins(power, self.info.is_iq)
        bins = (is_used & ~spur_bins(rows, power) if self.info.is_iq else is_used).nonzero()[0]
        peaks = stft.spectral_peaks(power) & self._inside
        lines = snapshots[peaks.nonzero()[0] - self._lowest]
        frequencies_hz = stft.centroid_frequencies_hz(lines, power, peaks, self._bins_hz)
        return bins, frequencies_hz[bins], peaks[bins]


def _mean_coherence(band: Band) -> float:
    if not len(band.frequencies_hz):
        return 0.0
    return float(np.average(band.coherence, weights=(band.roots.rms / band.roots.rms.max()) ** 2))
