"""Finding channels that a mixer made of others: copies at another gain, or a sum of several.

Each sensor adds noise of its own, so the channels' covariance has full rank. A mixer adds only its rounding.
The least eigenvalue is then that of the rounding, q²/12, and its eigenvector holds the mixer's gains.
"""

from typing import NamedTuple

import numpy as np

from ...core import to_float
from ...core.aliases import Array
from .candidates import SEVERAL, Copies

_SAMPLES, _SAMPLES_EACH = 2048, 8  # in all, and at least for each channel
_MOST_CHANNELS = 64
_DITHERED = 1 / 3  # of q²: triangular dither makes it a quarter
_SINGLE = 1e-12  # of the power: single precision rounds off less
_GAP = 100.0  # to the next eigenvalue. Recordings of real arrays keep under about 16.
_GAP_OF_A_PAIR = 1e4  # where no other sensors show their own noise: a faint rumble is alike on close ones
_LEAST_GAIN = 0.02  # of the largest


class Mixes(NamedTuple):
    """Pairs (original, copy) of `scaled` copies, or else one pair (`SEVERAL`, a `summed` channel)."""

    scaled: Copies = ()
    summed: Copies = ()


def find_mixes(samples: Array, channels: list[int]) -> Mixes:
    """Examine real samples (n, all channels). The result counts places among the `channels`."""
    if not 2 <= len(channels) <= min(_MOST_CHANNELS, len(samples) // _SAMPLES_EACH):
        return Mixes()
    rows = to_float(samples[:: max(len(samples) // _SAMPLES, 1)].T[channels]).astype(float)
    size = np.abs(rows).max()
    if not 0 < size < np.inf:
        return Mixes()
    rows /= size
    values, vectors = np.linalg.eigh(covariance := np.cov(rows))
    if values[-1] < _GAP_OF_A_PAIR * values[0] and values[1] < _GAP * values[0]:
        return Mixes()
    # The least step between two values is q, or more where q is too fine to show.
    steps = np.diff(np.sort(rows, axis=1))
    rounding = max(_DITHERED * steps.min(where=steps > 0, initial=1) ** 2, _SINGLE * values[-1])
    if values[0] > rounding:
        return Mixes()
    is_lone = len(values) > 2 and values[1] > _GAP * max(values[0], _SINGLE * values[-1] / _GAP)
    if scaled := _scaled_copies(covariance, rounding, _GAP if is_lone else _GAP_OF_A_PAIR):
        return Mixes(scaled)
    return Mixes(summed=_summed(vectors[:, 0]) if is_lone else ())


def _scaled_copies(covariance: Array, rounding: float, gap: float) -> Copies:
    """Of two channels, the original is the one whose level is the more usual, or else the first."""
    powers = covariance.diagonal() + 1e-300
    # About the lesser eigenvalue of each pair's own matrix. A copy of the other sign is a reversed channel.
    least = (np.outer(powers, powers) - covariance.clip(0) ** 2) / np.add.outer(powers, powers)
    is_copy = (least < rounding) & (np.minimum.outer(powers, powers) > gap * rounding)
    order = np.abs(np.log(powers) - np.median(np.log(powers))).round(1).argsort(kind="stable")
    originals = order[is_copy[order].argmax(axis=0)]
    return tuple((first, m) for m, first in enumerate(originals.tolist()) if first != m and is_copy[first, m])


def _summed(gains: Array) -> Copies:
    """A small array without noise has such `gains` too, but as a finite difference, whose signs alternate."""
    least = _LEAST_GAIN * np.abs(gains).max()
    fewer, more = sorted((np.flatnonzero(gains > least), np.flatnonzero(gains < -least)), key=len)
    return ((SEVERAL, int(fewer[0])),) if len(fewer) == 1 < len(more) else ()
