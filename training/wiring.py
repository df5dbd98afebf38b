"""Labelled hypotheses about the wiring: a scene as it was recorded, and again with a few faults."""

from collections.abc import Iterator

import numpy as np
import scipy.fft
from numpy.random import Generator

from gridless.core import SensorArray, StreamInfo
from gridless.core.aliases import Array
from gridless.process.wiring import features
from gridless.process.wiring.candidates import Candidates, Pool
from gridless.process.wiring.faults import AS_DRAWN, UNKNOWN, Fault, late, reversed_
from gridless.process.wiring.layout import FEWEST_FRAMES, Layout, layout_of
from gridless.process.wiring.proposals import card_groups, shows_swap

from .examples import Example
from .propagation import SPEED, phasors
from .radio import radio_scene
from .scene import Scene
from .scenes import random_scene
from .sounds import colour, log_uniform
from .wiring_scenes import wiring_scene

FEATURES, SCENES, EPOCHS = features.FEATURES, 4000, 36
_HEALTHY_TAKES, _FAULTY_TAKES = 3, 6
_ODDS = {
    "reversed": 0.2,
    "swapped": 0.2,
    "late": 0.34,
    "drifting": 0.05,
    "copied": 0.08,
    "unplugged": 0.05,
    "scale": 0.04,
    "unknown": 0.04,
}


def scene_of(seed: int, number: int) -> Scene:
    if number % 12 == 1:
        return radio_scene(np.random.default_rng([seed, number, 3]))
    if number % 3 == 0:
        return random_scene(seed, number // 3)
    return wiring_scene(np.random.default_rng([seed, number, 1]))


def examples(seed: int, number: int) -> list[Example]:
    """The label says which candidate is the truth. If none is, that is the unknown fault."""
    made = []
    for found, right in judged(scene_of(seed, number), np.random.default_rng([seed, number, 2])):
        labels, none = np.eye(len(found.faults))[:, [right]], np.zeros((len(found.faults), 0))
        made.append(Example(found.features, found.adjacency, 0, labels, none, none, 1))
    return made


def judged(scene: Scene, rng: Generator) -> Iterator[tuple[Candidates, int]]:
    """Yield the candidates after a few looks at each take, and the right one's index."""
    whole = scene.samples[:, scene.lead :] / np.abs(scene.samples).max()
    array = SensorArray(scene.positions, SPEED)
    for take in range(_HEALTHY_TAKES + _FAULTY_TAKES):
        sensors = np.arange(len(whole))
        if take and len(whole) > 4 and rng.random() < 0.3:  # another array, at no cost
            sensors = np.sort(rng.permutation(sensors)[: rng.integers(3, min(len(whole), 9))])
        info = StreamInfo(scene.rate, len(sensors), whole.dtype, scene.centre_hz)
        drawn, is_faulty = layout_of(array, info, tuple(sensors.tolist())), take >= _HEALTHY_TAKES
        length = drawn.length if rng.random() < 0.7 else int(drawn.length * log_uniform(rng, 0.12, 1))
        length = min(max(length, FEWEST_FRAMES * drawn.size), whole.shape[1])
        fault, layout = _fault(rng, drawn) if is_faulty else AS_DRAWN, drawn
        looks = min(
            rng.choice(4, p=[0.4, 0.3, 0.15, 0.15]) + 1 + (fault.kind == "drifting"), whole.shape[1] // length
        )
        start = int(rng.integers(whole.shape[1] - looks * length + 1))
        samples = whole[sensors, start : start + looks * length]
        if fault.kind == "scale":
            layout = Layout(SensorArray(scene.positions[sensors] / fault.amount, SPEED), info)
        if (
            (is_faulty and fault == AS_DRAWN)
            or not layout.is_testable
            or length < FEWEST_FRAMES * layout.size
        ):
            continue
        samples, copies = _with_fault(rng, samples, fault, layout)
        pool = Pool(layout)
        starts = [at for at in range(0, looks * length, length) if pool.add(samples[:, at : at + length], at)]
        if starts:
            found = pool.candidates(copies)
            now = fault._replace(amount=fault.amount + fault.drift * (starts[-1] + length / 2))
            yield found, _right(found.faults, now, layout)


def _fault(rng: Generator, layout: Layout) -> Fault:
    """Return a fault that is more than a mirror image, or else no fault."""
    count, kind = len(layout), str(rng.choice(list(_ODDS), p=list(_ODDS.values())))
    one, cards = np.arange(count) == rng.integers(count), card_groups(count)
    group = (
        cards[rng.integers(len(cards)) * (rng.random() < 0.8)] if len(cards) and rng.random() < 0.5 else one
    )
    sensors = tuple(np.flatnonzero(group).tolist())
    first = int(rng.integers(count - 1))
    pair = (first, first + 1) if rng.random() < 0.8 else tuple(sorted(rng.permutation(count)[:2].tolist()))
    if kind == "reversed":
        return reversed_(
            rng.choice([one, group, one | np.roll(one, rng.integers(count))], p=[0.7, 0.2, 0.1])
            if count > 2
            else one
        )
    if kind == "swapped":
        return Fault(kind, pair) if shows_swap(layout, *pair) else AS_DRAWN
    if kind in ("late", "drifting") and layout.is_iq:
        return UNKNOWN
    if kind == "late":
        short, long = layout.transit * log_uniform(rng, 0.06, 2), layout.rate * log_uniform(rng, 5e-4, 0.05)
        # A serial link puts every other channel out by up to a sample, and a second card starts at any time.
        is_odd, is_card = sensors == tuple(range(1, count, 2)) and count > 3, len(sensors) > 1
        delay = short if rng.random() < (0.35 if is_card else 0.75) else long
        delay = max(rng.uniform(0.3, 1), 0.03 * layout.transit) if is_odd and rng.random() < 0.7 else delay
        return late(
            sensors,
            rng.choice([1, -1], p=[0.9, 0.1]) * (np.ceil(delay) if rng.random() < 0.8 else delay),
            count,
        )
    if kind == "drifting":
        offset = rng.choice([0, 1, 20]) * layout.transit * rng.normal(0, 0.5)
        sensors = tuple(np.flatnonzero(group ^ (2 * len(sensors) > count)).tolist())
        return Fault(kind, sensors, offset, rng.choice([-1, 1]) * log_uniform(rng, 2e-5, 2e-4))
    if kind == "scale":
        is_small = layout.array.shape == "volume" and rng.random() < 0.4
        return Fault(kind, amount=log_uniform(rng, 1.9, 5) ** (-1 if is_small else 1))
    if count < 3:
        return AS_DRAWN
    if kind == "copied":
        return Fault(kind, pair[:: rng.choice([1, -1], p=[0.75, 0.25])])
    sensors = sensors if count - len(sensors) > 1 and rng.random() < 0.5 else (int(one.argmax()),)
    return Fault(kind, sensors) if kind == "unplugged" else UNKNOWN


def _delayed(samples: Array, delays: Array) -> Array:
    count = samples.shape[1]
    return scipy.fft.irfft(
        scipy.fft.rfft(samples) * phasors(-np.outer(delays, np.fft.rfftfreq(count))), count
    )


def _with_fault(
    rng: Generator, samples: Array, fault: Fault, layout: Layout
) -> tuple[Array, tuple[tuple[int, int], ...]]:
    """Return the samples (M, n) as the fault leaves them, and the pairs of sensors that are then equal."""
    samples, rows, (sensors, count) = samples.copy(), list(fault.sensors), samples.shape
    if fault.kind == "reversed":
        samples[rows] *= -1
    elif fault.kind == "swapped":
        samples[rows] = samples[rows[::-1]]
    elif fault.kind == "late":
        samples[rows] = _delayed(samples[rows], np.array([fault.amount]))
    elif fault.kind == "drifting":
        fine = scipy.fft.irfft(scipy.fft.rfft(samples[rows]), 16 * count) * 16
        places = np.rint(16 * (np.arange(count) * (1 - fault.drift) - fault.amount)).astype(int)
        samples[rows] = fine.take(places, axis=1, mode="wrap")
    elif fault.kind == "copied":
        samples[rows[1]] = samples[rows[0]]
        return samples, ((min(rows), max(rows)),)
    elif fault.kind == "unplugged":
        hiss = rng.standard_normal((len(rows), 2 * count), np.float32).view(np.complex64)
        if not layout.is_iq:
            hiss = scipy.fft.irfft(
                hiss[:, : count // 2 + 1] * colour(rng, np.fft.rfftfreq(count), 1, 0), count
            )
        samples[rows] = hiss * (samples.std() / hiss.std() * log_uniform(rng, 0.01, 1))
    elif fault.kind == "unknown" and layout.is_iq:  # receivers that were never aligned
        samples *= phasors(rng.random((sensors, 1)))
    elif fault.kind == "unknown" and sensors > 4 and rng.random() < 0.4:
        samples = samples[rng.permutation(sensors)]
    elif fault.kind == "unknown":
        spread = layout.transit * log_uniform(rng, 0.3, 1.5) if rng.random() < 0.6 else 0.01 * layout.rate
        samples = _delayed(samples, rng.normal(0, spread, sensors)).astype(np.float32)
    return samples, ()


def _right(faults: list[Fault], truth: Fault, layout: Layout) -> int:
    def matches(wanted: Fault) -> list[int]:
        alike = [h for h, fault in enumerate(faults) if fault[:2] == wanted[:2]]
        if wanted.kind != "late":
            return alike
        errors = {h: abs(faults[h].amount - wanted.amount) for h in alike}
        near = [h for h in alike if errors[h] < min(0.5 * wanted.amount, 0.1 * layout.transit)]
        is_whole = wanted.amount % 1 == 0
        return sorted(near, key=lambda h: ((faults[h].amount % 1 == 0) != is_whole, errors[h]))

    wanted = [truth._replace(sensors=truth.sensors[1:]) if truth.kind == "copied" else truth]
    if truth.kind == "drifting":  # until it is seen to move, it is late
        wanted.append(truth := late(truth.sensors, truth.amount, len(layout)))
    if truth.kind == "late" and truth.amount < 0.12 * layout.transit:  # too little to turn a bearing
        wanted.append(AS_DRAWN)
    return next(index for fault in (*wanted, UNKNOWN) for index in matches(fault))
