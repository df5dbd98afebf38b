"""What the display shows, without Qt: a live or replayed stream, analysed on threads of its own."""

__all__: list[str] = []
