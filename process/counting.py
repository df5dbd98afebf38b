"""Counting sources."""

from .fitting import WaveFitter
from .problem import Problem

COUNTERS = ("auto", "mdl", "aic", "sorte")


def count_sources(problem: Problem, most: int, counter: str = "auto") -> int:
    """Return how many sources, from 0 to `most`, the problem holds."""
    fitter = WaveFitter.of(problem)
    cost, count = 0.0, -1
    for fit in fitter.nested():
        freedom = fitter.freedom(count + 1, problem.snapshots)
        if (
            count >= 0
            and (cost - fit.cost) / problem.snapshots < (1 + 9 / problem.snapshots**0.5) * fit.cost / freedom
        ):
            break
        cost, count = fit.cost, count + 1
        if count >= min(most, problem.sensors - 1) or cost < 1e-18:
            break
    return count
