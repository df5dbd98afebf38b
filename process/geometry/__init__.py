"""What follows from the positions alone: steering vectors, direction grids, aliasing and the CRB."""

__all__: list[str] = []
