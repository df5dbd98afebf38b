"""How many sources there are: the GLRT, multipath rejection, and eigenvalue criteria."""

__all__: list[str] = []
