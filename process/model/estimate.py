"""The immutable result that every method returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ...core.aliases import Array
from ..manifold.space import Space
from .printing import aligned

PER_SOURCE = (
    "bearings_deg",
    "elevations_deg",
    "std_deg",
    "powers",
    "confidence",
    "frequency_hz",
    "bandwidth_hz",
    "alias_deg",
    "ranges_m",
    "range_std_m",
)
"""The fields of an `Estimate` that hold one value for each source."""
_FORMATS = dict.fromkeys(("bearings_deg", "elevations_deg", "alias_deg", "confidence"), ".2f")
_FORMATS["frequency_hz"] = ".1f"
_NOT_GIVEN = np.zeros(0)


class Evidence(Mapping[str, Any]):
    """A method's own evidence, each item computed when it is first read.

    Curves run over ``grid_deg`` and, unless the array is a line, ``grid_elevation_deg``.
    """

    def __init__(self, items: Mapping[str, Any], space: Space) -> None:
        self._given, self._space = items, space

    @cached_property
    def _items(self) -> dict[str, Any]:
        items, space = dict(self._given), self._space
        if "grid" in items:
            grid = items.pop("grid")
            items["grid_deg"] = lambda: space.angles(_value(grid))[0]
            if not space.is_line:
                items["grid_elevation_deg"] = lambda: space.angles(_value(grid))[1]
        return items

    def __getitem__(self, name: str) -> Any:
        value = self._items[name] = _value(self._items[name])
        if isinstance(value, np.ndarray):
            value = value.view()
            value.flags.writeable = False
        return value

    def __contains__(self, name: object) -> bool:
        return name in self._items

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return f"Evidence({', '.join(self._items)})"

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


@lru_cache(maxsize=64)
def _unknown(count: int) -> tuple[Array, Array]:
    """Return read-only NaNs, (K,) and (K, 3), which all estimates share."""
    return np.broadcast_to(np.nan, count), np.broadcast_to(np.nan, (count, 3))


def _value(item: Any) -> Any:
    return item() if callable(item) else item


@dataclass(frozen=True, eq=False)
class Estimate:
    """The sources found, sorted by bearing. There may be none.

    Attributes
    ----------
    bearings_deg : (K,) -90..90 from broadside for a line, else 0..360 clockwise from +y
    elevations_deg : (K,) up from the x-y plane; NaN for a line
    std_deg : (K,) the standard deviation of each bearing
    powers : (K,) each source's mean square at one sensor, summed over the frequencies used
    method : its name in `METHODS`
    converged : False if the method stopped at its iteration or time limit
    evidence : the method's spectrum, null spectrum, dual polynomial or optimality gap
    warnings : reasons to doubt these bearings
    confidence : (K,) the probability, from 0 to 1, that each is a source at about that bearing
    frequency_hz, bandwidth_hz : (K,) where each source's power lies: the middle and the width of the
        band that holds 90 % of it
    alias_deg : (K,) the likeliest other bearing that the data cannot rule out; NaN if there is none
    ranges_m, range_std_m : (K,) from the array's centre, where the wavefront's curvature shows it; else NaN
    positions_m : (K, 3) the same places in the array's coordinates. A line's lie in front of it.
    """

    bearings_deg: Array
    elevations_deg: Array
    std_deg: Array
    powers: Array
    method: str
    converged: bool = True
    iterations: int = 0
    evidence: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    confidence: Array = field(default_factory=lambda: _NOT_GIVEN)
    frequency_hz: Array = field(default_factory=lambda: _NOT_GIVEN)
    bandwidth_hz: Array = field(default_factory=lambda: _NOT_GIVEN)
    alias_deg: Array = field(default_factory=lambda: _NOT_GIVEN)
    ranges_m: Array = field(default_factory=lambda: _NOT_GIVEN)
    range_std_m: Array = field(default_factory=lambda: _NOT_GIVEN)
    positions_m: Array = field(default_factory=lambda: _NOT_GIVEN)

    def __post_init__(self) -> None:
        fields, (unknown, nowhere) = vars(self), _unknown(len(self.bearings_deg))
        if self.positions_m is _NOT_GIVEN:
            fields["positions_m"] = nowhere
        self.positions_m.setflags(write=False)
        for name in PER_SOURCE:
            if (values := fields[name]) is _NOT_GIVEN:
                fields[name] = unknown
            else:
                values.setflags(False)

    def __repr__(self) -> str:
        """A row for each source, without the columns that do not apply."""
        count = len(self.bearings_deg)
        lines = [f"Estimate by {self.method}: {count or 'no'} source{'s' * (count != 1)}"]
        columns = [
            [name, *(format(value, _FORMATS.get(name, ".3g")) for value in getattr(self, name))]
            for name in PER_SOURCE
            if not np.isnan(getattr(self, name)).all()
        ]
        lines += [aligned(list(zip(*columns)), has_names=False)] if count else []
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])

    def only(self, sources: Array) -> "Estimate":
        """Return these sources, which are given as rising indices or as a mask."""
        return replace(self, **{name: getattr(self, name)[sources] for name in (*PER_SOURCE, "positions_m")})


def empty_estimate(method: str) -> Estimate:
    nothing = np.zeros(0)
    return Estimate(nothing, nothing, nothing, nothing, method)
