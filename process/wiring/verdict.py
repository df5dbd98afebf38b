"""From the classifier's probabilities to what is done about them.

Hypotheses that give the same bearing pool their probability: that is how likely its rows are to be right.
"""

from typing import NamedTuple

import numpy as np

from ...core.aliases import Array
from ..decision.classifier import trained
from .candidates import Candidates
from .faults import AS_DRAWN, CORRECTABLE, LEFT_OUT, Fault
from .layout import Layout

# Three of four arrays in training have a fault, and far fewer in use. One that was found is still there.
_PRIOR_ODDS = 12.0
_SURE, _CLEAR, _RULED_OUT = 0.9, 0.7, 0.05
_SAME_RAD, _SPOILT = np.radians(7), 0.1


class Verdict(NamedTuple):
    """What the evidence says so far.

    Attributes
    ----------
    fault : the likeliest, if the array as drawn is ruled out or its bearings are likely wrong
    is_corrected : whether its correction clearly wins, and can be made
    trust : the probability that the bearings are right, with that correction or else as wired
    is_sure : whether more looks would hardly change this
    is_open : whether the evidence leans to a fault, and more may settle it
    rivals : other faults that are nearly as likely
    offsets : (M,) the samples by which channels are far out of step, if any are
    """

    fault: Fault = AS_DRAWN
    is_corrected: bool = False
    trust: float = 1.0
    is_sure: bool = False
    is_open: bool = False
    rivals: tuple[Fault, ...] = ()
    offsets: Array | None = None

    @property
    def is_well(self) -> bool:
        return self.fault == AS_DRAWN and self.trust == 1 and not self.is_open


def _with_prior(judged: Array, found: Candidates, known: Fault, layout: Layout) -> Array:
    likely = judged * [_PRIOR_ODDS if f == AS_DRAWN or is_same(f, known, layout) else 1 for f in found.faults]
    return likely / likely.sum()


def decide(found: Candidates, known: Fault, layout: Layout, is_known_surely: bool) -> Verdict:
    """`known` is the fault that is being corrected. It is favoured, so that the correction stays.

    That adds to the trust in it only if it `is_known_surely`, or a guess would confirm itself.
    """
    judged = trained("wiring").judge(found.features, found.adjacency).confidence + 1e-9
    likely, faults = _with_prior(judged, found, known, layout), found.faults
    is_alike = _same_bearing(found, layout)
    # A fault that spoils the wave also scatters its bearing.
    is_alike[0] &= [fault.kind != "drifting" for fault in faults] & (
        found.misfits[0] - found.misfits < _SPOILT
    )
    trusts = (is_alike @ likely).tolist()
    as_wired = 1.0 if trusts[0] > _SURE else trusts[0]
    if likely[0] > 0.5 and (as_wired > _CLEAR or layout.is_spread):
        return Verdict(trust=max(as_wired, layout.is_spread), is_sure=bool(likely[0] > 0.98))
    # The delays that are proposed for one group are much alike, so they count together.
    totals = np.array([[fault[:2] == other[:2] for other in faults] for fault in faults]) @ likely
    order = np.lexsort((-likely[1:], -totals[1:].round(6))) + 1
    best, fault = order[0], faults[order[0]]
    rivals = {faults[h][:2]: faults[h] for h in order[::-1] if totals[h] > totals[best] / 5}
    del rivals[fault[:2]]
    others = tuple(rivals.values())[::-1]
    if fault.kind == "scale" and fault.amount * layout.transit < 0.1 and not layout.is_iq:
        return Verdict()  # no delay at all is noise that the channels share, and no array
    if layout.is_spread and (found.misfits[best] > _SPOILT or not _can_correct(fault, layout)):
        return Verdict()
    if likely[0] < _RULED_OUT and trusts[best] > _CLEAR and _can_correct(fault, layout):
        trust = (
            trusts[best]
            if is_known_surely
            else float(is_alike[best] @ _with_prior(judged, found, AS_DRAWN, layout))
        )
        is_sure = trust > _SURE and totals[best] > _CLEAR
        fault = known if is_same(fault, known, layout) and fault.amount % 1 else fault
        return Verdict(fault, True, trust, bool(is_sure), not is_sure, others, found.offsets)
    if likely[0] > _RULED_OUT and as_wired > _CLEAR:  # whatever it is, it hardly turns the bearing
        return Verdict(trust=as_wired, is_open=True)
    return Verdict(fault, False, as_wired, False, True, others, found.offsets)


def is_same(fault: Fault, other: Fault, layout: Layout) -> bool:
    is_near = fault.kind != "late" or abs(fault.amount - other.amount) < 0.03 * layout.transit
    return fault[:2] == other[:2] and is_near


def _can_correct(fault: Fault, layout: Layout) -> bool:
    if fault.kind not in LEFT_OUT:
        return fault.kind in CORRECTABLE
    rest = np.delete(np.arange(len(layout)), fault.sensors)
    return len(rest) > 1 and layout.array.subset(rest).is_line == layout.array.is_line


def _same_bearing(found: Candidates, layout: Layout) -> Array:
    """Return which hypotheses (H, H) give the same bearing. Some give none."""
    slownesses, is_line = found.slownesses, layout.array.is_line
    if is_line:
        bearings = np.arcsin(slownesses[:, 0].clip(-1, 1))
        is_alike = np.abs(bearings[:, None] - bearings) < _SAME_RAD
    else:
        directions = slownesses @ layout.axes
        level = directions[:, 0] + 1j * directions[:, 1]
        is_alike = np.abs(np.angle(level[:, None] * level.conj())) < _SAME_RAD
        if layout.array.shape == "planar" and abs(layout.array.axes[2, 2]) < 0.9:  # not level
            is_alike = np.linalg.norm(directions[:, None] - directions, axis=2) < _SAME_RAD
    has_one = [fault.kind != "unknown" and (fault.kind != "scale" or not is_line) for fault in found.faults]
    return is_alike & np.outer(has_one, has_one)
