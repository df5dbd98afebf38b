"""Result tables and the bearing-time plot."""

__all__: list[str] = []
