"""Sparse methods that start from a grid of directions."""

from ..base import Method
from .greedy import OMP
from .lasso import LASSO, SPARROW
from .offgrid import DYNAMIC_GRID, OFFGRID_LASSO, OGSBI
from .posterior import MAP_EXACT, MAP_ROUNDING
from .reweighting import FOCUSS, SBL, SLIM
from .spice import LIKES, SPICE

FAMILY: tuple[Method, ...] = (
    *(LASSO, SPARROW, OMP, FOCUSS, SLIM, SPICE, LIKES, SBL),
    *(OFFGRID_LASSO, OGSBI, DYNAMIC_GRID),
    *(MAP_ROUNDING, MAP_EXACT),
)

__all__: list[str] = []
