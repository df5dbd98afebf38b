"""The files that people have, as sources."""

from .opening import open_recording

__all__ = ["open_recording"]
