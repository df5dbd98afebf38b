"""Running any method at one frequency: counting, focusing, and resolving aliases."""

from dataclasses import replace

import numpy as np

from ...core.aliases import Array
from ..detection.coarray_count import SNAPSHOTS_PER_SENSOR, coarray_count
from ..detection.source_count import count_sources
from ..likelihood.dml import DmlFitter
from ..model.problem import NO_SOURCES, Problem, Solution
from .request import Request


def solve_narrowband(problem: Problem, request: Request) -> Solution:
    method = request.method
    if problem.sources is None and (not method.counts_itself or request.counter != "auto"):
        problem = replace(problem, sources=_count(problem, request))
    if problem.sources == 0:
        return NO_SOURCES
    needs_line = method.geometry != "any" or request.options.get("solver") in ("sdp", "admm")
    if not needs_line or problem.manifold.is_plain_line:
        return method._solve(problem, **request.options)
    return _solve_focused(problem, request)


def _count(problem: Problem, request: Request) -> int:
    """Count, and on the coarray too for a method that can find as many sources as sensors."""
    array = problem.manifold.array
    most = request.most_sources(array, problem.snapshots)
    count = count_sources(problem, min(most, problem.sensors - 1), request.counter)
    has_coarray = request.counter == "auto" and request.method.max_sources(array) >= problem.sensors
    if has_coarray and problem.snapshots >= SNAPSHOTS_PER_SENSOR * problem.sensors:
        return max(count, min(coarray_count(problem), most))
    return count


def _solve_focused(problem: Problem, request: Request) -> Solution:
    """Run a straight-line method on a bent line or in the near field.

    The data is re-phased so that a wave from one direction looks like a plane wave on a straight
    line. That is exact for one source at a time, so each source gets a run focused on itself.
    """
    manifold = problem.manifold

    def focused_on(direction: Array) -> Solution:
        plane = np.exp(1j * manifold.wavenumbers * manifold.sines(direction))
        focusing = plane * manifold.steering(direction[None])[:, 0].conj()
        return request.method._solve(
            replace(problem, data=focusing[:, None] * problem.data), **request.options
        )

    solution = focused_on(DmlFitter.of(problem).best(1)[0].directions[0])
    directions = solution.directions.copy()
    for index, direction in enumerate(solution.directions if len(directions) > 1 else ()):
        again = focused_on(direction).directions
        if len(again):
            nearest = again[np.argmax(again @ direction)]
            if np.argmax(solution.directions @ nearest) == index:
                directions[index] = nearest
    return replace(solution, directions=directions)
