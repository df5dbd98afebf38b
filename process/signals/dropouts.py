"""Fading out the clicks that a lost buffer leaves. They reach all channels at once, as if from broadside.

A recorder fills the loss with zeros, holds the last value, or joins the two ends. At such a joint the samples
on each side predict their own side, but not the other. A sudden sound is unpredictable after its start too.
"""

import numpy as np

from ...core.aliases import Array
from .stft import hann

_ORDER, _SHORTEST_RUN, _BLOCK = 8, 8, 32
_BESIDE = np.arange(_BLOCK)  # the samples on each side that show how well it predicts itself
_LAGS = np.abs(np.subtract.outer(range(_ORDER), range(_ORDER)))
_SUDDEN = 5.0  # in standard deviations
_SUDDEN_BESIDE = np.full(_BLOCK, _SUDDEN**2 / _BLOCK, np.float32)  # times a block's squared errors
_MOST_JOINTS = 8  # a sound with more, such as a square wave, makes them itself
_FADE = 1 / 4  # of a frame


def without_clicks(rows: Array, frame: int) -> Array:
    """Return real samples (M, n), faded out around each lost buffer. All channels keep their phases."""
    edges = _edges_of_runs(rows)
    joints = _joints(np.full(len(rows), 1 / len(rows), np.float32) @ rows)
    places = edges.tolist() + (joints.tolist() if len(joints) <= _MOST_JOINTS else [])
    if not places:
        return rows
    gains, length = np.ones(rows.shape[1], np.float32), max(round(_FADE * frame), 2)
    notch = np.sin(np.pi / 2 * (np.arange(-length, length) + 0.5) / length) ** 4
    for place in places:
        part = gains[max(place - length, 0) : place + length]
        np.minimum(part, notch[max(length - place, 0) :][: len(part)], out=part)
    offsets = rows.mean(axis=1, keepdims=True)
    return (rows - offsets) * gains


def _edges_of_runs(rows: Array) -> Array:
    """Return where all channels at once stop or start changing, for a while."""
    probes = rows[:, :: _SHORTEST_RUN // 2]
    ties = (probes[0, 1:] == probes[0, :-1]).nonzero()[0]
    if not len(ties) or not (probes[:, ties] == probes[:, ties + 1]).all(axis=0).any():
        return np.zeros(0, int)
    moving = np.count_nonzero(rows[:, 1:] != rows[:, :-1], axis=0)
    firsts, ends = np.flatnonzero(np.diff(moving == 0, prepend=False, append=False)).reshape(-1, 2).T
    is_long = ends - firsts >= _SHORTEST_RUN
    firsts, ends = firsts[is_long], ends[is_long]
    # A sound that fades below the last bit, or comes from one side, stirs one channel before another.
    edges = np.concatenate([firsts[firsts > 0] - 1, ends[ends < len(moving)]])
    return edges[moving[edges] == len(rows)] + 1


def _joints(values: Array) -> Array:
    """Return the first sample after each joint in `values` (n,), by the errors of linear prediction."""
    if len(values) < 5 * _BLOCK:
        return np.zeros(0, int)
    tapered = (values[1:] - values[:-1]) * hann(len(values) - 1)
    products = np.correlate(tapered[_ORDER:], tapered[_ORDER:-_ORDER]).astype(float)
    covariance = products[_LAGS] + (1e-5 * products[0] + 1e-30) * np.eye(_ORDER)
    predictor = np.concatenate([[0, 1], -np.linalg.solve(covariance, products[1:]), [0]])
    errors = (predictor[1:] - predictor[:-1]).astype(np.float32)
    # Of each sample, as predicted from those before it and from those after it.
    forward = np.correlate(values, errors[::-1], "full")[: len(values)] ** 2
    blocks = forward[: len(values) // _BLOCK * _BLOCK].reshape(-1, _BLOCK)
    before = blocks[1:-3] @ _SUDDEN_BESIDE
    places = (blocks[2:-2].ravel() > before.repeat(_BLOCK)).nonzero()[0] + 2 * _BLOCK
    places = places[forward[places] > forward.take(places[:, None] - 1 - _BESIDE) @ _SUDDEN_BESIDE]
    if not len(places):
        return places
    places = places[np.concatenate([[True], places[1:] - places[:-1] > _ORDER])]
    backward = np.correlate(values, errors, "full")[len(errors) - 1 :] ** 2
    after = backward[places[:, None] + _BESIDE]
    least = np.minimum(forward[places], backward[places[:, None] - 1 - _BESIDE[:3]].max(axis=1))
    return places[(least > after @ _SUDDEN_BESIDE) & (least > 4 * after[:, 0])]
