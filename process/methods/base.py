"""The record that describes a method, for the library, the command line, the display and the docs."""

import inspect
import math
import types
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from ...core import InputError, SensorArray
from ...core.errors import check_names
from ..geometry.steering import find_lattice
from ..model.problem import Solution

Geometry = Literal["any", "line", "lattice line", "uniform line"]
Snapshots = Literal["one", "sources", "sensors"]


def _fewer_than_sensors(array: SensorArray) -> int:
    return len(array) - 1


@dataclass(frozen=True, eq=False)
class Method:
    """An estimator and what it needs.

    Attributes
    ----------
    name, summary, reference : for people
    geometry : the arrays it suits. A lattice line is a uniform one with or without holes.
    snapshots : the fewest it needs: one, as many as there are sources, or as many as sensors
    max_sources : the most it can find on an array
    counts_itself : whether it decides the number of sources when that is not given.
        For the others they are counted first.
    option_help : a line on each option
    family : the heading under which it is listed
    """

    name: str
    summary: str
    reference: str
    # (Problem, *, options) -> Solution. Its keyword-only parameters, annotated, are the options.
    _solve: Callable[..., Solution] = field(repr=False)
    geometry: Geometry = "any"
    snapshots: Snapshots = "one"
    max_sources: Callable[[SensorArray], int] = field(default=_fewer_than_sensors, repr=False)
    counts_itself: bool = False
    option_help: Mapping[str, str] = field(default_factory=dict, repr=False)
    # (Band, *, options) -> Solution, for a method that combines frequencies itself.
    _solve_band: Callable[..., Solution] | None = field(default=None, repr=False)
    # A fast path for `estimate_many`; see `estimation/estimate_many.py`.
    _solve_many: Callable[..., Any] | None = field(default=None, repr=False)
    # (sensors, sources, options) -> fewest snapshots, where options change it.
    _fewest_snapshots: Callable[[int, int, Mapping[str, Any]], int] | None = field(default=None, repr=False)
    # (array, sources, range_m, options) raises InputError, where options limit the array or the count.
    _check: Callable[[SensorArray, int | None, float | None, Mapping[str, Any]], None] | None = field(
        default=None, repr=False
    )
    # (Band, most waves in one fit, min_confidence, max_sources) -> Solution, for a method that takes the
    # whole band and counts for itself.
    _detect_band: Callable[..., Solution] | None = field(default=None, repr=False)
    family: str = ""

    @cached_property
    def options(self) -> Mapping[str, Any]:
        """Each option's default."""
        parameters = inspect.signature(self._solve).parameters.values()
        return types.MappingProxyType({p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY})

    def unsuitable(self, array: SensorArray) -> str | None:
        """Return why this method cannot be used on `array`, or None if it can."""
        if self.geometry == "any":
            return None
        if not array.is_line:
            return (
                f"needs a {self.geometry}, and this array is {'flat' if array.shape == 'planar' else '3-D'}"
            )
        if self.geometry == "line":
            return None
        lattice = find_lattice(array)
        if self.geometry == "uniform line" and not (lattice and lattice.is_uniform):
            return "needs a uniform line, and this one is unevenly spaced"
        return None if lattice else "needs sensors at multiples of one spacing, and these are not"

    def fewest_snapshots(self, sensors: int, sources: int, options: Mapping[str, Any]) -> int:
        if self._fewest_snapshots is not None:
            return self._fewest_snapshots(sensors, sources, {**self.options, **options})
        return {"one": 1, "sources": sources, "sensors": sensors}[self.snapshots]

    @cached_property
    def _option_types(self) -> dict[str, Any]:
        return typing.get_type_hints(self._solve)

    def check_options(self, options: Mapping[str, Any]) -> None:
        """Raise `InputError` for an unknown option or a value of the wrong kind."""
        check_names(f"option of {self.name}", options, [*self.options, "counter"])
        for name, value in options.items():
            if name != "counter" and (wanted := _mismatch(self._option_types[name], value)):
                raise InputError(f"option {name} of {self.name} is {value!r}: give {wanted}")


def _mismatch(annotation: Any, value: Any) -> str | None:
    """Describe what `annotation` wants if `value` is not that. No numeric option is negative."""
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    is_number = isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf
    if origin in (typing.Union, types.UnionType):
        wanted = [_mismatch(part, value) for part in parts]
        return " or ".join(text for text in wanted if text and text != "None") if all(wanted) else None
    if origin is Literal:
        return None if isinstance(value, str | int) and value in parts else " or ".join(map(str, parts))
    if annotation is type(None):
        return None if value is None else "None"
    if annotation is bool:
        return None if isinstance(value, bool | np.bool_) else "true or false"
    if annotation is int:
        return None if is_number and isinstance(value, Integral) else "a whole number, 0 or more"
    if annotation is float:
        return None if is_number else "a number, 0 or more"
    return None if isinstance(value, list | tuple | np.ndarray) else "a list of numbers"
