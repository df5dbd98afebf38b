"""Telling sources from the other waves that a fit finds: echoes, and one source split in two."""

import math
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np
import scipy.fft

from ...core import SensorArray
from ...core.aliases import Array
from ..geometry.direction_grid import advances_and_slopes_s
from ..kernels.jit import kernel, short_loops
from ..likelihood.dml import hermitian
from ..likelihood.noise_model import NoiseModel
from ..snapshots.stft import BIN_SPREAD, leakage_share
from .glrt import Arrivals, settle

_FEWEST_FRAMES = 6
_FEWEST_BINS = 12
_ECHO_COHERENCE = 0.3
_ECHO_POWER = 10 ** (-4.5 / 10)  # in the open, a coherent arrival stronger than this is reported
_ROOM_EVIDENCE = 0.2  # in a room, of the strongest source's
LEAST_CONTRAST, _WARY_CONTRAST, _DRIVES = 0.45, 0.6, 0.2
_TONE_EVIDENCE = (15.0, 100.0)  # in a bin that is known to hold a tone, and in any other
_LEAST_LEAK = 2e-4
_SIDE_LOBE, _SMEAR_BEAMS = 10 ** (-15 / 10), 8
_BROADEST = 0.12
_FARTHEST_MOVE = 0.35  # radians between the two halves of a moving source


@dataclass(frozen=True, eq=False)
class MultipathRejector:
    """Sifts the arrivals in `noise_model.plain`.

    Attributes
    ----------
    frames : the same data in time order, (F, M, L), if that is known
    bin_hz : the spacing of the STFT's bins; 0 if each frequency is exact
    wary : ask more of a source, since sounds come and go around it
    """

    noise_model: NoiseModel
    frames: Array | None
    bin_hz: float = 0.0
    wary: bool = False

    def sources(self, arrivals: Arrivals, wanted: int = 0) -> tuple[Arrivals, Array, float]:
        """Return a fit without the false waves, and which of its waves are sources: `wanted`, if not 0.

        Also returns how wide, in radians, the broadest source in a room seemed.
        """
        if not len(arrivals.directions):
            return arrivals, np.zeros(0, bool), 0.0
        is_band = len(arrivals.worth) >= _FEWEST_BINS and arrivals.snapshots >= _FEWEST_FRAMES
        in_room = is_band and arrivals.in_room
        width = 0.0
        while len(arrivals.directions) > max(wanted, 1):
            false = self.split(arrivals)
            if false is None and in_room:
                false = self._room_echo(arrivals)
            if false is None:
                false = self._leaked(arrivals) if self.bin_hz else None
            if false is None:
                break
            width = max(width, _width(arrivals, false)) if in_room else 0.0
            arrivals = settle(self.noise_model, np.delete(arrivals.directions, false, axis=0))
        keep = np.ones(len(arrivals.directions), bool)
        if len(keep) > 1 and arrivals.snapshots < _FEWEST_FRAMES:
            keep &= ~_smeared(arrivals)
        if len(keep) > 1 and is_band and not in_room:
            keep &= ~self._open_echoes(arrivals)
        if is_band and (in_room or self.wary or len(arrivals.whitened_data.fitter.whitener)):
            # A faint wave in a diffuse field is a patch of that field, unless it is what drives the field.
            least = np.full(len(keep), _WARY_CONTRAST if self.wary else LEAST_CONTRAST)
            least[0] *= self.wary or arrivals.followed < _DRIVES
            keep &= contrast(arrivals, self.noise_model.tones) > least
        if wanted == len(keep):
            keep[:] = True
        elif wanted:
            ranks = np.lexsort((-arrivals.evidence.sum(axis=0), ~keep))
            keep = np.isin(np.arange(len(keep)), ranks[:wanted])
        return arrivals, keep, width

    def _coherence(self, arrivals: Arrivals, first: int, second: int) -> tuple[float, float]:
        """Return how coherent two waves' signals are beyond chance, 0..1, with `first` how much later."""
        fit, frequencies_hz = arrivals.fit, self.noise_model.plain.frequencies_hz
        noise = fit.costs / (fit.residual.shape[1] - len(fit.directions))
        cross = np.vecdot(fit.amplitudes[:, second], fit.amplitudes[:, first])
        cross -= noise * fit.inverse_gram[:, first, second]
        weights = np.sqrt(arrivals.signal_share[:, first] * arrivals.signal_share[:, second]) + 1e-9
        step_hz = max(
            self.bin_hz or np.median(np.abs(np.diff(frequencies_hz))), np.ptp(frequencies_hz) / 2**15
        )
        places = np.rint((frequencies_hz - frequencies_hz.min()) / max(step_hz, 1e-300)).astype(int)
        spectrum = np.zeros(scipy.fft.next_fast_len(3 * int(places.max()) + 3), complex)
        spectrum[places] = weights * cross / np.sqrt(fit.powers[:, first] * fit.powers[:, second] + 1e-300)
        total = weights @ weights
        chance = 2 * np.sqrt(total / self.noise_model.snapshots)
        correlation = np.abs(scipy.fft.ifft(spectrum, norm="forward"))
        delay_s = ((correlation.argmax() / len(spectrum) + 0.5) % 1 - 0.5) / max(step_hz, 1e-300)
        return float((correlation.max() - chance) / total), float(delay_s)

    def _room_echo(self, arrivals: Arrivals) -> int | None:
        """Return the wave that is most clearly an echo: a copy of another, or faint beside it."""
        evidence = arrivals.evidence
        totals = evidence.sum(axis=0) + 1e-9
        # A tone is faint over a whole band, but no other wave is heard in its bins.
        shared = evidence.T @ evidence
        alone = shared.diagonal() > 3 * (shared.sum(axis=1) - shared.diagonal())
        doubts = np.where(alone, 0.0, _ROOM_EVIDENCE * totals.max() / totals)
        array = self.noise_model.plain.array
        for first, second in combinations(range(len(totals)), 2):
            coherence, delay_s = self._coherence(arrivals, first, second)
            # The direct sound comes first, and is usually also the first to be found.
            is_later = delay_s > array.aperture_m / array.speed / 4 and totals[second] > totals[first] / 2
            echo = first if is_later else second
            doubts[echo] = max(doubts[echo], coherence / _ECHO_COHERENCE)
        return int(doubts.argmax()) if doubts.max() > 1 else None

    def _open_echoes(self, arrivals: Arrivals) -> Array:
        """Return which waves are weak copies of another."""
        echoes = np.zeros(len(arrivals.directions), bool)
        for weaker, stronger in zip(*(arrivals.relative_powers < _ECHO_POWER).nonzero()):
            echoes[weaker] |= self._coherence(arrivals, weaker, stronger)[0] > _ECHO_COHERENCE
        return echoes

    def _leaked(self, arrivals: Arrivals) -> int | None:
        """Return a wave that explains no more than the others leave, as a bin holds many frequencies."""
        fit, plain = arrivals.fit, self.noise_model.plain
        advances_s = advances_and_slopes_s(plain.array, fit.directions, plain.range_m)[0]
        levels = _above_leakage(
            advances_s,
            self.bin_hz,
            fit.steering,
            fit.powers,
            fit.own_gains * arrivals.signal_share,
            arrivals.evidence,
        )
        faintest = int(levels.argmin())
        return faintest if levels[faintest] < math.log(3.0) else None

    def split(self, arrivals: Arrivals) -> int | None:
        """Return the weaker half of a source that motion, noise or a bin's width spread over two waves."""
        plain, directions = self.noise_model.plain, arrivals.directions
        array, evidence = plain.array, arrivals.evidence + 1e-12
        totals = evidence.sum(axis=0)
        frequencies_hz, strengths = (plain.frequencies_hz @ evidence / totals).tolist(), totals.tolist()
        seen, pairs = _seen(array, directions).tolist(), []
        for weaker, stronger in permutations(range(len(seen)), 2):
            apart = math.dist(seen[weaker], seen[stronger])
            if (
                strengths[weaker] < strengths[stronger]
                and apart < 1.5 * array.beam_width_rad(frequencies_hz[weaker])
                and (apart < _FARTHEST_MOVE or arrivals.relative_powers[weaker, stronger] < 0.1)
            ):
                pairs.append((apart, weaker, stronger))
        variances = arrivals.covariances().trace(axis1=1, axis2=2) if pairs else np.zeros(0)
        for apart, weaker, stronger in sorted(pairs):
            spread = BIN_SPREAD * self.bin_hz / frequencies_hz[weaker] * math.hypot(*seen[stronger])
            unsure = np.sqrt(variances[weaker] + variances[stronger])
            if apart < max(4 * spread, unsure) or self._moves(arrivals, weaker, stronger):
                return weaker
        return None

    def _moves(self, arrivals: Arrivals, first: int, second: int) -> bool:
        """Whether two waves' difference is their sum times a ramp in time, as for one moving source."""
        if self.frames is None or self.frames.shape[2] < _FEWEST_FRAMES:
            return False
        fit = self.noise_model.plain.at(arrivals.directions)
        frames = self.frames / np.sqrt(
            np.mean(np.abs(self.frames.astype(complex)) ** 2, axis=(1, 2), keepdims=True)
        )
        mixes = np.zeros((2, len(arrivals.directions)))
        mixes[:, first], mixes[:, second] = 1, (1, -1)
        signals = mixes @ fit.inverse_gram @ hermitian(fit.steering) @ frames
        noise = np.sum((mixes @ fit.inverse_gram) * mixes, axis=2).real
        noise *= fit.costs[:, None] / (self.noise_model.snapshots * (frames.shape[1] - len(mixes.T))) + 1e-14
        weights = (
            np.minimum(arrivals.signal_share[:, first] + arrivals.signal_share[:, second], 1.0) / noise[:, 1]
        )
        total, difference = signals[:, 0], signals[:, 1]
        heard, pulled = weights @ np.abs(total) ** 2, weights @ (difference * total.conj()).real
        ramp = np.arange(len(heard)) - np.arange(len(heard)) @ heard / heard.sum()
        excess = weights @ (np.sum(np.abs(difference) ** 2, axis=1) - noise[:, 1] * len(ramp))
        excess -= pulled.sum() ** 2 / heard.sum()
        moved = (ramp @ pulled) ** 2 / (ramp**2 @ heard)
        return bool(
            moved > 0.4 * excess and moved > 5 * weights @ noise[:, 1] / max(np.count_nonzero(weights), 1)
        )


@kernel
def _above_leakage(
    advances_s: Array, bin_hz: float, steering: Array, powers: Array, gains: Array, evidence: Array
) -> Array:
    """Return the log of each wave's gain over what all waves leak, (K,), averaged by its evidence."""
    short_loops()
    bins, sensors, count = steering.shape
    leaks, levels, totals = np.zeros(count), np.zeros(count), np.zeros(count)
    for k in range(count):
        mean_s = square_s2 = 0.0
        for m in range(sensors):
            mean_s += advances_s[m, k] / sensors
            square_s2 += advances_s[m, k] * advances_s[m, k] / sensors
        leaks[k] = leakage_share(bin_hz, max(square_s2 - mean_s * mean_s, 0.0))
        leaks[k] += _LEAST_LEAK
    for f in range(bins):
        leaked = 1e-300
        for m in range(sensors):
            for k in range(count):
                leaked += leaks[k] * powers[f, k] * (steering[f, m, k] * steering[f, m, k].conjugate()).real
        for k in range(count):
            levels[k] += (evidence[f, k] + 1e-12) * (np.log(gains[f, k] + 1e-300) - np.log(leaked))
            totals[k] += evidence[f, k] + 1e-12
    for k in range(count):
        levels[k] /= totals[k]
    return levels


def _seen(array: SensorArray, vectors: Array) -> Array:
    """Return the components of vectors (K, 3) that the array can measure."""
    return vectors if array.shape == "volume" else vectors @ array.axes[: 2 - array.is_line].T


def _width(arrivals: Arrivals, part: int) -> float:
    """Return how broad a source is of which wave `part` is a piece: at least a beam, or else 0."""
    fitter, weights = arrivals.whitened_data.fitter, arrivals.evidence[:, part] + 1e-12
    apart = np.linalg.norm(_seen(fitter.array, arrivals.directions - arrivals.directions[part]), axis=1)
    beam_width = fitter.array.beam_width_rad(weights @ fitter.frequencies_hz / weights.sum())
    nearest = float(np.sort(apart)[1])
    return max(nearest, min(float(beam_width), _BROADEST / 2)) if nearest < _BROADEST else 0.0


def _smeared(arrivals: Arrivals) -> Array:
    """Return which waves are faint side lobes of a wave whose front is not quite plane.

    A few snapshots cannot show that they are coherent with it. But a bent front leaves more than one
    side lobe, so the residual is also raised all around.
    """
    fitter, directions = arrivals.whitened_data.fitter, arrivals.directions
    beam_width = fitter.array.beam_width_rad(fitter.frequencies_hz.mean())
    beams = np.linalg.norm(directions[:, None] - directions, axis=2) / beam_width
    faint = np.any((arrivals.relative_powers < _SIDE_LOBE) & (beams < _SMEAR_BEAMS / 2), axis=1)
    residual = fitter.shares(arrivals.fit).mean(axis=0) if faint.any() else np.zeros(0)
    for index in np.flatnonzero(faint):
        near = np.linalg.norm(fitter.grid.directions - directions[index], axis=1) < _SMEAR_BEAMS * beam_width
        faint[index] = near.mean() < 0.5 and residual[near].mean() > 3 * np.median(residual[~near]) / np.log(
            2
        )
    return faint


def contrast(arrivals: Arrivals, tones: Array) -> Array:
    """Return the share of each wave's beam that is not noise, (K,), where it is heard.

    Bins are weighted by their neighbours, since a bin's own evidence would favour its own luck.
    """
    evidence, signal_share = arrivals.evidence, arrivals.signal_share
    weights = np.sqrt(evidence[:-2]) + np.sqrt(evidence[2:]) + 0.5
    best_tone = np.max(signal_share * (evidence > np.where(tones, *_TONE_EVIDENCE)[:, None]), axis=0)
    return np.maximum(np.sum(weights * signal_share[1:-1], axis=0) / weights.sum(axis=0), best_tone)
