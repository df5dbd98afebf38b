"""One module for each command. Each defines `command`."""

__all__: list[str] = []
