"""Finding a pilot's bearing by a search over all directions."""

import numpy as np

from ..core import unit_vectors
from ..core.aliases import Array
from .model import BEARING, DELAY, PHASE, Model, Parameters, wrapped

_MOST_POINTS = 4096
_MOST_ANCHORS = 512


def _omega(model: Model, pilot: int) -> float:
    """Group delays are read as phases at a frequency so low that the array has no side lobes."""
    return np.pi / model.transit_s if model.sharp[pilot] else float(model.omegas[pilot])


def _phasors(model: Model, values: Parameters, pilot: int) -> Array:
    """Return what the sensors heard of a pilot, (M,), without their own errors. The sizes sum to 1."""
    own_s = values.sensors[:, DELAY]
    if model.sharp[pilot]:
        phases = -_omega(model, pilot) * (model.delays_s[pilot] - own_s)
    else:
        beside = model.omegas[pilot] - model.reference_omega
        phases = model.phases[pilot] - values.sensors[:, PHASE] + beside * own_s
    return model.heard[pilot] * np.exp(1j * phases) / model.heard[pilot].sum()


def _steering(model: Model, values: Parameters, pilot: int, bearings: Array) -> Array:
    return np.exp(-1j * _omega(model, pilot) * model.travel_s(values, pilot, bearings))


def _grid(model: Model, pilot: int) -> Array:
    count = int(np.clip(16 * _omega(model, pilot) * model.transit_s, 180, _MOST_POINTS))
    return np.linspace(-1, 1, count) if model.array.is_line else np.arange(count) * 2 * np.pi / count


def aim(model: Model, values: Parameters, pilot: int, loyalty: float) -> float:
    """Return the value of BEARING that fits a pilot best, for these sensors.

    A peak far from the pilot's present bearing must be higher by `loyalty`, on a scale of 0 to 1.
    """
    phasors, present, grid = (
        _phasors(model, values, pilot),
        values.pilots[pilot, BEARING],
        _grid(model, pilot),
    )
    if not model.array.is_line:
        grid = present + wrapped(grid)
    step = abs(grid[1] - grid[0])
    beam = np.abs(_steering(model, values, pilot, grid).conj() @ phasors)
    left, right = np.roll(beam, 1), np.roll(beam, -1)
    if model.array.is_line:
        left[0] = right[-1] = 0.0
    is_peak = (beam >= left) & (beam >= right)
    best = grid[np.argmax(is_peak + beam - loyalty * np.minimum(np.abs(grid - present) / 0.3, 1))]
    for _ in range(4):
        grid, step = best + np.linspace(-step, step, 21), step / 10
        best = grid[np.argmax(np.abs(_steering(model, values, pilot, grid).conj() @ phasors))]
    return float(best)


def guess_unknown_bearings(model: Model, values: Parameters) -> None:
    """Give each unlabelled pilot a first bearing, whatever the channels' own phases and delays.

    Those are the same for all the pilots at one frequency, so they are taken from the labelled ones.
    Without any, every bearing of the first pilot is tried, and ties go to the smallest channel errors.
    """
    omegas = np.array([_omega(model, pilot) for pilot in range(len(model.omegas))])
    waiting = ~model.labelled
    while waiting.any():
        first = int(np.argmax(waiting * model.heard.sum(axis=1)))
        alike = (np.abs(omegas / omegas[first] - 1) < 0.05) & (model.sharp == model.sharp[first])
        grid = _grid(model, first)
        if model.array.shape == "planar" and not model.is_level_plane:
            grid = grid[unit_vectors(np.degrees(grid)) @ model.array.axes[2] >= -1e-9]
        if (alike & model.labelled).any():
            left = [
                _phasors(model, values, k)
                * _steering(model, values, k, values.pilots[[k], BEARING])[0].conj()
                for k in np.flatnonzero(alike & model.labelled)
            ]
            channels = np.linalg.svd(left, full_matrices=False).Vh[:1]
        else:
            anchors = grid[:: -(-len(grid) // _MOST_ANCHORS)]
            channels = _phasors(model, values, first) * _steering(model, values, first, anchors).conj()
        channels = np.exp(1j * np.angle(channels))
        members, scores, choices = np.flatnonzero(alike & waiting), [], []
        for pilot in members:
            heard = _phasors(model, values, pilot) * channels.conj()
            beams = np.abs(heard @ _steering(model, values, pilot, grid).conj().T)
            scores.append(beams.max(axis=1))
            choices.append(grid[beams.argmax(axis=1)])
        best = np.argmax(np.mean(scores, axis=0) + 0.1 * np.abs(channels.mean(axis=1)))
        values.pilots[members, BEARING] = np.array(choices)[:, best]
        waiting = waiting & ~alike
