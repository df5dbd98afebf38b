"""The one place where `auto` decides: two small multilayer perceptrons, trained on simulated scenes.

The first judges each candidate from its features. The second weighs that verdict against those on the
other candidates, in this window and in the ones before. ``python -m training`` makes their weights.
"""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core import SensorArray
from ...core.aliases import Array
from ..model.history import REMEMBERED_WINDOWS, History
from ..model.separation import apart, apart_in_bearing

WEIGHTS = Path(__file__).with_name("classifier.json")
SOURCE, PICK_UP, EXCESS = 0, 1, slice(2, 5)
"""The first network's outputs: two log-odds, and for each proposer the log of its `Verdicts.excess_rad`."""
_MEMORY = 0.8  # per window


class Verdicts(NamedTuple):
    """For K candidates.

    Attributes
    ----------
    confidence, pick_up : (K,) the probabilities of a source, and of electrical pick-up
    excess_rad : (K, 3) the standard deviation that each proposer's direction has beyond its formal one,
        through echoes inside the beam and the array's own error
    """

    confidence: Array
    pick_up: Array
    excess_rad: Array


@dataclass(frozen=True, eq=False)
class Network:
    """Inputs are clipped to the range seen in training and standardised. Hidden layers are rectified."""

    inputs: Array  # (4, N): lowest, highest, mean, deviation
    layers: list[Array]  # each (n + 1, m), with the bias last

    def standardised(self, features: Array) -> Array:
        low, high, mean, deviation = self.inputs
        return (np.minimum(np.maximum(features, low), high) - mean) / deviation

    def __call__(self, features: Array) -> Array:
        values = self.standardised(features)
        for layer in self.layers[:-1]:
            values = np.maximum(values @ layer[:-1] + layer[-1], 0)
        return values @ self.layers[-1][:-1] + self.layers[-1][-1]


@cache
def networks() -> list[Network]:
    stored = json.loads(WEIGHTS.read_text("utf-8"))["networks"]
    return [
        Network(np.array(n["inputs"], np.float32), [np.array(x, np.float32) for x in n["layers"]])
        for n in stored
    ]


def probability(log_odds: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(log_odds / 2, dtype=float)


def judge(
    features: Array, directions: Array, array: SensorArray, beam_width_rad: float, history: History
) -> Verdicts:
    """Judge candidates with features (K, N), and add them to the `history`."""
    first, second = networks()
    outputs = first(features)
    around = context(outputs[:, SOURCE], directions, array, beam_width_rad, history)
    log_odds = outputs[:, SOURCE] + second(np.concatenate([features, around], axis=1))[:, 0]
    return Verdicts(
        probability(log_odds), probability(outputs[:, PICK_UP]), np.exp(outputs[:, EXCESS], dtype=float)
    )


def context(
    log_odds: Array, directions: Array, array: SensorArray, beam_width_rad: float, history: History
) -> Array:
    """Return features (K, n) of the likely sources near each candidate, now and before. Extends `history`."""
    count, own = len(directions), probability(log_odds)
    others = np.concatenate([directions, history.directions])
    confidence, ages = (
        np.concatenate([own, history.confidence]),
        np.concatenate([np.full(count, -1.0), history.ages]),
    )
    distances = apart(array, directions, others) / min(max(0.3 * beam_width_rad, 0.01), 0.1)
    bearings = apart_in_bearing(array, directions, others)
    nearness = np.exp(-np.square([distances, bearings / 0.12, bearings / 0.45, 0 * bearings])) * confidence
    nearness[:, range(count), range(count)] = 0
    seen = min(history.windows, REMEMBERED_WINDOWS)
    decays = (ages >= 0) * _MEMORY**ages * ((1 - _MEMORY) / (1 - _MEMORY ** max(seen, 1)))
    pooled = nearness @ np.array([ages < 0, ages == 0, decays]).T
    history.add(directions, own)
    rows = [
        np.clip(log_odds, -8, 8),
        own,
        np.full(count, seen**0.5),
        *np.sqrt(pooled).transpose(0, 2, 1).reshape(-1, count),
    ]
    return np.array(rows, np.float32).T
