"""`ml` and `auto`."""

from ..fitting import WaveFitter
from ..problem import Problem, Solution
from .base import Method


def _ml(problem: Problem) -> Solution:
    fit, converged = WaveFitter.of(problem).best(problem.count)
    return Solution(fit.directions, converged)


FAMILY = (
    Method("auto", "The best method for the data at hand", "this project", _ml),
    Method("ml", "Deterministic maximum likelihood, off the grid", "Liu et al., §III", _ml),
)
