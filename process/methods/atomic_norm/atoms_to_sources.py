"""From a convex problem's atoms to sources.

Noise leaves small spurious atoms, and splits some sources into two atoms that nearly coincide.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ....core.aliases import Array
from ...geometry.crb import uncorrelated_information
from ...geometry.steering import Manifold
from ...model.problem import Problem, Solution
from .solver import Atoms, AtomSolver, Line, Optimum, norm, row_norms

_MERGE_BEAMS = 0.5
_FALSE_ALARM = 1e-3
_ROUNDING = 1e-6  # a misfit below this share of the data is no misfit
_CURVE_OVERSAMPLING = 16.0
_OUT_OF_BOUND = "no waves fit the data within the noise level given: raise it, or leave it to be estimated"


def strongest(line: Line, atoms: Atoms, count: int) -> Array:
    """Return the sines of at most `count` sources.

    One at a time, an atom is dropped or two neighbours are merged, whichever changes their sum least.
    """
    order = atoms.sines.argsort()
    sines, amplitudes = atoms.sines[order], atoms.amplitudes.take(order, axis=0)
    close = _MERGE_BEAMS * line.beam_width
    if line.periodic and len(sines) > 1 and sines[0] - sines[-1] + 2 * line.reach < close:
        # The ends of the range meet, so cut the circle at its widest gap instead.
        cut, period = int(np.argmax(np.diff(sines))) + 1, 2 * line.reach
        amplitudes[:cut] *= np.exp(-1j * line.wavenumbers[0] * period)
        sines[:cut] += period
        sines, amplitudes = np.roll(sines, -cut), np.roll(amplitudes, -cut, axis=0)
    places, rows, sizes = sines.tolist(), list(amplitudes), row_norms(amplitudes).tolist()
    mergers = [_merger(line, places, rows, first) for first in range(len(places) - 1)]
    # Atoms on top of each other are one source, however few atoms there are.
    while len(places) > count or (mergers and min(mergers)[0] < 1e-4 * min(sizes)):
        if mergers and min(mergers)[0] < min(sizes):
            gone = mergers.index(min(mergers)) + 1
            places[gone - 1], rows[gone - 1] = mergers[gone - 1][1], rows[gone - 1] + rows[gone]
            sizes[gone - 1] = norm(rows[gone - 1])
        else:
            gone = sizes.index(min(sizes))
        del places[gone], rows[gone], sizes[gone], mergers[max(gone - 1, 0) : max(gone, 1)]
        for first in range(max(gone - 2, 0), min(gone, len(mergers))):
            mergers[first] = _merger(line, places, rows, first)
    return np.array([u - 2 * line.reach if line.periodic and u > line.reach else u for u in places])


def _merger(line: Line, places: list[float], rows: list[Array], first: int) -> tuple[float, float]:
    """Return what merging atom `first` with the next would change, RMS per sensor, and the merged sine."""
    gap = places[first + 1] - places[first]
    if gap > _MERGE_BEAMS * line.beam_width:
        return math.inf, 0.0
    pair = np.array(rows[first : first + 2])
    total = pair[0] + pair[1]
    share = min(max(np.vdot(total, pair[1]).real / (norm(total) ** 2 + 1e-300), 0.0), 1.0)
    change = (line.steering(np.array([-share * gap, (1 - share) * gap])) - 1) @ pair
    return norm(change) / math.sqrt(len(change)), places[first] + share * gap


def count_within(solver: AtomSolver, atoms: Atoms, bound: float, snapshots: int, most: int) -> int:
    """Return how many of the atoms are sources, when the noise's norm is `bound`.

    Atoms count, strongest first, until they fit the data within the bound by least squares, or until
    one more explains no more than the noise's highest peak would.
    """
    line, misfit = solver.line, solver.nothing().misfit
    enough = max(bound, _ROUNDING * misfit)
    tail = math.log(4 * line.reach / line.beam_width + 1) - math.log(_FALSE_ALARM)
    chance = (
        bound**2 / (len(line.wavenumbers) * snapshots) * (snapshots + math.sqrt(2 * snapshots * tail) + tail)
    )
    for count in range(min(most, len(atoms.sines))):
        before, misfit = misfit, solver.refit(strongest(line, atoms, count + 1)).misfit
        if before <= enough or (bound and before**2 - misfit**2 < chance):
            return count
    return min(most, len(atoms.sines))


def is_visible(manifold: Manifold, sines: Array) -> Array:
    """Under half a wavelength, a lattice's algebra also has atoms beyond ±90°. They are not sources."""
    return np.abs(sines) < 1 + min(manifold.beam_width / 4, 0.25)


def solution_of(
    problem: Problem,
    line: Line,
    optimum: Optimum,
    sines: Array,
    evidence: Mapping[str, Any],
    root: Array | None = None,
) -> Solution:
    """Report the sources at `sines`, with the certificate. `root` is the `AtomSolver`'s."""
    manifold = problem.manifold

    def dual_polynomial() -> Array:
        waves = line.steering(-manifold.sines(manifold.grid(_CURVE_OVERSAMPLING).directions)).T
        return row_norms(waves @ optimum.dual) / (1.0 if root is None else row_norms(waves @ root))

    certificate = {
        "grid": lambda: manifold.grid(_CURVE_OVERSAMPLING).directions,
        "dual_polynomial": dual_polynomial,
        "optimality_gap": optimum.gap,
        "atoms_deg": lambda: np.degrees(np.arcsin(np.clip(np.sort(optimum.atoms.sines), -1, 1))),
    }
    solution = Solution(
        manifold.from_sines(sines),
        optimum.converged,
        optimum.iterations,
        certificate | dict(evidence),
        warnings=(_OUT_OF_BOUND,) if optimum.out_of_bound else (),
    )
    return with_crowd_statistics(problem, solution)


def with_crowd_statistics(problem: Problem, solution: Solution) -> Solution:
    """Add powers and variances where there are too many sources to fit to the snapshots.

    The powers fit R = A diag(p) Aᴴ + σ²I to the sample covariance S. A variance is the Cramér-Rao bound
    plus the square of the scoring step still to go, which is what an inefficient method has cost.
    """
    directions, manifold, count = solution.directions, problem.manifold, len(solution.directions)
    if count < problem.sensors:
        return solution
    from scipy.optimize import nnls

    steering, identity = manifold.steering(directions), np.eye(problem.sensors)
    terms = np.concatenate([np.einsum("mk,nk->kmn", steering, steering.conj()), identity[None]])
    design = np.ascontiguousarray(terms).reshape(count + 1, -1).view(float).T
    fitted = np.maximum(nnls(design, problem.covariance.ravel().view(float))[0], 1e-6)
    powers, inverse = fitted[:-1], np.linalg.inv(np.tensordot(fitted, terms, 1))
    surprise = problem.snapshots * (inverse @ problem.covariance - identity) @ inverse
    turning = np.sum(manifold.derivatives(directions)[..., 0].conj() * (surprise @ steering), axis=0)
    score = np.concatenate([2 * powers * turning.real, np.einsum("kmn,nm->k", terms, surprise).real])
    bound = np.linalg.pinv(
        uncorrelated_information(manifold, directions, powers, fitted[-1], problem.snapshots)
    )
    variances = (np.diag(bound) + (bound @ score) ** 2)[:count]
    return replace(solution, powers=powers, covariances=variances[:, None, None])
