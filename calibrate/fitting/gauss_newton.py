"""Gauss-Newton on all the parameters, while learning how large each kind of error is.

Parameters come in groups, each with a Gaussian prior about its nominal or stated values. A group's
width is learnt from the data by MacKay's fixed point: the sum of squares over the number of
parameters that the data determine. So a nominal geometry that proves accurate is trusted, and so
are stated bearings that agree with each other.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ...core.aliases import Array
from .model import BEARING, HEIGHT, TURN, Model, Parameters, wrapped

_LONGEST_TURN = 0.4
_OUTLIER = 12.0  # squared standard deviations


@dataclass
class Group:
    """Parameters that share a prior, of standard deviation `width · units`. A width of 0 holds them.

    Attributes
    ----------
    usual : the width before anything is known
    caution : degrees of freedom given up when learning, so that the width does not collapse to 0
    zero_mean : their mean cannot be observed, and is held
    determined : how many of them the data determined in the last step
    """

    index: Array
    units: Array
    usual: float
    width: float
    learns: bool = True
    caution: float = 1.0
    zero_mean: bool = False
    determined: float = 0.0


class ArrayFit:
    """The state of one fit.

    Attributes
    ----------
    values, centres : the estimate, and the priors' means
    phases : (K, M) the measured phases with their whole turns, or None while only delays are fitted
    used, trusted : (K,) the pilots that count, and those whose stated direction does
    anchored : False if nothing says where the bearings' zero is
    path_error_s : scatter in arrival time beyond the measurements' own, from echoes and diffraction
    dispersion_s : further scatter in the group delay alone
    inflation, weights : (K,) and (K, M), which discount a pilot or a measurement that fits badly
    information, precisions : what the data say of each sensor (M, 5, 5) or parameter, were the rest known
    redundancy : measurements beyond those needed
    """

    def __init__(self, model: Model, groups: dict[str, Group]) -> None:
        self.model, self.groups = model, groups
        self.values, self.centres = model.stated.copy(), model.stated.copy()
        self.phases: Array | None = None
        self.used = np.ones(len(model.omegas), bool)
        self.trusted = model.labelled
        self.label_error_given, self.anchored = False, True
        self.covariance = np.zeros((0, 0))
        self.information = np.zeros((0, 5, 5))
        self.precisions = np.zeros(0)
        self.redundancy = 0.0
        self.forget_errors()

    def forget_errors(self) -> None:
        self.path_error_s = self.dispersion_s = 0.0
        self.inflation, self.weights = np.ones(len(self.used)), np.ones(self.model.heard.shape)

    def copy(self) -> "ArrayFit":
        twin = copy.copy(self)
        twin.values, twin.centres = self.values.copy(), self.centres.copy()
        twin.groups = {name: copy.copy(group) for name, group in self.groups.items()}
        return twin

    @property
    def std(self) -> Parameters:
        return self.values.like(np.sqrt(np.maximum(np.diag(self.covariance), 0.0)))

    def count_turns(self) -> bool:
        """Give each phase the whole turns that bring it nearest the model. Say if any changed."""
        model, before = self.model, self.phases
        phases, delays_s = model.predict(self.values)[:2]
        # Where the group delay is good enough, the phase follows it even when both miss the model.
        follows = model.delay_std_s * model.omegas[:, None] < 0.5
        phases = phases - np.where(follows, model.omegas[:, None] * (model.delays_s - delays_s), 0.0)
        turns = np.angle(np.sum(model.heard * self.weights * np.exp(1j * (model.phases - phases)), axis=1))
        self.values.pilots[:, TURN] += turns
        self.phases = phases + turns[:, None] + wrapped(model.phases - phases - turns[:, None])
        return before is None or bool(np.any(model.heard & (np.abs(self.phases - before) > 1)))

    def solve(self, learn: bool = True, rounds: int = 40) -> "ArrayFit":
        for number in range(rounds):
            if self._step(learn) < 0.03 and number:
                break
        return self

    def _priors(self) -> tuple[Array, Array]:
        """Return every parameter's prior mean and standard deviation."""
        centres, spreads = self.centres.copy(), self.values.like(np.zeros(len(self.values.all)))
        spreads.pilots[:, -2:] = np.inf
        for group in self.groups.values():
            spreads.all[group.index] = group.width * group.units
        if self.model.array.is_line:
            sines = self.values.pilots[:, BEARING]
            beyond = (np.abs(sines) > 1) & (spreads.pilots[:, BEARING] > 0.5)
            centres.pilots[beyond, BEARING], spreads.pilots[beyond, BEARING] = np.sign(sines[beyond]), 0.02
        return centres.all, spreads.all

    def _whitening(self, path_s: float, dispersion_s: float) -> tuple[Array, Array, Array]:
        """Return the phase's precision, the delay's regression on it, and the precision of what is left."""
        model, omegas = self.model, self.model.omegas[:, None]
        counts = self.used[:, None] / self.inflation[:, None]
        first = (self.phases is not None) / (model.phase_std**2 + (omegas * path_s) ** 2)
        slope = -omegas * path_s**2 * first
        left = model.delay_std_s**2 + dispersion_s**2 + path_s**2 * np.maximum(1 + omegas * slope, 0.0)
        return counts * first, slope, counts / left

    def misses(self) -> tuple[Array, Array, Array, Array]:
        """Return measured less predicted phases and delays, and the prediction's slopes."""
        phases, delays_s, phase_slopes, delay_slopes = self.model.predict(self.values)
        phase_misses = 0 * phases if self.phases is None else self.phases - phases
        return phase_misses, self.model.delays_s - delays_s, phase_slopes, delay_slopes

    def _step(self, learn: bool) -> float:
        """Take one step, and return a measure of how much changed."""
        columns, size = self.model.columns, len(self.values.all)
        phase_misses, delay_misses, phase_slopes, delay_slopes = self.misses()
        first, slope, second = self._whitening(self.path_error_s, self.dispersion_s)
        roots = np.sqrt(np.stack([first, second], axis=2) * self.weights[..., None])
        rows = np.stack([phase_slopes, delay_slopes - slope[..., None] * phase_slopes], 2) * roots[..., None]
        misses = np.stack([phase_misses, delay_misses - slope * phase_misses], axis=2) * roots
        blocks = rows.swapaxes(2, 3) @ rows
        cells = columns[..., None] * size + columns[..., None, :]
        normal: Array = np.bincount(cells.ravel(), blocks.ravel(), size**2).reshape(size, size)
        pull: Array = np.bincount(columns.ravel(), np.sum(rows * misses[..., None], axis=2).ravel(), size)
        self.information = blocks[..., :5, :5].sum(axis=0)
        self.precisions = np.diag(normal).copy()

        centres, spreads = self._priors()
        away = self.values.all - centres
        free = (spreads > 0) & (np.isfinite(spreads) | (np.diag(normal) > 0))
        step = np.where(spreads == 0, -away, 0.0)
        pull -= normal @ step
        precision = 1 / np.where(free, spreads, np.inf) ** 2
        normal[np.diag_indices(size)] += precision
        pull -= precision * away
        for group in self.groups.values():
            if group.zero_mean and group.width:
                stiffness = 100 * normal[group.index, group.index].mean()
                normal[np.ix_(group.index, group.index)] += stiffness
                pull[group.index] -= stiffness * away[group.index].sum()
        self.covariance = np.zeros((size, size))
        self.covariance[np.ix_(free, free)] = _inverse(normal[np.ix_(free, free)])
        step += self.covariance @ pull

        turn = np.abs(self.values.like(step).pilots[:, [BEARING, HEIGHT]]).max()
        self.values.all += step * min(1.0, _LONGEST_TURN / (turn + 1e-300))
        change = float(np.max(np.abs(step[free]) / (self.std.all[free] + 1e-300), initial=0.0)) / 10
        leverage = np.sum((rows @ self.covariance.ravel()[cells]) * rows, axis=3)
        spare = (roots > 0) * np.clip(1 - leverage, 0.0, 1.0)
        self.redundancy = float(spare.sum())
        if learn and turn <= _LONGEST_TURN:
            moved = step[columns]
            phase_misses = phase_misses - np.sum(phase_slopes * moved, axis=2)
            delay_misses = delay_misses - np.sum(delay_slopes * moved, axis=2)
            change = max(change, self._learn_errors(phase_misses, delay_misses, spare), self._learn_widths())
        return change

    def _learn_widths(self) -> float:
        change, variances = 0.0, np.diag(self.covariance)
        for group in self.groups.values():
            if not group.width or not len(group.index):
                continue
            shrunk = variances[group.index] / (group.width * group.units) ** 2
            group.determined = determined = max(float(np.sum(1 - shrunk)) - group.zero_mean, 1e-9)
            if not group.learns:
                continue
            squares = np.sum(((self.values.all - self.centres.all)[group.index] / group.units) ** 2)
            width = min(np.sqrt((squares + group.caution * group.width**2) / determined), group.usual)
            if determined > 1.5:
                width = max(width, np.sqrt(squares / determined))
            width = max(width, group.width / 30, 1e-7 * group.usual)
            change = max(change, abs(np.log(width / group.width)) * min(determined, 1.0))
            group.width = float(width)
        return change

    def _learn_errors(self, phase_misses: Array, delay_misses: Array, spare: Array) -> float:
        """Size the errors so that the misses are as large as expected, then discount what stands out."""

        def squares(path_s: float, dispersion_s: float) -> Array:
            first, slope, second = self._whitening(path_s, dispersion_s)
            return np.stack([first * phase_misses**2, second * (delay_misses - slope * phase_misses) ** 2], 2)

        def sized(row: int, of: Callable[[float], Array]) -> float:
            expected = spare[..., row].sum()
            if expected < 0.9:
                return 0.0
            most = _OUTLIER * np.maximum(spare[..., row], 0.1)

            def surplus(log_size: float) -> float:
                return float(np.minimum(of(np.exp(log_size))[..., row], most).sum() - expected)

            low, high = np.log(self.model.transit_s) - 14, np.log(self.model.transit_s) + 18
            if surplus(low) <= 0 or surplus(high) >= 0:
                return 0.0
            return float(np.exp(optimize.brentq(surplus, low, high, xtol=0.01)))

        def total() -> Array:
            first, _, second = self._whitening(self.path_error_s, self.dispersion_s)
            return np.log(np.stack([first, second]) * self.weights + 1e-300)

        before = total()
        if self.phases is None:
            self.path_error_s = sized(1, lambda size: squares(size, 0.0))
        else:
            self.path_error_s = sized(0, lambda size: squares(size, 0.0))
            if not self.model.is_wideband:
                # A few spare phases can agree by luck, so the levels' ripple counts as a few more.
                ripple_s, share = self.model.ripple / self.model.omegas.mean(), 4 / (4 + spare[..., 0].sum())
                blend_s = np.sqrt(share * ripple_s**2 + (1 - share) * self.path_error_s**2)
                self.path_error_s = max(self.path_error_s, blend_s)
            self.dispersion_s = sized(1, lambda size: squares(self.path_error_s, size))
        scores = np.max(squares(self.path_error_s, self.dispersion_s) / np.maximum(spare, 0.1), axis=2)
        if self.used.sum() >= 4:
            heard = self.model.heard
            ranked = np.sort(np.where(heard, scores, np.inf), axis=1)
            typical = self.inflation * ranked[np.arange(len(ranked)), (heard.sum(axis=1) - 1) // 2]
            inflation = np.maximum(typical / (5 * max(np.median(typical[self.used]), 1.0)), 1.0)
            scores, self.inflation = scores * (self.inflation / inflation)[:, None], inflation
        self.weights = _OUTLIER / np.maximum(scores, _OUTLIER)
        return float(np.abs(total() - before).mean())

    def modes(self, name: str) -> tuple[Array, Array]:
        """Return the variances and means of a group's independent combinations, whose priors are N(0, 1)."""
        group = self.groups[name]
        spreads = group.width * group.units
        shrunk = self.covariance[np.ix_(group.index, group.index)] / np.outer(spreads, spreads)
        away = (self.values.all - self.centres.all)[group.index] / spreads
        if group.zero_mean:
            shrunk, away = shrunk + 1 / len(away), away - away.mean()
        variances, modes = np.linalg.eigh(shrunk)
        return np.maximum(variances, 1e-14), away @ modes

    def evidence(self, name: str) -> float:
        """Return the log Bayes factor for a group against holding it (the Savage-Dickey ratio)."""
        group, (variances, means) = self.groups[name], self.modes(name)
        distance = np.sum(means**2 / variances)
        # The noise level is itself estimated, which gives the test Student's heavier tails.
        spare = max(self.redundancy, 1e-3)
        tempered = (spare + group.determined) * np.log1p(distance / spare) if spare > 0.9 else 0.0
        return float(min(distance, tempered) + np.log(variances).sum()) / 2


def _inverse(matrix: Array) -> Array:
    scales = np.outer(*2 * [1 / np.sqrt(np.diag(matrix))])
    return np.linalg.inv(matrix * scales + 1e-14 * np.eye(len(matrix))) * scales
