"""Lists and frequencies as they stand in messages."""

from collections.abc import Iterable


def listed(items: Iterable[object]) -> str:
    return ", ".join(map(str, items))


def hertz(frequency_hz: float) -> str:
    return f"{frequency_hz / 1e6:.6g} MHz" if frequency_hz >= 1e6 else f"{frequency_hz:.6g} Hz"
