"""How many sources there are: the GLRT, its confidence, spurious waves, and eigenvalue criteria."""

__all__: list[str] = []
