"""Reading a walk's samples, at a rate no higher than it needs."""

from dataclasses import dataclass

import numpy as np
import scipy  # loads scipy.signal, which is slow to import, on first use

from ...core import InputError, Source, channel_health, to_float
from ...core.aliases import Array
from ...core.stream import sample_span
from ..measurement.wording import listed

MOST_VALUES = 2**26 + 2**25
"""The most samples, over all sensors, that are read of one walk."""
_ENOUGH_RATE = 22050.0  # above 11 kHz a microphone's housing matters more than its position


@dataclass(frozen=True)
class Samples:
    """The live channels' samples.

    Attributes
    ----------
    rows : (live, n) in single precision, each divided by its entry in `scales`. Gaps are silence.
    live : (M,) a mask over the channels that were asked for
    """

    rows: Array
    scales: Array
    sample_rate: float
    start_s: float
    live: Array
    warnings: tuple[str, ...]


def read_samples(
    source: Source, channels: tuple[int, ...], start_s: float | None, end_s: float | None, top_hz: float
) -> Samples:
    """Read these channels, keeping at least the frequencies up to `top_hz`."""
    rate, warnings = source.info.sample_rate, list(source.warnings)
    start, end = sample_span(source.info, start_s, end_s)
    most, length = MOST_VALUES // len(channels), 0
    rows = np.zeros((len(channels), most if end is None else min(end - start, most)), np.float32)
    for block in source.blocks(start, start + rows.shape[1]):
        length = block.end - start
        rows[:, block.start - start : length] = to_float(block.samples[:, list(channels)]).T
    if length == most:
        warnings.append(f"only {most / rate:.0f} s are used: choose them with --start")
    if length < 2:
        raise InputError(f"{source.name} holds no samples there: choose an earlier start")
    rows = rows[:, :length]
    names = np.array(channels)
    if len(broken := names[~np.isfinite(rows).all(axis=1)]):
        raise InputError(f"channel {broken[0]} holds NaN or infinity: skip that part with --start and --end")
    health, sensors = channel_health(rows.T), np.arange(len(channels))
    if not np.isfinite(health.levels_db).any():
        raise InputError(f"{source.name} is silent: check the device, and record the walk again")
    if health.dead:
        warnings.append(f"channel {listed(names[list(health.dead)])} is dead and is left out of the profile")
    for first, copy in health.duplicated:
        warnings.append(f"channel {names[copy]} duplicates channel {names[first]} and is left out")
    if health.clipped:
        warnings.append(f"channel {listed(names[list(health.clipped)])} is clipped, which spoils its gain")
    live = ~np.isin(sensors, [*health.dead, *(copy for _, copy in health.duplicated)])
    scales = 10 ** (health.levels_db[live] / 20)
    kept, rate = decimated(rows[live], scales, rate, top_hz)
    start_s = start / source.info.sample_rate
    return Samples(kept, scales, rate, start_s, live, tuple(warnings))


def decimated(rows: Array, scales: Array, sample_rate: float, top_hz: float) -> tuple[Array, float]:
    """Return rows (M, n) without their means and divided by `scales`, and their new rate."""
    factor = max(int(sample_rate // max(_ENOUGH_RATE, 2.5 * top_hz)), 1)
    kept = [
        scipy.signal.resample_poly((row - row.mean()) / scale, 1, factor) for row, scale in zip(rows, scales)
    ]
    return np.array(kept, np.float32), sample_rate / factor
