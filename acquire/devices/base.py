"""What the drivers share: reading the ``[device]`` table, and cutting a live stream to a span."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ...core import Block, Gap, InputError, Profile
from ...core.errors import check_names

_USB_ID = "[0-9a-f]{4}:[0-9a-f]{4}"


class DeviceTable:
    """A profile's ``[device]`` table, whose values are checked as they are taken."""

    def __init__(self, profile: Profile, keys: Sequence[str]) -> None:
        check_names("key in [device]", profile.device, ("driver", *keys))
        self._table, self._name = profile.device, profile.name

    def __contains__(self, key: str) -> bool:
        return key in self._table

    def _value(self, key: str, default: Any, wanted: str) -> Any:
        if key not in self._table and default is None:
            raise InputError(f"[device] of profile '{self._name}' has no '{key}': give {wanted}")
        return self._table.get(key, default)

    def _wrong(self, key: str, wanted: str) -> InputError:
        return InputError(
            f"[device] of profile '{self._name}' has {key} = {self._table[key]!r}: give {wanted}"
        )

    def text(self, key: str, default: str | None = None, choices: Sequence[str] = ()) -> str:
        wanted = f"one of {', '.join(choices)}" if choices else "text in quotes"
        value = self._value(key, default, wanted)
        if key in self and (
            not isinstance(value, str) or not value.strip() or value not in (choices or [value])
        ):
            raise self._wrong(key, wanted)
        return value

    def texts(self, key: str) -> tuple[str, ...]:
        """Return a required text, or each of a list."""
        values = self._table.get(key)
        if not isinstance(values, list):
            return (self.text(key),)
        if not values or not all(isinstance(value, str) and value.strip() for value in values):
            raise self._wrong(key, "text in quotes, or a list of such")
        return tuple(values)

    def number(self, key: str, default: float | None, low: float, high: float = math.inf) -> float:
        wanted = f"a number from {low:.10g}" + (f" to {high:.10g}" if high < math.inf else "")
        value = self._value(key, default, wanted)
        if key in self and (type(value) not in (int, float) or not low <= value <= high or value == math.inf):
            raise self._wrong(key, wanted)
        return float(value)

    def whole(self, key: str, default: int | None, low: int, high: int) -> int:
        wanted = f"a whole number from {low} to {high}"
        value = self._value(key, default, wanted)
        if key in self and (type(value) is not int or not low <= value <= high):
            raise self._wrong(key, wanted)
        return value

    def channel_list(self, key: str, channels: int) -> tuple[int, ...]:
        value = self._table.get(key, [])
        if not isinstance(value, list) or not all(type(m) is int and 0 <= m < channels for m in value):
            raise self._wrong(key, f"a list of channels from 0 to {channels - 1}")
        return tuple(value)

    def usb_ids(self, key: str) -> tuple[str, ...]:
        value = self._table.get(key, [])
        if not isinstance(value, list) or not all(re.fullmatch(_USB_ID, str(one).lower()) for one in value):
            raise self._wrong(key, 'a list such as ["2886:0018"]')
        return tuple(one.lower() for one in value)


def clipped(blocks: Iterable[Block], start: int, end: int | None) -> Iterator[Block]:
    """Yield the part of a stream from `start` up to `end`, and read no further than that."""
    for block in blocks:
        first, last = max(block.start, start), block.end if end is None else min(block.end, end)
        if first < last:
            gap = block.gap
            if gap is not None and gap.start < start:
                gap = Gap(start, first - start, gap.reason) if first > start else None
            yield Block(block.samples[first - block.start : last - block.start], first, gap)
        if end is not None and block.end >= end:
            return
