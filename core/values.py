"""Checking the kind of a value that a user gave."""

import math
from numbers import Real
from typing import Any


def is_number(value: Any) -> bool:
    """Whether `value` is a finite real number. True and False are not."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
