"""Many independent problems at once.

The request is checked and the data calibrated once. A method may also have `_solve_many`, a bare form
of itself for a straight line: (snapshots (M, L) with a peak of 1, manifold, count) → (sines, evidence).
Everything around that is then done for a whole chunk of problems together.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import InputError, SensorArray
from ..core.aliases import Array
from .directions import line_std_deg
from .estimation import calibrated, estimate, estimate_narrowband
from .manifold import Manifold, manifold_for
from .narrowband import may_alias
from .request import Request, checked_data, checked_frequencies
from .result import Estimate, Evidence
from .uncertainty import line_statistics

_CHUNK_ELEMENTS = 2**16  # stays in the processor's cache
_SUSPECT_COHERENCE = 0.9


def estimate_many(
    stack: ArrayLike,
    array: SensorArray,
    frequency: ArrayLike,
    method: str = "auto",
    sources: int | None = None,
    *,
    range_m: float | None = None,
    **options: Any,
) -> Sequence[Estimate]:
    """Return what `estimate` gives for each of B sets of snapshots, (B, M, L) or (B, F, M, L)."""
    request = Request.checked(array, method, sources, range_m, options)
    frequencies_hz = checked_frequencies(frequency)
    data = _checked_stack(stack, frequencies_hz.shape, len(array))
    if frequencies_hz.ndim or not len(data):
        return [
            estimate(item, array, frequency, method, sources, range_m=range_m, **options) for item in data
        ]
    request.check_snapshots(array, data.shape[-1])
    frequency_hz, size = frequencies_hz.item(), max(_CHUNK_ELEMENTS // data[0].size, 1)
    results: list[Estimate] = []
    for first in range(0, len(data), size):
        ideal, chunk = calibrated(array, data[first : first + size], frequencies_hz)
        manifold = manifold_for(ideal, frequency_hz, request.range_m)
        if request.method._solve_many and request.sources and not request.options and manifold.is_plain_line:
            quick = _solve_together(chunk, manifold, request)
        else:
            quick = [None] * len(chunk)
        results += [
            result or estimate_narrowband(chunk[index], ideal, frequency_hz, request)
            for index, result in enumerate(quick)
        ]
    return results


def _checked_stack(stack: ArrayLike, leading: tuple[int, ...], sensors: int) -> Array:
    """Return complex data (B, *leading, M, L), or raise `estimate`'s error for the first bad set."""
    try:
        data = np.asarray(stack)
    except ValueError:
        raise InputError("the sets of snapshots differ in shape: call estimate on each") from None
    if data.ndim != 3 + len(leading):
        raise InputError(
            f"the stack has shape {data.shape}: give (B, M, L), or (B, F, M, L) for F frequencies"
        )
    if not len(data):
        return data
    checked_data(data[0], "snapshots", leading, sensors)
    finite = np.isfinite(data).all(axis=tuple(range(1, data.ndim)))
    if not finite.all():
        index = int(np.argmin(finite))
        checked_data(data[index], f"snapshots of set {index}", leading, sensors)
    return data if data.dtype.kind == "c" else data.astype(complex)


@lru_cache(maxsize=48)
def _unambiguous_sine(manifold: Manifold) -> float:
    """Return a size of sine below which no other direction comes near to looking the same to a line."""
    if not may_alias(manifold):
        return np.inf
    step = manifold.beam_width / 16
    shifts = np.arange(4 * step, 2 + 4 * step, step)
    coherence = np.abs(np.exp(1j * np.outer(shifts, manifold.wavenumbers)).mean(axis=1))
    past_main_lobe = np.logical_or.accumulate(coherence < _SUSPECT_COHERENCE) | (shifts > 8 * step)
    return float(shifts[past_main_lobe & (coherence > _SUSPECT_COHERENCE)].min(initial=np.inf) - step - 1)


def _solve_together(chunk: Array, manifold: Manifold, request: Request) -> list[Estimate | None]:
    """Return each problem's estimate, or None for one that is silent, short of sources or maybe aliased."""
    solve, count, name = request.method._solve_many, request.sources, request.method.name
    assert solve is not None and count is not None
    limit = _unambiguous_sine(manifold)
    results: list[Estimate | None] = [None] * len(chunk)
    if limit <= 0:
        return results
    parts = np.ascontiguousarray(chunk, dtype=complex).view(float)
    peaks = np.maximum(parts.max(axis=(1, 2)), -parts.min(axis=(1, 2)))
    heard = np.flatnonzero(peaks)
    data = (parts / np.where(peaks, peaks, 1.0)[:, None, None]).view(complex)

    sines, powers, variances = np.full((3, len(chunk), count), np.nan)
    evidence, wavenumbers, snapshots = {}, manifold.wavenumbers, chunk.shape[2]
    for index in heard.tolist():
        item = data[index]
        found, evidence[index] = solve(item, manifold, count)
        if len(found) == count:
            sines[index] = found
            powers[index], variances[index] = line_statistics(wavenumbers, found, item, snapshots)

    order = np.argsort(sines, axis=1)
    sines, powers, variances = (np.take_along_axis(values, order, 1) for values in (sines, powers, variances))
    bearings_deg, elevations_deg = np.degrees(np.arcsin(sines)), np.full(count, np.nan)
    std_deg, powers = line_std_deg(sines, np.sqrt(np.abs(variances))), powers * peaks[:, None] ** 2
    for index in np.flatnonzero(np.abs(sines).max(axis=1) < limit).tolist():
        shown = Evidence(evidence[index], manifold.array)
        results[index] = Estimate(
            bearings_deg[index], elevations_deg, std_deg[index], powers[index], name, evidence=shown
        )
    return results
