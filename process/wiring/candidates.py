"""The last few looks at an array, and the hypotheses that they suggest, fitted and described."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.aliases import Array
from ...core.spare_core import alongside
from .evidence import Evidence, Look, look_at
from .faults import AS_DRAWN, KINDS, UNKNOWN, Fault, Wirings, late
from .features import FEATURES, Measures, describe, typical_cycles
from .fitting import Fits, gccs_at, refined
from .layout import Layout
from .offsets import Drift, Offsets, find_drift, find_offsets, without_drift
from .proposals import Proposal, Proposer, card_groups

Copies = tuple[tuple[int, int], ...]
"""Pairs of sensors that have the same samples. The first is `SEVERAL` if the second is a mix."""
SEVERAL = -1

_POOLED = 5
_COHERENT = 4.0  # standard deviations


class Candidates(NamedTuple):
    """H hypotheses. The first is the array as drawn.

    Attributes
    ----------
    features, adjacency : for the classifier
    slownesses : (H, D) of the strongest wave under each
    misfits : (H,) the share of the direct sound that this wave leaves unexplained
    offsets : (M,) the samples by which channels are far out of step, if any are
    """

    faults: list[Fault]
    features: Array
    adjacency: Array
    slownesses: Array
    misfits: Array
    offsets: Array | None


@dataclass(frozen=True)
class _View:
    """The evidence as recorded, or with some channels moved by `shift` samples, and their drift undone."""

    evidence: Evidence
    proposals: list[Proposal]
    shift: float = 0.0
    drift: Drift | None = None


class Pool:
    """The last few looks that held a coherent sound."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._looks: deque[tuple[Array, int, Look]] = deque(maxlen=_POOLED)

    def add(self, rows: Array, start: int) -> Evidence | None:
        """Look at samples (M, n). Return what they show on their own, or None if that is only noise."""
        look = look_at(rows, start, self.layout)
        evidence = Evidence([look], self.layout)
        if evidence.significance < _COHERENT and not find_offsets([rows], evidence):
            return None
        self._looks.append((rows, start, look))
        return evidence

    def forget(self) -> None:
        """Keep only the last look."""
        self._looks = deque([self._looks[-1]], _POOLED)

    def candidates(self, copies: Copies = (), known: Fault = AS_DRAWN) -> Candidates:
        """A `known` fault is always among the result."""
        layout, plain = self.layout, Evidence([look for *_, look in self._looks], self.layout)
        far_offsets = alongside(find_offsets, [rows for rows, *_ in self._looks][-2:], plain)
        proposer = Proposer(plain)
        proposals = [proposer.as_drawn, (UNKNOWN, *proposer.as_drawn[1:]), proposer.scale()]
        proposals += proposer.reversals() + proposer.swaps() + proposer.unplugged()
        sides = zip(*copies[-len(layout) + 2 :])
        proposals += [proposer.with_fault(Fault("copied", side)) for side in sides if SEVERAL not in side]
        if known.kind not in ("late", "drifting") and known.sensors and all(known != p[0] for p in proposals):
            proposals.append(proposer.with_fault(known))
        views, offsets = [_View(plain, proposals)], None
        if not layout.is_iq:
            proposals += proposer.delays(proposer.groups)
            offsets = far_offsets()
            groups = proposer.groups
            if offsets and len(np.unique(offsets.shifts)) == 2:
                groups = offsets.shifts[None] != 0
                aligned = Evidence(
                    [look_at(*seen[:2], layout, offsets.shifts) for seen in self._looks], layout
                )
                views.append(
                    _View(aligned, Proposer(aligned).delays(groups, 1.5)[:3], offsets.shifts[groups[0]][0])
                )
            if drift := find_drift(views[-1].evidence, groups):
                steady = Evidence(without_drift(views[-1].evidence.looks, drift, layout), layout)
                views.append(
                    _View(steady, Proposer(steady).delays(drift.group[None])[:1], views[-1].shift, drift)
                )
        fitted = [(view, _fitted(view)) for view in views if view.proposals]
        faults = [fault for view, fits in fitted for fault in _named(view, fits)]
        drifts = [view.drift for view, fits in fitted for _ in fits.faults]
        own = _own(faults, drifts, plain, offsets, copies)
        features = describe(
            plain, fitted[0][1], [Measures(view.evidence, fits) for view, fits in fitted], own
        )
        slownesses = np.concatenate([fits.waves[:, :-1] for _, fits in fitted])
        misfits = np.exp(features[:, FEATURES.index("wave")])
        # Sources that move or take turns also change one look from the next, but no drift explains them.
        is_new_drift = np.array([fault.kind == "drifting" and fault[:2] != known[:2] for fault in faults])
        kept = np.flatnonzero(~is_new_drift | (misfits < misfits[0] / 2))
        rivals = 1 - np.eye(len(kept), dtype=np.float32)
        adjacency = np.stack([rivals, rivals * (kept == 0)], axis=1).reshape(-1, len(kept))
        shifts = offsets.shifts if offsets else None
        return Candidates(
            [faults[h] for h in kept], features[kept], adjacency, slownesses[kept], misfits[kept], shifts
        )


def misfit(evidence: Evidence) -> float:
    """Return by what share the worst sensor misses its GCCs' peaks, for the best plane wave as drawn."""
    layout = evidence.layout
    wave = layout.waves[evidence.gccs.take(layout.lags).sum(axis=0).argmax()]
    fits = refined(
        evidence,
        Fits([AS_DRAWN], Wirings.of([AS_DRAWN], len(layout)), wave[None], np.zeros(1)),
        np.zeros(1),
        1,
    )
    plane = fits.waves * [*[1] * len(layout.axes), 0]
    plane /= max(np.linalg.norm(plane), 1)
    heights = layout.incidence @ gccs_at(evidence, fits._replace(waves=plane).lags(layout))[0][0]
    return 1 - float(np.min(heights / (layout.incidence @ evidence.peaks)))


def _fitted(view: _View) -> Fits:
    """Refine the proposals. A delay is tried as it fits best, and as the nearest whole number of samples."""
    count, (faults, waves, delays) = len(view.evidence.layout), zip(*view.proposals)
    is_late = np.array([fault.kind == "late" for fault in faults])
    fits = refined(
        view.evidence, Fits(faults, Wirings.of(faults, count), np.array(waves), np.array(delays)), is_late, 2
    )
    whole = np.rint(fits.delays)
    again = np.flatnonzero(is_late & (whole + view.shift != 0) & (view.drift is None))
    again = np.array(list({(faults[h], whole[h]): h for h in again[::-1]}.values()), int)
    rows = np.append(np.arange(len(faults)), again)
    wirings = Wirings(*(values[rows] for values in fits.wirings))
    fits = Fits([faults[h] for h in rows], wirings, fits.waves[rows], np.append(fits.delays, whole[again]))
    return refined(view.evidence, fits, np.append(is_late, np.zeros(len(again), bool)), 1)


def _named(view: _View, fits: Fits) -> list[Fault]:
    """Return the faults with the amounts that were fitted."""
    count, faults = len(view.evidence.layout), []
    for fault, wave, delay in zip(fits.faults, fits.waves, (fits.delays + view.shift).tolist()):
        if view.drift:
            sensors = np.flatnonzero(fits.wirings.touched[0] ^ (2 * len(fault.sensors) > count))
            side = 1 if sensors[0] in fault.sensors else -1
            fault = Fault("drifting", tuple(sensors.tolist()), side * delay, side * view.drift.rate)
        elif fault.kind == "late":
            fault = late(fault.sensors, delay, count)
        elif fault.kind == "scale":
            fault = fault._replace(amount=float(np.linalg.norm(wave[:-1])))
        faults.append(fault)
    return faults


def _own(
    faults: list[Fault],
    drifts: list[Drift | None],
    evidence: Evidence,
    offsets: Offsets | None,
    copies: Copies,
) -> Array:
    """Return the features that `OWN` names."""
    layout, cycles, rows = evidence.layout, typical_cycles(evidence), []
    count = len(layout)
    cards = {tuple(np.flatnonzero(side).tolist()) for group in card_groups(count) for side in (group, ~group)}
    steps = (np.log(offsets.contrast), min(len(set(offsets.shifts.tolist())) - 1, 3)) if offsets else (0, 0)
    for fault, drift in zip(faults, drifts):
        delay, sensors = abs(fault.amount) * (fault.kind in ("late", "drifting")), fault.sensors
        is_swap = fault.kind == "swapped"
        rows.append(
            [
                *(fault.kind == kind for kind in KINDS),
                min(len(sensors), 4),
                len(sensors) / count,
                sensors in cards,
                len(sensors) > 1 and sensors in (tuple(range(0, count, 2)), tuple(range(1, count, 2))),
                sensors[:1] == (copies[0][:1] if fault.kind == "copied" and copies else (0,)),
                min(sensors[1] - sensors[0], 3) if is_swap else 0,
                layout.distances[sensors] / layout.transit if is_swap else 0,
                np.log1p(10 * delay / layout.transit),
                np.log1p(20 * delay * cycles),
                np.log1p(3 * delay),
                delay > 0 and delay == round(delay),
                abs(delay - round(delay)),
                bool(copies),
                *steps,
                *(
                    (np.log1p(30 * abs(drift.moved) * cycles), drift.gain**0.5, *drift[-2:])
                    if drift
                    else [0] * 4
                ),
            ]
        )
    return np.array(rows, float)
