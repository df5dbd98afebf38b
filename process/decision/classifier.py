"""The classifier that decides among candidates: a small graph neural network, trained on simulated scenes.

An encoder judges each candidate from its features, and sums it up in a short message. A decoder weighs that
verdict against the messages of the candidate's neighbours, present and earlier. A few such networks are
averaged: they agree on the simulator's scenes, and err differently on real ones. ``python -m training`` makes
their weights.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.aliases import Array

MESSAGE = 8
"""The encoder's outputs are each question's log-odds, the log of each excess, and a message this long."""

Layers = list[Array]
"""A perceptron's weights, each (..., n + 1, m) with the bias last. Leading axes are an ensemble's members."""


class Verdicts(NamedTuple):
    """For K candidates.

    Attributes
    ----------
    confidence : (K,) the probability that each is right
    answers : (K, P - 1) the probability of whatever else the classifier was trained to ask
    excess : (K, S) the standard deviations that its estimates have beyond their formal ones
    messages : (E, K, n) what each of the ensemble's members passes on to later candidates
    """

    confidence: Array
    answers: Array
    excess: Array
    messages: Array

    @property
    def alone(self) -> Array:
        """The encoder's own confidence (K,). It owes nothing to earlier candidates, so it is safe to keep."""
        return self.messages[..., 0].mean(axis=0)


@dataclass(frozen=True, eq=False)
class Classifier:
    inputs: Array  # (4, N): each feature's lowest and highest value in training, its mean and its deviation
    encoder: Layers
    decoder: Layers
    questions: int

    @classmethod
    def read(cls, path: Path) -> "Classifier":
        stored = json.loads(path.read_text("utf-8"))
        encoder, decoder = (
            [np.array(x, np.float32) for x in stored[name]] for name in ("encoder", "decoder")
        )
        return cls(np.array(stored["inputs"], np.float32), encoder, decoder, stored["questions"])

    def judge(self, features: Array, adjacency: Array, before: Sequence[Array] = ()) -> Verdicts:
        """Judge candidates with `features` (K, N), after the messages of those `before`, oldest first.

        `adjacency` (K · H, n) holds H rows for each candidate: the weights with which it hears all n
        candidates, the earlier ones first, in each of its H neighbourhoods.
        """
        *_, hidden, outputs = activations(self.encoder, standardised(features, self.inputs))
        own = messages(outputs)
        received = adjacency @ np.concatenate([*before, own], axis=1)
        corrections = activations(self.decoder, decoder_inputs(hidden, own, received, len(before)))[-1]
        outputs[..., :1] += corrections
        means = outputs.sum(axis=0, dtype=float) / len(outputs)
        likely = probability(means[:, : self.questions])
        return Verdicts(likely[:, 0], likely[:, 1:], np.exp(means[:, self.questions : -MESSAGE]), own)


def weights_path(task: str) -> Path:
    return Path(__file__).with_name(f"{task}.json")


@cache
def trained(task: str) -> Classifier:
    return Classifier.read(weights_path(task))


def standardised(features: Array, inputs: Array) -> Array:
    low, high, mean, deviation = inputs
    return (np.minimum(np.maximum(features, low), high) - mean) / deviation


def activations(layers: Layers, inputs: Array) -> list[Array]:
    """Return the inputs (..., K, n), each hidden layer's rectified values, and the outputs."""
    values = [inputs]
    for layer in layers:
        sums = values[-1] @ layer[..., :-1, :] + layer[..., -1:, :]
        values.append(sums if layer is layers[-1] else np.maximum(sums, 0))
    return values


def probability(log_odds: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(log_odds / 2)


def messages(outputs: Array) -> Array:
    """Return the probability p of being right, and p tanh(the message): an unlikely candidate says little."""
    likely = probability(outputs[..., :1])
    return np.concatenate([likely, likely * np.tanh(outputs[..., -MESSAGE:])], axis=-1)


def decoder_inputs(hidden: Array, own: Array, received: Array, before: Array | int) -> Array:
    """Join what each candidate `received`, its `hidden` layer and probability, and how many came `before`."""
    heard = np.full((*hidden.shape[:-1], 1), np.sqrt(before), np.float32)
    return np.concatenate([received.reshape(*hidden.shape[:-1], -1), hidden, own[..., :1], heard], axis=-1)
