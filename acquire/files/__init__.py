"""The files that people have: opening them as sources, and converting between them."""

from .converting import convert_recording
from .opening import open_recording

__all__ = ["convert_recording", "open_recording"]
