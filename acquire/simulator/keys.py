"""Reading the simulator's TOML tables, with errors that say which table is meant."""

import math
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

from ...core import InputError
from ...core.errors import check_names
from ...core.values import is_number


def is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


class Keys:
    """One table. `where` names it in messages."""

    def __init__(self, table: Any, where: str, known: Iterable[str]) -> None:
        if not isinstance(table, Mapping):
            raise InputError(f"{where} is {table!r}: write it as a table of keys and values")
        check_names(f"key in {where}", table, known)
        self.table, self.where = table, where

    def __contains__(self, key: str) -> bool:
        return key in self.table

    def wrong(self, key: str, fix: str) -> InputError:
        found = f"is {self.table[key]!r}" if key in self else "is missing"
        return InputError(f"'{key}' in {self.where} {found}: {fix}")

    def number(
        self, key: str, default: float | None = None, low: float = -math.inf, high: float = math.inf
    ) -> float:
        """Return a number in [low, high]. Without a default the key is required."""
        if key not in self and default is not None:
            return default
        value = self.table.get(key)
        if not is_number(value) or not low <= float(self.table[key]) <= high:
            limits = f" from {low:.10g} to {high:.10g}" if high < math.inf else f" of at least {low:g}"
            raise self.wrong(key, "give a number" + (limits if low > -math.inf else ""))
        return float(self.table[key])

    def positive(self, key: str, default: float | None = None) -> float:
        value = self.number(key, default)
        if value <= 0:
            raise self.wrong(key, "give a number above 0")
        return value

    def numbers(self, key: str, count: int, meaning: str) -> tuple[float, ...]:
        values = self.table.get(key)
        if not isinstance(values, list | tuple) or len(values) != count or not all(map(is_number, values)):
            raise self.wrong(key, f"give {meaning}")
        return tuple(map(float, values))

    def entries(self, key: str) -> list[Any]:
        values = self.table.get(key, [])
        if not isinstance(values, list | tuple):
            raise self.wrong(key, "give a list")
        return list(values)
