"""Proposing faults. The steered response under any of them is a sum of look-ups in the pairs' GCCs."""

from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.aliases import Array
from ..manifold.space import near_horizon
from .evidence import Evidence
from .faults import AS_DRAWN, Fault, Wirings, reversed_
from .layout import ALL_PAIRS_UP_TO, Layout

Proposal = tuple[Fault, Array, float]
"""A fault, the wave (D + 1,) that fits best with it, and the delay of its sensors."""

_REVERSALS, _SWAPS, _DELAYS = 2, 4, 5
_LOOK_UPS = 300_000
_LATEST_TRANSITS = 3
_LEVEL_SHARE = 0.04  # by which waves near the horizon are favoured


def card_groups(count: int) -> Array:
    """Return the groups (n, M) that share a converter as a rule: a card, the cards from one on, the odd."""
    sensors, groups = np.arange(count), []
    if count > 3:
        width = max(2 ** int(np.log2(count)) // 4, 2)
        groups.append(sensors % 2 == 1)
        groups += [sensors >= start for start in range(width, count - 1, width if count > 6 else 1)]
        groups += [sensors // width == card for card in range(1, (count - 1) // width)]
    return np.array(groups, bool).reshape(-1, count)


class Proposer:
    """Searches one `Evidence`.

    Attributes
    ----------
    groups : (n, M) the `card_groups`, and then each of the suspects alone
    """

    def __init__(self, evidence: Evidence) -> None:
        self._evidence, self._layout = evidence, evidence.layout
        layout = self._layout
        self._heard = evidence.gccs.take(layout.lags)
        self._favour = near_horizon(layout.heights(layout.waves[:, :-1]))
        self._favour *= _LEVEL_SHARE * evidence.bounds.sum()
        self._response = self._heard.sum(axis=0) + self._favour
        self.as_drawn: Proposal = AS_DRAWN, layout.waves[self._response.argmax()], 0.0

    @cached_property
    def _suspects(self) -> Array:
        """Every sensor of a small array, or else those that follow the strongest wave least."""
        layout, incidence = self._layout, self._layout.incidence
        if len(layout) <= ALL_PAIRS_UP_TO:
            return np.arange(len(layout))
        fits = incidence @ self._heard[:, self._response.argmax()] / (incidence @ self._evidence.bounds)
        return np.sort(np.argsort(fits)[:6])

    @cached_property
    def groups(self) -> Array:
        alone = self._suspects[len(self._layout) == 2 :, None] == np.arange(len(self._layout))
        return np.vstack([card_groups(len(self._layout)), alone])

    @cached_property
    def _reverberation(self) -> Array:
        """(P, F): summed over a band, and real, it is high for a pair that is wired as drawn."""
        layout, evidence = self._layout, self._evidence
        return (
            evidence.coherence[1]
            * evidence.weights[1]
            * layout.diffuse_coherence(layout.first, layout.second)
        )

    def _likeliest(self, look_ups: int) -> Array:
        """Return the waves that the search can afford. The pairs that a fault spares rank them."""
        return np.argsort(-self._response)[: max(_LOOK_UPS // look_ups, 8)]

    def with_fault(self, fault: Fault) -> Proposal:
        """Return the best wave for a given fault."""
        return self._best([fault], 1)[0]

    def _best(self, faults: list[Fault], most: int) -> list[Proposal]:
        layout, evidence = self._layout, self._evidence
        first, second, wirings = layout.first, layout.second, Wirings.of(faults, len(layout))
        waves = self._likeliest(len(faults) * len(first) * 4)
        arrivals = -layout.leads[:, waves][wirings.places]
        steps = (arrivals[:, first] - arrivals[:, second]).clip(-layout.reach, layout.reach)
        starts = np.arange(len(first))[:, None] * (2 * layout.reach + 1) + layout.reach
        signs = wirings.signs * wirings.used
        heard = evidence.gccs.take(np.rint(steps).astype(np.intp) + starts)
        scores = ((signs[:, first] * signs[:, second])[:, None].astype(np.float32) @ heard)[
            :, 0
        ] + self._favour[waves]
        diffuse = layout.diffuse_coherence(wirings.places[:, first], wirings.places[:, second])
        ranks = scores.max(axis=1) + np.tensordot(diffuse, evidence.coherence[1].real * evidence.weights[1])
        return [(faults[h], layout.waves[waves[scores[h].argmax()]], 0.0) for h in np.argsort(-ranks)[:most]]

    def reversals(self) -> list[Proposal]:
        layout, diffuse = self._layout, self._reverberation.real.sum(axis=1)
        # Any number of channels: each takes the sign in which it agrees most with the others.
        votes, signs = diffuse + self._heard[:, self._response.argmax()], np.ones(len(layout))
        for _ in range(len(layout) // 2):
            agreement = layout.incidence @ (votes * signs[layout.first] * signs[layout.second])
            if agreement.min() >= 0:
                break
            signs[agreement.argmin()] *= -1
        groups = np.vstack([self.groups, signs < 0]) if np.sum(signs < 0) > 1 else self.groups
        if 4 < len(layout) <= ALL_PAIRS_UP_TO:
            groups = np.unique(np.vstack([groups, layout.incidence.T > 0]), axis=0)
        factors = np.where(groups[:, layout.first] == groups[:, layout.second], np.float32(1), np.float32(-1))
        scores = factors @ self._heard + self._favour
        order = np.argsort(-scores.max(axis=1) - factors @ diffuse)[:_REVERSALS]
        found = {reversed_(groups[h]): layout.waves[scores[h].argmax()] for h in order}
        return [(fault, wave, 0.0) for fault, wave in found.items()]

    def swaps(self) -> list[Proposal]:
        pairs = [pair for pair in combinations(self._suspects.tolist(), 2) if shows_swap(self._layout, *pair)]
        return self._best([Fault("swapped", pair) for pair in pairs], _SWAPS) if pairs else []

    def delays(self, groups: Array, transits: float = _LATEST_TRANSITS) -> list[Proposal]:
        """Return the peaks over the delay of each of the `groups` (n, M)."""
        layout, evidence = self._layout, self._evidence
        room = layout.reach - int(layout.transit / layout.step) - 2
        reach = min(max(int(max(transits * layout.transit, 4) / layout.step), 2), room) // 2 * 2
        waves, sides = self._likeliest(len(layout.first) * reach), groups[:, layout.first].astype(np.float32)
        sides -= groups[:, layout.second]
        # (P, waves, delays), at every other step
        heard = sliding_window_view(evidence.gccs.ravel(), 2 * reach + 1)[:, ::2][
            layout.lags[:, waves] - reach
        ]
        diffuse = evidence.correlated(self._reverberation)[:, layout.reach - reach :: 2][:, : reach + 1]
        heard += diffuse[:, None]
        later, earlier = (
            (mask.astype(np.float32) @ heard.reshape(len(heard), -1)).reshape(len(groups), len(waves), -1)
            for mask in (sides > 0, sides < 0)
        )
        later += earlier[..., ::-1]
        later += ((sides == 0) @ heard[..., reach // 2] + self._favour[waves]).astype(np.float32)[..., None]
        scores = later.max(axis=1)
        is_peak = (scores[:, 1:-1] >= scores[:, :-2]) & (scores[:, 1:-1] > scores[:, 2:])
        which, where = np.nonzero(is_peak)
        where += 1
        # With no delay every group scores alike, so those are ranked by how far they lean to one side.
        below, top, above = (scores[which, where + shift] for shift in (-1, 0, 1))
        off = (above - below) / (2 * (2 * top - above - below) + 1e-30)
        order = np.argsort(-top - off * (above - below) / 4)[:_DELAYS]
        return [
            (
                Fault("late", tuple(np.flatnonzero(groups[h]).tolist())),
                layout.waves[waves[later[h, :, d].argmax()]],
                (2 * (d + part) - reach) * layout.step,
            )
            for h, d, part in zip(which[order], where[order], off[order].tolist())
        ]

    def unplugged(self) -> list[Proposal]:
        """Propose the channels that are least coherent with the others, if a clear step parts them."""
        layout, evidence = self._layout, self._evidence
        if len(layout) < 3:
            return []
        shares = evidence.sensor_coherence
        order = np.argsort(shares)
        steps = np.diff(np.log(shares[order] + 0.05 * shares.max() + 1e-9))[:-1]
        if steps.max() < 0.3:
            return []
        return [self.with_fault(Fault("unplugged", tuple(sorted(order[: steps.argmax() + 1].tolist()))))]

    def scale(self) -> Proposal:
        """Fit a plane wave of any speed to the lags at which the pairs' GCCs peak."""
        layout, gccs = self._layout, self._evidence.gccs
        spans = layout.offsets[layout.second] - layout.offsets[layout.first]
        lags, weights = (gccs.argmax(axis=1) - layout.reach) * layout.step, gccs.max(axis=1).clip(0) + 1e-30
        weighted = spans.T * weights / weights.sum()
        slowness = np.linalg.solve(
            weighted @ spans + 1e-6 * layout.transit**2 * np.eye(len(weighted)), weighted @ lags
        )
        return Fault("scale"), np.append(slowness, 0.0), 0.0


def shows_swap(layout: Layout, first: int, second: int) -> bool:
    """Whether a swap changes any distance. If not, it only mirrors the array."""
    changes = np.abs(layout.distances[first] - layout.distances[second])
    changes[[first, second]] = 0
    return bool(changes.max() > 0.02 * layout.transit)
