"""Enough of a window to work out its delay-and-sum power in any direction, when someone looks."""

from dataclasses import dataclass

import numpy as np

from ...core.aliases import Array
from ..manifold.base import Manifold
from ..manifold.scan import beam_powers
from ..manifold.space import Arc, Grid, Space


@dataclass(frozen=True, eq=False)
class SoundField:
    """Square roots C (F, M, r) of the covariances at a few frequencies (F,) that stand for the whole band."""

    manifold: Manifold
    frequencies_hz: Array
    roots: Array

    def power(self, grid: Grid) -> Array:
        """Return Σ_f aᴴ C Cᴴ a / M², (G,), relative to full scale. One wave alone peaks at its own power."""
        unit = float(np.abs(self.roots).max())  # single precision cannot hold every scale's square
        beams = beam_powers(self.manifold, grid, self.frequencies_hz, self.roots / unit)[0]
        return beams.sum(axis=0, dtype=float) * (unit / len(self.manifold)) ** 2


def has_two_angles(space: Space) -> bool:
    return not space.is_line and not isinstance(space, Arc)
