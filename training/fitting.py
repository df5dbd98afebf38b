"""Fitting the two networks by Adam (Kingma and Ba, 2015), with dropout and weight decay."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag

from gridless.core import SensorArray
from gridless.core.aliases import Array
from gridless.process.auto.classifier import EXCESS, PICK_UP, SOURCE, Network, context, probability
from gridless.process.model.history import History

from .examples import Example

Gradient = Callable[[Array, Array], Array]
"""From the outputs for some rows, and those rows' indices, to the loss's gradient by the outputs."""
_BATCH, _RATE, _DECAY, _DROPOUT = 512, 3e-3, 0.08, 0.15
_MEMBERS = 3
_STUDENT = 5.0  # degrees of freedom of the bearings' errors
_WIDER = 1.25  # the standard deviation of Student's t, over its scale


def fit_network(
    rng: Generator, features: Array, sizes: list[int], gradient: Gradient, epochs: int
) -> Network:
    low, high = np.quantile(features[:: 1 + len(features) // 200_000], [2e-4, 1 - 2e-4], axis=0)
    clipped = np.clip(features, low, high, dtype=np.float32)
    inputs = np.array(
        [low, high, clipped.mean(axis=0, dtype=float), clipped.std(axis=0, dtype=float) + 0.01], np.float32
    )
    widths = [features.shape[1], *sizes]
    layers = [
        np.vstack([rng.normal(0, n**-0.5, (n, m)), np.zeros(m)]).astype(np.float32)
        for n, m in zip(widths, widths[1:])
    ]
    layers[-1] *= 0.1
    network = Network(inputs, layers)
    data, steps = network.standardised(features), epochs * (len(features) // _BATCH)
    moments, squares = ([np.zeros_like(layer) for layer in layers] for _ in range(2))
    batches = (
        rows
        for _ in range(epochs)
        for rows in rng.permutation(len(data))[: len(data) // _BATCH * _BATCH].reshape(-1, _BATCH)
    )
    masks = (rng.random((8 * _BATCH, data.shape[1])) > _DROPOUT).astype(np.float32) / np.float32(1 - _DROPOUT)
    for step, rows in enumerate(batches, 1):
        # Dropping inputs keeps the network from leaning on one feature, which real data may not bear out.
        first = rng.integers(7 * _BATCH)
        values = [data[rows] * masks[first : first + _BATCH]]
        for layer in layers[:-1]:
            values.append(np.maximum(values[-1] @ layer[:-1] + layer[-1], 0))
        back = (gradient(values[-1] @ layers[-1][:-1] + layers[-1][-1], rows) / _BATCH).astype(np.float32)
        rate = _RATE * min(step / 200, 1 - step / (steps + 1))
        for index in reversed(range(len(layers))):
            layer, slope = layers[index], np.vstack([values[index].T @ back, back.sum(axis=0)])
            back = (back @ layer[:-1].T) * (values[index] > 0) if index else back
            moments[index] += 0.1 * (slope - moments[index])
            squares[index] += 0.005 * (slope**2 + 1e-20 - squares[index])
            layer[:-1] *= 1 - rate * _DECAY
            layer -= rate * (1 - 0.995**step) ** 0.5 * moments[index] / (np.sqrt(squares[index]) + 1e-8)
    return network


def fit_ensemble(
    rng: Generator, features: Array, sizes: list[int], gradient: Gradient, epochs: int
) -> Network:
    """Return the mean of a few networks with two hidden layers, side by side in one.

    They agree on the simulator's scenes, and err differently on real ones.
    """
    members = [fit_network(rng, features, sizes, gradient, epochs) for _ in range(_MEMBERS)]
    first, second, last = zip(*(member.layers for member in members))
    layers = [
        np.hstack(first),
        np.vstack(
            [block_diag(*(layer[:-1] for layer in second)), np.hstack([layer[-1] for layer in second])]
        ),
        np.vstack([*(layer[:-1] for layer in last), sum(layer[-1] for layer in last)]) / _MEMBERS,
    ]
    return Network(members[0].inputs, layers)


def fit_classifier(scenes: list[tuple[SensorArray, list[Example]]], seed: int, epochs: int) -> list[Network]:
    rng, windows = np.random.default_rng(seed), [example for _, examples in scenes for example in examples]
    features, is_source, is_pick_up, errors_rad, formal_rad = (
        np.concatenate([getattr(example, name) for example in windows])
        for name in ("features", "is_source", "is_pick_up", "errors_rad", "formal_rad")
    )
    known = np.isfinite(errors_rad + formal_rad)
    squares, formal = np.where(known, errors_rad, 0) ** 2, np.where(known, formal_rad, 1) ** 2

    def first_gradient(outputs: Array, rows: Array) -> Array:
        slopes = np.empty_like(outputs)
        slopes[:, SOURCE] = probability(outputs[:, SOURCE]) - is_source[rows]
        slopes[:, PICK_UP] = 0.3 * (probability(outputs[:, PICK_UP]) - is_pick_up[rows])
        excess = np.exp(2 * np.minimum(outputs[:, EXCESS] - 4, 0), dtype=float)
        variance = formal[rows] + excess
        ratio = squares[rows] * _WIDER**2 / variance
        slopes[:, EXCESS] = (
            0.2 * known[rows] * excess / variance * (1 - (_STUDENT + 1) * ratio / (_STUDENT + ratio))
        )
        return slopes

    first = fit_ensemble(rng, features, [64, 32, 5], first_gradient, epochs)
    first.layers[-1][-1, EXCESS] -= 4
    log_odds, around = first(features)[:, SOURCE], contexts(first, scenes)

    def second_gradient(outputs: Array, rows: Array) -> Array:
        return (probability(outputs[:, 0] + log_odds[rows]) - is_source[rows])[:, None]

    return [
        first,
        fit_ensemble(rng, np.hstack([features, around]), [32, 16, 1], second_gradient, max(epochs // 3, 1)),
    ]


def contexts(first: Network, scenes: list[tuple[SensorArray, list[Example]]]) -> Array:
    rows = []
    for array, examples in scenes:
        history = History()
        rows += [
            context(first(e.features)[:, SOURCE], e.directions, array, e.beam_width_rad, history)
            for e in examples
        ]
    return np.concatenate(rows)
