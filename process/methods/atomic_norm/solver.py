"""Weighted atomic-norm minimisation on any line, with a certificate of optimality.

The norm of Z is the least Σ √w(u_k) ‖x_k‖ with Z = Σ a(u_k) x_k (Yang et al. 2018, eq. 204). Three
problems share one path of solutions, along which the penalty λ falls and E = Y - Z shrinks:

    penalised    ‖Z‖ + ‖E‖² / 2λ
    bounded      ‖Z‖ subject to ‖E‖ ≤ ε         where ‖E‖ = ε
    square root  ‖Z‖ + c ‖E‖                    where ‖E‖ = c λ

C = E / λ is the dual variable. Atoms are added where the dual polynomial H(u) = ‖a(u)ᴴ C‖ / √w(u)
passes 1, and all slide together. C / max H is dual feasible, so its value bounds the optimum from below.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from ....core.aliases import Array
from ...geometry.steering import Manifold
from .dual_polynomial import dual_peaks, search_waves
from .newton_kernels import slide

TOLERANCE = 1e-5
"""The relative duality gap at which a problem counts as solved."""
_ROUNDS = 150
_LEAST_PENALTY = 1e-7  # of √M ‖Y‖. Below it, rounding errors show in E / λ.
_SLACK = 1e-4  # of ‖Y‖: how far a bound may be missed at the least penalty
_FIT_RIDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Line:
    """The atoms a(u) = exp(j·`wavenumbers`·u) for |u| ≤ `reach`. The wavenumbers (M,) ascend.

    If `periodic`, a(-reach) and a(reach) are the same atom.
    """

    wavenumbers: Array
    reach: float = 1.0
    periodic: bool = False
    oversampling: int = 6

    @staticmethod
    @lru_cache(maxsize=4)
    def of(manifold: Manifold) -> "Line":
        """Return the visible atoms. Where a lattice has grating lobes, only those nearest broadside."""
        # Looking for a lattice takes longer than solving, so first see if one could have grating lobes.
        sparse = np.diff(manifold.wavenumbers).min() > 0.98 * math.pi
        reach = math.pi / manifold.lattice_wavenumber if sparse and manifold.lattice else math.inf
        return Line(manifold.wavenumbers, min(reach, 1.0), reach < 1 + 1e-9)

    @cached_property
    def beam_width(self) -> float:
        return 2 * math.pi / float(self.wavenumbers[-1] - self.wavenumbers[0])

    @cached_property
    def grid(self) -> Array:
        points = max(math.ceil(2 * self.reach * self.oversampling / self.beam_width), 4 * self.oversampling)
        return search_waves(self.wavenumbers, self.reach, points + 1)

    def steering(self, sines: Array) -> Array:
        return np.exp(1j * self.wavenumbers[:, None] * sines)


@dataclass(frozen=True, eq=False)
class Atoms:
    """Waves from `sines` (K,) with `amplitudes` (K, r), which leave `residual` (M, r) of the data."""

    sines: Array
    amplitudes: Array
    residual: Array

    @property
    def sizes(self) -> Array:
        return row_norms(self.amplitudes)

    @property
    def misfit(self) -> float:
        return norm(self.residual)


@dataclass(frozen=True, eq=False)
class Optimum:
    """A convex problem's solution, its dual variable C (M, r), its value, and the relative duality gap."""

    atoms: Atoms
    dual: Array
    value: float
    gap: float
    converged: bool
    iterations: int
    penalty: float = 0.0
    out_of_bound: bool = False


def norm(values: Array) -> float:
    return math.sqrt(np.vdot(values, values).real)


def row_norms(rows: Array) -> Array:
    return np.sqrt(np.vecdot(rows, rows).real)


class AtomSolver:
    """Solves the problems above for `data` (M, r). `root` (M, q) gives w(u) = ‖rootᴴ a(u)‖², or None 1."""

    def __init__(self, line: Line, data: Array, root: Array | None = None) -> None:
        self.line = line
        self._rows = np.ascontiguousarray(data.T)
        self._weights = self._rows[:0] if root is None else np.ascontiguousarray(root.T, dtype=complex)
        self._levels = np.ones(len(line.grid)) if root is None else row_norms(line.grid @ root) ** 2
        self._size = norm(self._rows)
        heaviest = 1.0 if root is None else self._levels.max()
        self.least_penalty = _LEAST_PENALTY * self._size * math.sqrt(len(data) / heaviest)

    def _peaks(self, residual: Array, floor: float) -> tuple[Array, Array, Array]:
        line = self.line
        return dual_peaks(
            line.wavenumbers, residual, self._weights, line.reach, line.grid, self._levels, floor
        )

    def beam_peaks(self) -> tuple[Array, Array]:
        """Return the sines and heights of all local maxima of ‖a(u)ᴴY‖ / √w(u)."""
        sines, heights, _ = self._peaks(self._rows, 1e-9 * self._size)
        inside = np.abs(sines) < self.line.reach
        if self.line.periodic and not inside.all():
            # The two ends are one point, which is a maximum only if it is one from both sides.
            inside[0] |= not inside[-1] and len(sines) > 1
            return sines[inside], heights[inside]
        return sines, heights

    def refit(self, sines: Array) -> Atoms:
        """Slide waves from `sines` to the nearest least-squares fit."""
        line, held = self.line, np.ones(len(sines))
        fit = slide(line.wavenumbers, self._rows, self._rows[:0], line.reach, _FIT_RIDGE, sines, held, True)
        return Atoms(fit[0], fit[2], fit[3].T)

    def greedy_fit(self, count: int) -> Atoms:
        """Fit `count` waves by least squares, adding one at a time. It tells the noise level."""
        fit = self.nothing()
        for _ in range(count):
            fit = self.refit(np.concatenate((fit.sines, self._peaks(fit.residual.T, 0.0)[0])))
        return fit

    def nothing(self) -> Atoms:
        return Atoms(np.zeros(0), np.zeros((0, len(self._rows)), complex), self._rows.T)

    def penalised(self, penalty: float, start: Atoms | None = None) -> Optimum:
        return self._solve(_Goal(penalty=penalty), start, penalty)

    def bounded(self, bound: float, start: Atoms | None = None, penalty: float = 0.0) -> Optimum:
        """`penalty` is a guess of λ to go with `start`."""
        if bound >= self._size:
            return Optimum(self.nothing(), np.zeros_like(self._rows.T), 0.0, 0.0, True, 0)
        return self._solve(_Goal(bound=bound), start, penalty)

    def square_root(self, price: float) -> Optimum:
        return self._solve(_Goal(price=price), None, 0.0)

    def _solve(self, goal: "_Goal", start: Atoms | None, penalty: float) -> Optimum:
        """Try from `start` for a few rounds. If that fails, follow the path from its top, where Z = 0."""
        if start is not None and len(start.sines):
            strengths = start.sizes
            if len(self._weights):
                strengths = strengths / row_norms(self.line.steering(start.sines).T.conj() @ self._weights.T)
            optimum = self._follow(goal, start.sines, strengths + 1e-12 * self._size, penalty, 20)
            if optimum.converged:
                return optimum
        top = float(self._peaks(self._rows, 0.0)[1][0])
        return self._follow(goal, np.zeros(0), np.zeros(0), max(top / 2, goal.penalty or 0.0), _ROUNDS)

    def _follow(self, goal: "_Goal", sines: Array, strengths: Array, penalty: float, rounds: int) -> Optimum:
        line, sensors, iterations = self.line, len(self.line.wavenumbers), 0
        least = self.least_penalty
        penalty, near = max(penalty, least), 0.01 * line.beam_width
        for left in range(rounds, 0, -1):
            sines, strengths, amplitudes, residual, size, growth, taken = slide(
                line.wavenumbers, self._rows, self._weights, line.reach, penalty, sines, strengths, False
            )
            iterations += taken
            places, heights, weights = self._peaks(residual, penalty)
            misfit, peaks = norm(residual), (heights / penalty).tolist()
            top = max(peaks)
            value, gap = goal.gap(size, misfit, np.vdot(residual, self._rows).real, penalty, max(top, 1.0))
            olds = sines.tolist()
            news = [
                (height, weight * penalty**2 / sensors, place)
                for height, weight, place in zip(peaks, weights.tolist(), places.tolist())
                if height > 1 + TOLERANCE / 4 and all(abs(place - old) > near for old in olds)
            ]
            news.sort(reverse=True)
            ratio = max(goal.ratio(penalty, misfit, growth, news), least / penalty)
            converged = gap < TOLERANCE and (goal.reached(penalty, misfit) or penalty <= least * 1.001)
            if converged or left == 1:
                break
            if ratio < 1 and top > 1.2:
                ratio = max(ratio, 0.8)
            level = max(ratio, 1 + (top - 1) / 5)
            news = [new for new in news if new[0] > level]
            if news:
                sines = np.array(olds + [new[2] for new in news])
                grown = [(new[0] - max(ratio, 1)) * penalty / sensors for new in news]
                strengths = np.array(strengths.tolist() + grown)
            sines, strengths = _joined(sines, strengths, near)
            penalty *= ratio
        atoms = Atoms(sines, amplitudes, residual.T)
        unmet = goal.penalty is None and not goal.price and misfit > goal.bound + _SLACK * self._size
        dual = residual.T / (penalty * max(top, 1.0))
        return Optimum(atoms, dual, value, gap, converged and not unmet, iterations, penalty, unmet)


def _joined(sines: Array, strengths: Array, near: float) -> tuple[Array, Array]:
    """Join atoms that have slid onto each other. They would make Newton's equations singular."""
    ordered = sorted(sines.tolist())
    if all(right - left > near for left, right in pairwise(ordered)):
        return sines, strengths
    order = sines.argsort()
    firsts = np.flatnonzero(np.diff(sines[order], prepend=-np.inf) > near)
    totals = np.add.reduceat(strengths[order], firsts)
    return np.add.reduceat((sines * strengths)[order], firsts) / totals, totals


@dataclass(frozen=True)
class _Goal:
    """Where on the path to stop: at a `penalty` λ, at a `bound` ε, or at a `price` c."""

    penalty: float | None = None
    bound: float = 0.0
    price: float = 0.0

    def gap(
        self, size: float, misfit: float, overlap: float, penalty: float, top: float
    ) -> tuple[float, float]:
        """Return the primal value and the relative gap, given ‖Z‖, ‖E‖, Re⟨E, Y⟩, λ and max H."""
        scale = 1 / (penalty * top)
        if self.penalty is not None:
            value = size + misfit**2 / (2 * penalty)
            dual = overlap * scale - penalty * (misfit * scale) ** 2 / 2
        elif self.price:
            value = size + self.price * misfit
            dual = overlap * min(scale, self.price / misfit)
        else:
            # What is left of ‖E‖ - ε is charged at its Lagrange multiplier, ‖C‖.
            value = size + max(misfit - self.bound, 0.0) * misfit / penalty
            dual = (overlap - self.bound * misfit) * scale
        return value, max(1 - dual / value, 0.0) if value else 1.0

    def reached(self, penalty: float, misfit: float) -> bool:
        if self.penalty is not None:
            return penalty <= self.penalty * (1 + 1e-9)
        return bool(self.price) or abs(misfit - self.bound) <= TOLERANCE * self.bound

    def ratio(
        self, penalty: float, misfit: float, growth: float, news: list[tuple[float, float, float]]
    ) -> float:
        """Return the factor ρ by which λ should change next.

        ‖E‖² is taken to be linear in ρ², at the slope `growth`. Each new atom, highest first, that
        stays above ρ will take away its gain times (height² - ρ²).
        """
        if self.penalty is not None:
            return max(self.penalty / penalty, 0.2)
        rest, slope = self.bound**2 - misfit**2 + growth, growth - (self.price * penalty) ** 2
        if self.price:
            return min(max(math.sqrt(max(rest / slope, 0.0)), 0.2), 3.0) if slope < 0 else 0.5
        for height, gain, _ in news:
            if rest >= slope * height**2 > 0:
                break
            rest, slope = rest + gain * height**2, slope + gain
        return min(max(math.sqrt(max(rest / slope, 0.0)), 0.2), 3.0) if slope > 0 else 0.2
