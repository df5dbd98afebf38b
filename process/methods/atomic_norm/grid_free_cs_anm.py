"""`grid-free-cs` and `anm`: the sparsest sum of waves that fits the snapshots themselves."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from ....core import InputError, SensorArray
from ...detection.source_count import count_sources
from ...geometry.steering import find_lattice
from ...model.problem import NO_SOURCES, Problem, Solution
from .atoms_to_sources import count_within, solution_of, strongest
from .sdp_admm import solve_dual_sdp, solve_primal_admm
from .solver import Atoms, AtomSolver, Line, Optimum

_MOST_POINTS = 256  # the longest lattice that a semidefinite program is tried on


def check_options(
    array: SensorArray, _sources: int | None, _range: float | None, options: Mapping[str, Any]
) -> None:
    if options.get("penalty") == 0:
        raise InputError("anm's penalty must be above 0: for an exact fit use grid-free-cs with noise_norm=0")
    if (solver := options.get("solver", "newton")) == "newton":
        return
    if (lattice := find_lattice(array)) is None or lattice.size > _MOST_POINTS:
        raise InputError(
            f"solver={solver} needs sensors at multiples of one spacing, at most {_MOST_POINTS} steps long, "
            "and these are not: leave the option out, as the default solver works on any line"
        )


def noise_of(fit: Atoms, snapshots: int) -> float:
    """Return the noise power that a least-squares fit's residual implies."""
    count = len(fit.sines)
    return fit.misfit**2 / max((len(fit.residual) - count) * snapshots - count / 2, 0.5)


def _most_sources(problem: Problem) -> int:
    """Each source takes 2L + 1 of the data's 2ML real numbers."""
    values = 2 * problem.snapshots
    return min(problem.sensors - 1, (values * problem.sensors - 1) // (values + 1))


def within_noise(solver: AtomSolver, count: int, snapshots: int) -> tuple[Optimum, float]:
    """Solve the bounded problem at the noise norm that `count` waves leave, and return that norm too."""
    line, fit = solver.line, solver.greedy_fit(count)
    sensors = len(line.wavenumbers)
    while True:
        noise = noise_of(fit, snapshots)
        bound = math.sqrt(noise * sensors * snapshots)
        optimum = solver.bounded(bound, fit, math.sqrt(noise * sensors * (snapshots + 1)))
        if len(optimum.atoms.sines) < count:
            return optimum, bound
        # A greedy fit can miss a source, and so overrate the noise. The convex solution then shows it.
        leaders = sorted(optimum.atoms.sines[optimum.atoms.sizes.argsort()[-count:]].tolist())
        if math.dist(leaders, sorted(fit.sines.tolist())) < line.beam_width / 4:
            return optimum, bound
        again = solver.refit(strongest(line, optimum.atoms, count))
        if not again.misfit < 0.9 * fit.misfit:
            return optimum, bound
        fit = again


def _report(problem: Problem, line: Line, optimum: Optimum, count: int, **setting: float) -> Solution:
    """Report the `count` strongest sources, with the optimum and the `setting` in the user's units."""
    atoms = optimum.atoms
    evidence = {name: value * problem.scale for name, value in {"optimum": optimum.value, **setting}.items()}
    amplitudes = {
        "atom_amplitudes": lambda: (
            atoms.sizes[atoms.sines.argsort()] * (problem.scale / problem.snapshots**0.5)
        )
    }
    return solution_of(problem, line, optimum, strongest(line, atoms, count), evidence | amplitudes)


def grid_free_cs(
    problem: Problem, *, noise_norm: float | None = None, solver: Literal["newton", "sdp"] = "newton"
) -> Solution:
    """Minimise the atomic norm ‖Z‖ subject to ‖Y - Z‖ ≤ ε (Xenaki and Gerstoft 2015, eq. 32)."""
    line, count = Line.of(problem.manifold), problem.sources
    atom_solver = AtomSolver(line, problem.data)
    if noise_norm is not None:
        bound = noise_norm / problem.scale
    elif not (count := count or count_sources(problem, _most_sources(problem))):
        return NO_SOURCES
    elif solver == "newton":
        optimum, bound = within_noise(atom_solver, count, problem.snapshots)
        return _report(problem, line, optimum, count, noise_norm=bound)
    else:
        bound = within_noise(atom_solver, count, problem.snapshots)[1]
    optimum = solve_dual_sdp(problem, bound) if solver == "sdp" else atom_solver.bounded(bound)
    if count is None:
        count = count_within(atom_solver, optimum.atoms, bound, problem.snapshots, _most_sources(problem))
    return _report(problem, line, optimum, count, noise_norm=bound)


def anm(
    problem: Problem, *, penalty: float | None = None, solver: Literal["newton", "admm"] = "newton"
) -> Solution:
    """Minimise λ‖Z‖ + ½‖Y - Z‖² (Yang et al. 2018, eq. 134 and 190).

    By default λ = σ √(M (L + ln M + √(2L ln M))), just above the noise's highest peak (§6.5.3).
    """
    line, snapshots = Line.of(problem.manifold), problem.snapshots
    atom_solver, fit = AtomSolver(line, problem.data), None
    if penalty is None:
        fit, log = atom_solver.greedy_fit(problem.count), math.log(problem.sensors)
        spread = problem.sensors * (snapshots + log + math.sqrt(2 * snapshots * log))
        weight = max(math.sqrt(noise_of(fit, snapshots) * spread), atom_solver.least_penalty)
    else:
        weight = max(penalty / problem.scale, atom_solver.least_penalty)
    optimum = solve_primal_admm(problem, weight) if solver == "admm" else atom_solver.penalised(weight, fit)
    optimum = replace(optimum, value=optimum.value * weight * problem.scale)
    return _report(problem, line, optimum, problem.count, penalty=weight)
