"""Running any method at one frequency: counting, focusing, and resolving aliases."""

from dataclasses import replace

import numpy as np

from ..core.aliases import Array
from .counting import count_sources
from .fitting import WaveFitter
from .manifold import Manifold
from .peaks import grid_peaks, polish_peaks
from .problem import NO_SOURCES, Problem, Solution
from .request import Request

_ALIAS_COHERENCE = 0.98


def solve_narrowband(problem: Problem, request: Request) -> Solution:
    method = request.method
    if problem.sources is None and (not method.counts_itself or request.counter != "auto"):
        most = request.most_sources(problem.manifold.array, problem.snapshots)
        problem = replace(problem, sources=count_sources(problem, most, request.counter))
    if problem.sources == 0:
        return NO_SOURCES
    if method.geometry == "any" or problem.manifold.is_plain_line:
        return method._solve(problem, **request.options)
    return _solve_focused(problem, request)


def _solve_focused(problem: Problem, request: Request) -> Solution:
    """Run a straight-line method on a bent line or in the near field.

    The data is re-phased so that a wave from one direction looks like a plane wave on a straight
    line. That is exact for one source at a time, so each source gets a run focused on itself.
    """
    manifold = problem.manifold

    def focused_on(direction: Array) -> Solution:
        plane = np.exp(1j * manifold.wavenumbers * manifold.sines(direction))
        lens = plane * manifold.steering(direction[None])[:, 0].conj()
        return request.method._solve(replace(problem, data=lens[:, None] * problem.data), **request.options)

    solution = focused_on(WaveFitter.of(problem).best(1)[0].directions[0])
    directions = solution.directions.copy()
    for index, direction in enumerate(solution.directions if len(directions) > 1 else ()):
        again = focused_on(direction).directions
        if len(again):
            nearest = again[np.argmax(again @ direction)]
            if np.argmax(solution.directions @ nearest) == index:
                directions[index] = nearest
    return replace(solution, directions=directions)


def may_alias(manifold: Manifold) -> bool:
    return manifold.frequency_hz > 0.9 * manifold.array.aliasing_hz


def settle_aliases(manifold: Manifold, directions: Array) -> tuple[Array, tuple[str, ...]]:
    """Warn if another direction has the same steering vector. Of twins, take the one nearest broadside."""
    if not len(directions) or not may_alias(manifold):
        return directions, ()
    array = manifold.array
    if manifold.is_plain_line and manifold.lattice is not None:
        period = 2 * np.pi / manifold.lattice_wavenumber
        sines = manifold.sines(directions)
        if period - np.abs(sines).max() > 1 + 0.05 * manifold.beam_width:
            return directions, ()
        return manifold.from_sines(sines - period * np.round(sines / period)), (_alias_warning(manifold),)
    grid = manifold.grid(3.0)
    for direction, wave in zip(directions, manifold.steering(directions).T.conj() / len(array)):
        likeness = np.abs(wave @ manifold.dictionary(3.0))
        far = np.linalg.norm(grid.directions - direction, axis=1) > manifold.beam_width
        if likeness[far].max(initial=0.0) < 0.75:
            continue
        peaks = grid_peaks(likeness, grid, 4)
        twins, heights = polish_peaks(
            lambda points, wave=wave: np.abs(wave @ manifold.steering(points)),  # type: ignore[misc]
            array,
            grid.directions[peaks],
            grid.step,
            tolerance=grid.step / 20,
        )
        if np.any((heights > _ALIAS_COHERENCE) & (np.linalg.norm(twins - direction, axis=1) > 3 * grid.step)):
            return directions, (_alias_warning(manifold),)
    return directions, ()


def _alias_warning(manifold: Manifold) -> str:
    return (
        "a bearing is ambiguous through spatial aliasing: at this frequency another direction looks the same "
        f"to the array. Use a band, or frequencies below {manifold.array.aliasing_hz:.4g} Hz"
    )
