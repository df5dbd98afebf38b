"""The time that tables and arrays keep beside their samples, and the sample rate that follows from it."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...core import InputError
from ...core.aliases import Array
from .raw import Stated

RATE_NAME = re.compile(r"(f_?s|sr|s?rate|f_?samp(le)?|samp(le|ling)?[ _]?(rate|freq(uency)?))(_?hz)?", re.I)
INTERVAL_NAME = re.compile(
    r"(dt|ts|delta[ _]?[tx]|t_?interval|samp(le|ling)[ _]?(interval|period)|(x|wf)?_?inc(rement)?)(_s)?", re.I
)
TIME_NAME = re.compile(r"t|times?|time_?stamps?|zeit|temps|tiempo|sec(onds?)?", re.I)
_FEWEST_STEPS = 8


def is_ramp(values: Array) -> bool:
    """Whether values (n,) only rise or only fall, as a clock or a counter does and no wave."""
    values = values[np.isfinite(values)]
    rises, falls = np.count_nonzero(values[1:] > values[:-1]), np.count_nonzero(values[1:] < values[:-1])
    return bool(min(rises, falls) == 0 and max(rises, falls) >= _FEWEST_STEPS)


def is_counter(values: Array) -> bool:
    return bool(np.isfinite(values).all() and np.all(values % 1 == 0) and np.median(np.diff(values)) == 1)


def rate_of_times(path: Path, times_s: Array) -> float:
    """Return the roundest rate that explains times (n,), which may have been rounded when they were saved."""
    fix = "or give --sample-rate to use the samples as they stand"
    if not (np.isfinite(times_s).all() and is_ramp(times_s) and times_s[-1] > times_s[0]):
        raise InputError(f"the times in {path} do not rise steadily: sort them, save more digits, {fix}")
    elapsed_s, steps_s, index = times_s - times_s[0], np.diff(times_s), np.arange(len(times_s))
    step_s, offset_s = np.polyfit(index, elapsed_s, 1)
    misfit_s = np.abs(elapsed_s - offset_s - step_s * index).max()
    # A fixed number of digits rounds the latest times most coarsely.
    rounding_s = np.median(steps_s[steps_s > 0][-_FEWEST_STEPS:])
    if misfit_s > max(step_s, rounding_s):
        raise InputError(
            f"the times in {path} are not evenly spaced (the longest step follows "
            f"{times_s[steps_s.argmax()]:g} s): resample or split it, {fix}"
        )
    doubt = max(misfit_s / elapsed_s[-1], 1e-11)
    rounded = (float(f"{1 / step_s:.{digits}g}") for digits in range(1, 18))
    return next(rate for rate in rounded if abs(rate * step_s - 1) <= doubt)


def settle_rate(
    path: Path, stated: Stated, named: Mapping[str, float], times_s: Array | None, warnings: list[str]
) -> float:
    """Return the sample rate: the user's, or that of the values `named` in the file, or that of its times.

    The user's comes first, since a name such as `fs` or `time` does not vouch for its unit.
    """
    rates = dict(named)
    if times_s is not None and not rates:
        try:
            rates["its times"] = rate_of_times(path, times_s)
        except InputError:
            if stated.sample_rate is None:
                raise
            warnings.append(f"the times in {path} are uneven, and were not used")
    listed = ", ".join(f"{rate:.10g} Hz by {name}" for name, rate in rates.items())
    if stated.sample_rate is not None:
        if not np.allclose(list(rates.values()), stated.sample_rate, rtol=1e-4, atol=0):
            warnings.append(f"--sample-rate overrides the rate in {path} ({listed})")
        return stated.sample_rate
    if not rates:
        raise InputError(f"{path} does not say its sample rate: give --sample-rate")
    first = next(iter(rates.values()))
    if not np.allclose(list(rates.values()), first, rtol=1e-4, atol=0):
        raise InputError(f"{path} gives several sample rates ({listed}): choose with --sample-rate")
    return first


def named_rate(name: str, value: float) -> float | None:
    """Return the sample rate, if `value` is a rate in Hz or an interval in seconds by its name."""
    if not 0 < value < np.inf:
        return None
    if INTERVAL_NAME.fullmatch(name):
        return float(f"{1 / value:.7g}")  # instruments keep it in single precision
    return value if RATE_NAME.fullmatch(name) else None
