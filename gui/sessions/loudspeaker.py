"""Playing one signal on the default output, at a level and a rate that suit it."""

import math
import threading
from collections.abc import Iterable, Iterator
from fractions import Fraction

import numpy as np

from ...core import DeviceError, InputError, StreamInfo
from ...core.aliases import Array

_LOWEST_RATE_HZ = 200.0
_PEAK = 0.5
_PIECE_S = 0.1
_FILTER_REACH = 10  # of `resample_poly`'s filter, in samples at the lower of the two rates


def check_audible(info: StreamInfo) -> None:
    if info.is_iq:
        raise InputError("IQ samples are not sound: save the track, and demodulate that file")
    if info.sample_rate < _LOWEST_RATE_HZ:
        raise InputError("this recording is below hearing: save the track, and play that file faster")


def play(pieces: Iterable[Array], rate_hz: float, silence: threading.Event) -> None:
    """Play pieces (n,) until they end or `silence` is set. The loudest so far sets the gain."""
    try:
        import sounddevice
    except OSError:
        raise DeviceError(
            "playing needs PortAudio: install it ('sudo apt install libportaudio2'), or save the track"
        ) from None
    peak = np.finfo(float).tiny
    try:
        with sounddevice.OutputStream(channels=1, dtype="float32", latency="high") as stream:
            for piece in resampled(pieces, rate_hz, stream.samplerate):
                if silence.is_set():
                    return
                peak = max(peak, np.abs(piece).max(initial=0.0))
                stream.write((piece / peak * _PEAK).astype(np.float32))
    except sounddevice.PortAudioError as error:
        raise DeviceError(f"no loudspeaker answers ({error}): connect one, or save the track") from None


def resampled(pieces: Iterable[Array], from_hz: float, to_hz: float) -> Iterator[Array]:
    """Yield short pieces of the signal at another rate, with no seam between them."""
    from scipy.signal import resample_poly

    ratio = Fraction(to_hz / from_hz).limit_denominator(1000)
    up, down = ratio.numerator, ratio.denominator
    # Both are multiples of `down`, so that every cut falls on a sample at either rate.
    margin = down * math.ceil(_FILTER_REACH / min(up, down))
    step = down * math.ceil(_PIECE_S * from_hz / down)
    held, skip = np.zeros(margin), margin * up // down
    for piece in pieces:
        held = np.concatenate([held, piece])
        while len(held) >= step + 2 * margin:
            yield resample_poly(held[: step + 2 * margin], up, down)[skip:-skip]
            held = held[step:]
    yield resample_poly(held, up, down)[skip:]
