"""The window and its panels. They draw what a session has posted, and compute nothing."""

# Before pyqtgraph, which takes the Qt binding that is already loaded.
import PySide6.QtWidgets  # noqa: F401

__all__: list[str] = []
