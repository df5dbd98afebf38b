"""Combining frequencies. Private."""

__all__: list[str] = []
