"""Sparse methods that start from a grid of directions."""

from ..base import Method
from .lasso import LASSO, SPARROW
from .spice import LIKES, SPICE

FAMILY: tuple[Method, ...] = (LASSO, SPARROW, SPICE, LIKES)

__all__: list[str] = []
